"""A segment's signals between its points: a quadratic B-spline on a cubic lattice."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import LANES, Vector

COMPONENTS = 48
ERROR_DIRECTIONS = 8

Triple = tuple[float, float, float]


class Spline(NamedTuple):
    """`basis.packing.Lattice`, in 16 bits and without the knots that no hit comes near."""

    origin: Array
    step: Array
    shape: Array
    first: Array
    depth: Array
    roughness: Array
    region: Array
    columns: Array  # (segments, nx x ny) the row of `coefficients` at which each run along z starts
    coefficients: Array
    scales: Array  # (segments,) what a stored 1 stands for
    directions: Array  # in 8 bits
    direction_scales: Array  # (regions, ERROR_DIRECTIONS)


@inline
def _locate(lattice: Spline, segment: int, axis: int, mm: float) -> float:
    """In steps from the origin, and held where the spline is defined."""
    u = (mm - simd.item(lattice.origin, (segment, axis))) / simd.item(lattice.step, segment)
    return min(u, simd.item(lattice.shape, (segment, axis)) - 1.501) if u > 0.5 else 0.5


@inline
def _bell(lattice: Spline, segment: int, axis: int, mm: float) -> tuple[int, Triple, Triple]:
    """The first of three nodes, their weights, and the weights' derivatives per mm."""
    u = _locate(lattice, segment, axis, mm)
    node = int(u + 0.5)
    t, per_mm = u - node, 1 / simd.item(lattice.step, segment)
    weights = (0.5 * (0.5 - t) * (0.5 - t), 0.75 - t * t, 0.5 * (0.5 + t) * (0.5 + t))
    return node - 1, weights, ((t - 0.5) * per_mm, -2 * t * per_mm, (t + 0.5) * per_mm)


@inline
def _blend(a: Vector, b: Vector, c: Vector, weights: Triple) -> Vector:
    return a * weights[0] + b * weights[1] + c * weights[2]


@inline
def _line(table: Array, node: int, lane: int, wz: Triple, dz: Triple) -> tuple[Vector, Vector]:
    """Three nodes along z: their value and its derivative."""
    a = simd.load(table, (node, lane), LANES)
    b = simd.load(table, (node, lane + COMPONENTS), LANES)
    c = simd.load(table, (node, lane + 2 * COMPONENTS), LANES)
    below, above = a - b, c - b  # which saves two products, as the weights add up to 1 and to 0
    return b + below * wz[0] + above * wz[2], below * dz[0] + above * dz[2]


@inline
def _plane(
    table: Array,
    nodes: tuple[int, int, int],
    lane: int,
    wy: Triple,
    dy: Triple,
    wz: Triple,
    dz: Triple,
) -> tuple[Vector, Vector, Vector]:
    """Three lines along y: their value and its derivatives along y and z."""
    a, az = _line(table, nodes[0], lane, wz, dz)
    b, bz = _line(table, nodes[1], lane, wz, dz)
    c, cz = _line(table, nodes[2], lane, wz, dz)
    return _blend(a, b, c, wy), _blend(a, b, c, dy), _blend(az, bz, cz, wy)


@inline
def _times(weights: Triple, factor: float) -> Triple:
    return weights[0] * factor, weights[1] * factor, weights[2] * factor


@inline
def _runs(lattice: Spline, segment: int, column: int, k: int) -> tuple[int, int, int]:
    """Knot `k` of three columns in a row."""
    return (
        simd.item(lattice.columns, (segment, column)) + k,
        simd.item(lattice.columns, (segment, column + 1)) + k,
        simd.item(lattice.columns, (segment, column + 2)) + k,
    )


