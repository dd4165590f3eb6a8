"""Anisotropic drift velocities in germanium, from the speeds along <100> and <111>.

Electrons follow a four-valley model and holes that of Bruyneel (2006). Vectors are in the
lattice frame, and velocities in mm/ns.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline, kernel

Triple = tuple[float, float, float]

FIELD_STEP = 1.0  # V/mm between the rows of a table of speeds
ELECTRONS, HOLES = 0, 1

_ML, _MT = 1.64, 0.0819  # effective masses along and across a valley
_A = _ML**-0.5
_T = (8 / _MT + 1 / _ML) ** 0.5 / 3
_G1 = -(4 * _A + 4 * _T / 3) / (_A - _T) ** 2
_G2 = -_G1 * (_A + 3 * _T) / 4
_SPLIT = (1 / _ML - 1 / _MT) / 3  # G = I / mt + _SPLIT u u^T for u = (±1, ±1, 1)
_VALLEYS = ((1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0))


@helper
def _electrons(ex: float, ey: float, ez: float, v100: float, v111: float) -> Triple:
    amplitude = v100 / 2.88847
    repopulation = _G1 * v111 / amplitude + _G2
    total = 0.0
    for ux, uy in _VALLEYS:
        total += 1 / np.sqrt(1 / _MT + _SPLIT * (ux * ex + uy * ey + ez) ** 2)
    vx = vy = vz = 0.0
    for ux, uy in _VALLEYS:
        along = ux * ex + uy * ey + ez
        s = 1 / np.sqrt(1 / _MT + _SPLIT * along**2)
        weight = -amplitude * (0.25 + repopulation * (s / total - 0.25)) * s
        vx += weight * (ex / _MT + _SPLIT * along * ux)
        vy += weight * (ey / _MT + _SPLIT * along * uy)
        vz += weight * (ez / _MT + _SPLIT * along)
    return vx, vy, vz


@helper
def _holes(ex: float, ey: float, ez: float, v100: float, v111: float) -> Triple:
    x = 1 - v111 / v100
    # The last term's sign is the one that agrees with Bruyneel's own polynomials in <k>.
    omega = x * (-0.29711 + x * (-1.12082 + x * (3.83929 - x * 4.80825)))
    sin, cos = np.sqrt(ex * ex + ey * ey), ez  # of θ
    cos_phi, sin_phi = (ex / sin, ey / sin) if sin > 1e-12 else (1.0, 0.0)
    sin_2phi, cos_2phi = 2 * sin_phi * cos_phi, cos_phi**2 - sin_phi**2
    sin_2theta, cos_2theta = 2 * sin * cos, cos**2 - sin**2
    radial = v100 * (1 - 0.75 * x * (sin**4 * sin_2phi**2 + sin_2theta**2))
    polar = v100 * omega * (2 * sin**3 * cos * sin_2phi**2 + 2 * sin_2theta * cos_2theta)
    azimuthal = v100 * omega * sin**3 * 2 * sin_2phi * cos_2phi
    return (
        radial * ex + polar * cos * cos_phi - azimuthal * sin_phi,
        radial * ey + polar * cos * sin_phi + azimuthal * cos_phi,
        radial * ez - polar * sin,
    )


@kernel
def velocity(speeds: Array, carrier: int, fx: float, fy: float, fz: float) -> Triple:
    """Drift velocity for a field in V/mm. `speeds` is (fields, carriers, 2): <100> and <111>."""
    size = np.sqrt(fx * fx + fy * fy + fz * fz)
    if not size > 1e-9:
        return 0.0, 0.0, 0.0
    place = min(size / FIELD_STEP, speeds.shape[0] - 1.000001)
    row = int(place)
    low, high = speeds[row, carrier], speeds[row + 1, carrier]
    v100 = low[0] + (place - row) * (high[0] - low[0])
    v111 = low[1] + (place - row) * (high[1] - low[1])
    if carrier == ELECTRONS:
        return _electrons(fx / size, fy / size, fz / size, v100, v111)
    return _holes(fx / size, fy / size, fz / size, v100, v111)


@inline
def off_axis(v: Triple, field: Triple, factors: Array) -> Triple:
    """Adjust a velocity where the models are least certain, which is off the two axes.

    With e along the field, g = 4 (x²y² + y²z² + z²x²) - 36 x²y²z² is 1 along <110> and 0 along the
    other axes. `factors` are (f, t, s) in

        v' = v∥ (1 + (f - 1) g) + t v⊥ + s |v∥| ∇⊥g
    """
    per_size = 1 / np.sqrt(field[0] ** 2 + field[1] ** 2 + field[2] ** 2 + 1e-30)
    x, y, z = field[0] * per_size, field[1] * per_size, field[2] * per_size
    xx, yy, zz, along = x * x, y * y, z * z, v[0] * x + v[1] * y + v[2] * z
    g = 4 * (xx * yy + yy * zz + zz * xx) - 36 * xx * yy * zz
    gx, gy = x * (8 * (yy + zz) - 72 * yy * zz), y * (8 * (zz + xx) - 72 * zz * xx)
    gz = z * (8 * (xx + yy) - 72 * xx * yy)
    t, s = factors[1], factors[2] * along
    radial = along * (1 + (factors[0] - 1) * g - t) - s * (gx * x + gy * y + gz * z)
    return (
        radial * x + t * v[0] + s * gx,
        radial * y + t * v[1] + s * gy,
        radial * z + t * v[2] + s * gz,
    )
