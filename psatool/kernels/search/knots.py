"""Put a spline's knots on other principal axes, and round them to 16 bits."""

import numpy as np

from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.runtime.simd import LANES

KNOT_RANGE = 32_700  # units: the differences of knots must fit in 16 bits too
_AT_ONCE = 4  # knots: the sums of more would not fit in AVX2's registers
_WIDEST = 3 * LANES  # components that are taken at once, if the registers allow


def round_knots(knots: Array, rows: Array, change: Array, largest: float, out: Array) -> Array:
    """Limit `knots[rows] @ change` to ±`largest`, and round each component over its own range into
    the 16-bit `out`, (rows, components).

    Returns (2, components): the value of one unit, and of 0. A NaN among the knots makes them NaN.
    """
    assert len(rows) >= _AT_ONCE and out.shape[1] % _WIDEST == 0
    values, scales = aligned_zeros(out.shape), aligned_zeros((2, out.shape[1]))
    knots = np.require(knots, np.float32, ["C", "W"])
    _round_knots(knots, rows, aligned(change), float(largest), values, scales)
    with np.errstate(invalid="ignore"):
        out[:] = values
    return scales


@kernel
def _round_knots(
    knots: Array, rows: Array, change: Array, largest: float, values: Array, scales: Array
) -> None:
    zeros = simd.strip(_WIDEST)
    for k in range(0, values.shape[1], simd.width(zeros)):
        low, high, nan_probe = zeros + largest, zeros - largest, zeros
        for first in range(0, len(rows), _AT_ONCE):
            i = min(first, len(rows) - _AT_ONCE)
            p, q, r, s = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
            a = b = c = d = zeros
            for j in range(len(change)):
                strip = simd.load(change, (j, k), zeros)
                a += strip * item(knots, (p, j))
                b += strip * item(knots, (q, j))
                c += strip * item(knots, (r, j))
                d += strip * item(knots, (s, j))
            for n, knot in enumerate((a, b, c, d)):
                limited = simd.maximum(-largest, simd.minimum(largest, knot))
                low, high = simd.minimum(limited, low), simd.maximum(limited, high)
                nan_probe += limited * 0.0
                simd.store(values, (i + n, k), limited)
        unit = simd.maximum((high - low) / KNOT_RANGE, 1e-20) + nan_probe
        middle = (low + high) * 0.5 + nan_probe
        simd.store(scales, (0, k), unit)
        simd.store(scales, (1, k), middle)
        for i in range(len(rows)):
            units = (simd.load(values, (i, k), zeros) - middle) / unit
            simd.store(values, (i, k), simd.floor(units + 0.5))