@helper
def interpolate(
    lattice: Spline, segment: int, at: Triple, charge: float, trust: Array, out: Array, to: int
) -> None:
    """Into `out[to]`: the derivatives along x, y and z for this charge, and the unit signal."""
    i, wx, dx = _bell(lattice, segment, 0, at[0])
    j, wy, dy = _bell(lattice, segment, 1, at[1])
    k, wz, dz = _bell(lattice, segment, 2, at[2])
    ny, table, scale = (
        simd.item(lattice.shape, (segment, 1)),
        lattice.coefficients,
        simd.item(lattice.scales, segment),
    )
    wx = _times(wx, scale)
    dx, charged = _times(dx, scale * charge), _times(wx, charge)
    low = _runs(lattice, segment, i * ny + j, k)
    middle = _runs(lattice, segment, (i + 1) * ny + j, k)
    high = _runs(lattice, segment, (i + 2) * ny + j, k)
    for lane in range(0, COMPONENTS, LANES):
        a, ay, az = _plane(table, low, lane, wy, dy, wz, dz)
        b, by, bz = _plane(table, middle, lane, wy, dy, wz, dz)
        c, cy, cz = _plane(table, high, lane, wy, dy, wz, dz)
        own = simd.load(trust, lane, LANES)
        simd.store(out, (to, 0, lane), _blend(a, b, c, dx) * own)
        simd.store(out, (to, 1, lane), _blend(ay, by, cy, charged) * own)
        simd.store(out, (to, 2, lane), _blend(az, bz, cz, charged) * own)
        simd.store(out, (to, 3, lane), _blend(a, b, c, wx) * own)


@helper
def scalar_field(lattice: Spline, values: Array, segment: int, at: Triple) -> tuple[float, Triple]:
    """`lattice.depth` or `lattice.roughness`, trilinear, and its gradient."""
    u, v = _locate(lattice, segment, 0, at[0]), _locate(lattice, segment, 1, at[1])
    w = _locate(lattice, segment, 2, at[2])
    ny, nz = simd.item(lattice.shape, (segment, 1)), simd.item(lattice.shape, (segment, 2))
    corner = simd.item(lattice.first, segment) + (int(u) * ny + int(v)) * nz + int(w)
    u, v, w = u - int(u), v - int(v), w - int(w)
    value = by_x = by_y = by_z = 0.0
    for a in range(2):
        for b in range(2):
            node = corner + (a * ny + b) * nz
            low, high = simd.item(values, node), simd.item(values, node + 1)
            wx, wy, line = u if a else 1 - u, v if b else 1 - v, low + w * (high - low)
            value += wx * wy * line
            by_x += (2 * a - 1) * wy * line
            by_y += (2 * b - 1) * wx * line
            by_z += wx * wy * (high - low)
    per_mm = 1 / simd.item(lattice.step, segment)
    return value, (by_x * per_mm, by_y * per_mm, by_z * per_mm)


@inline
def nearest_node(lattice: Spline, segment: int, at: Triple) -> int:
    node = int(_locate(lattice, segment, 0, at[0]) + 0.5)
    node = node * simd.item(lattice.shape, (segment, 1)) + int(
        _locate(lattice, segment, 1, at[1]) + 0.5
    )
    node = node * simd.item(lattice.shape, (segment, 2)) + int(
        _locate(lattice, segment, 2, at[2]) + 0.5
    )
    return simd.item(lattice.first, segment) + node


def signals_at(lattice: Spline, segments: Array, positions: Array) -> Array:
    """`interpolate` for many points: (points, 4, components)."""
    out = np.zeros((len(segments), 4, lattice.coefficients.shape[1]), np.float32)
    _signals_at(
        lattice,
        segments.astype(np.int64),
        np.array(positions, np.float64, order="C"),
        np.ones(out.shape[2], "f4"),
        out,
    )
    return out


@kernel
def _signals_at(
    lattice: Spline, segments: Array, positions: Array, ones: Array, out: Array
) -> None:
    for i, segment in enumerate(segments):
        interpolate(
            lattice, segment, (positions[i, 0], positions[i, 1], positions[i, 2]), 1.0, ones, out, i
        )
