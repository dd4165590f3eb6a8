"""Slow twins of the kernels: the formulas as printed, in float64, on uncompressed samples."""

import numpy as np
from scipy.interpolate import CubicSpline, NdBSpline
from scipy.ndimage import map_coordinates


def at(signal, k):
    """signal(t + k), holding the end values."""
    n = signal.shape[-1]
    return signal[..., np.clip(np.arange(n) + k, 0, n - 1)]


def derivatives(s0):
    p = (at(s0, 1) - at(s0, -1)) / 2
    q = (at(s0, 2) - 2 * s0 + at(s0, -2)) / 4
    r = (at(s0, 3) - 3 * at(s0, 1) + 3 * at(s0, -1) - at(s0, -3)) / 8
    return p, q, r


def dot(a, b):
    return (a * b).sum(axis=(-2, -1))


def advanced(s0, delta):
    t = np.arange(s0.shape[-1])
    return CubicSpline(t, s0, axis=-1)(np.clip(t + delta, 0, t[-1]))


def delta(method, s0, s):
    """Δ in samples, for references (..., channels, samples)."""
    p, q, r = derivatives(s0)
    if method == "scalar":
        return -dot(p, s) / dot(q, s)
    big_c = dot(p, s0) - dot(p, s)
    big_b = dot(p, p) + dot(q, s0) - dot(q, s)
    if method == "taylor2":
        return -big_c / big_b
    big_a = 3 * dot(p, q) + dot(r, s0) - dot(r, s)
    with np.errstate(invalid="ignore"):
        return (-big_b + np.sqrt(big_b**2 - 2 * big_a * big_c)) / big_a


def tolerant_chi2(references, s, noise, jitter):
    p = (at(references, 1) - at(references, -1)) / 2
    return ((references - s) ** 2 / (noise**2 + p**2 * jitter**2)).sum(axis=(1, 2))


def best_match(method, references, s, noise=None, jitter=None):
    """(row, Δ) of the best of `references` (rows, channels, samples)."""
    p, q, r = derivatives(references)
    shifts = np.zeros(len(references))
    if method == "residue":
        cost = dot(references - s, references - s)
    elif method == "chi2":
        cost = tolerant_chi2(references, s, noise, jitter)
    elif method == "exhaustive":
        trials = np.arange(-20, 21) / 10
        costs = np.array([((advanced(references, d) - s) ** 2).sum(axis=(1, 2)) for d in trials])
        cost, shifts = costs.min(axis=0), trials[costs.argmin(axis=0)]
    else:
        shifts = np.clip(np.nan_to_num(delta(method, references, s)), -2.5, 2.5)
        d = shifts[:, None, None]
        model = references + d * p + d**2 / 2 * q + (d**3 / 6 * r if method == "taylor3" else 0)
        cost = dot(model - s, model - s)
    return cost.argmin(), shifts[cost.argmin()]


def crossing(pulse, level):
    """The last time at which `pulse` rises through `level`."""
    t = np.flatnonzero(pulse < level)[-1]
    return t + (level - pulse[t]) / (pulse[t + 1] - pulse[t])


def electron_velocity(e, v100, v111):
    ml, mt = 1.64, 0.0819
    valleys = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, 1], [-1, -1, 1]]) / np.sqrt(3)
    tensors = [np.eye(3) / mt + (1 / ml - 1 / mt) * np.outer(u, u) for u in valleys]
    s = np.array([(e @ g @ e) ** -0.5 for g in tensors])
    a, t = ml**-0.5, np.sqrt(8 / mt + 1 / ml) / 3
    g1 = -(4 * a + 4 * t / 3) / (a - t) ** 2
    n = 0.25 + (g1 * v111 / (v100 / 2.88847) - g1 * (a + 3 * t) / 4) * (s / s.sum() - 0.25)
    return -v100 / 2.88847 * sum(n[j] * s[j] * tensors[j] @ e for j in range(4))


def hole_velocity(e, v100, v111):
    theta, phi, x = np.arccos(e[2]), np.arctan2(e[1], e[0]), 1 - v111 / v100
    omega = -0.29711 * x - 1.12082 * x**2 + 3.83929 * x**3 - 4.80825 * x**4
    sin, cos = np.sin(theta), np.cos(theta)
    radial = 1 - 0.75 * x * (sin**4 * np.sin(2 * phi) ** 2 + np.sin(2 * theta) ** 2)
    polar = omega * (2 * sin**3 * cos * np.sin(2 * phi) ** 2 + np.sin(4 * theta))
    azimuthal = omega * sin**3 * np.sin(4 * phi)
    e_theta = np.array([cos * np.cos(phi), cos * np.sin(phi), -sin])
    e_phi = np.array([-np.sin(phi), np.cos(phi), 0])
    return v100 * (radial * e + polar * e_theta + azimuthal * e_phi)


def drift(medium, carrier, start, axes, is_inside, step_ns):
    """Follow an electron (0) or a hole (1) in Euler steps, in a lattice with <100> `axes` as rows.

    Returns the path's length so far (steps,) in mm, and the weighting potentials (contacts, steps).
    """
    fields, speeds = medium.fields, medium.speeds[:, carrier]

    def look_up(volumes, points):
        where = ((np.array(points) - fields.origin) / fields.step).T
        return np.array([map_coordinates(volume, where, order=1) for volume in volumes])

    components, path = fields.field.T[:, fields.rows], [start]
    while is_inside(path[-1]):
        field = axes @ look_up(components, path[-1:])[:, 0]
        size = np.linalg.norm(field)
        v100, v111 = (np.interp(size, range(len(speeds)), column) for column in speeds.T)
        velocity = (electron_velocity, hole_velocity)[carrier](field / size, v100, v111)
        path.append(path[-1] + step_ns * axes.T @ velocity)
    contacts = fields.weighting.T[: medium.shape.channels.size + 1]
    weighting = look_up((contact[fields.rows] for contact in contacts), path)
    weighting[:, -1] = np.round(weighting[:, -1])
    return np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()], weighting


def induced_charge(length_mm, weighting, trapped_per_m):
    """Shockley-Ramo along a path from `drift`: each step counts for the charge still moving."""
    moving = np.exp(-trapped_per_m * length_mm[1:] / 1000)
    return np.pad((moving * np.diff(weighting)).cumsum(axis=1), ((0, 0), (1, 0)))


def spline(lattice, segment, points):
    """The lattice's quadratic B-spline, by SciPy."""
    shape = lattice.shape[segment]
    nodes = lattice.coefficients[lattice.first[segment] :][: shape.prod()].reshape(*shape, -1)
    knots = tuple(np.arange(n + 3) - 1.5 for n in shape)
    return NdBSpline(knots, nodes.astype(float), 2)(
        (points - lattice.origin[segment]) / lattice.step[segment]
    )


def signal_of_hits(model, channels, segments, hits, shift):
    """Uncompressed, for `hits` of (x, y, z, charge) and a shift in samples."""
    total = np.zeros((channels, model.space.axes.shape[2]))
    for segment, (*point, charge) in zip(segments, hits, strict=True):
        used = model.space.channels[segment] >= 0
        signal = model.space.axes[segment, used] @ spline(model.lattice, segment, np.array(point))
        total[model.space.channels[segment, used]] += charge * signal
    return advanced(total, -shift)
