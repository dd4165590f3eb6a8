"""A segment's signals between its points: a quadratic B-spline on a cubic lattice."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.products import REGISTER
from psatool.kernels.runtime.simd import Vector

COMPONENTS = 48
ERROR_DIRECTIONS = 8

Triple = tuple[float, float, float]
Pair = tuple[Vector, Vector]
Bell = tuple[float, float, float, float]
"""The weights of the outer two of three nodes, and those weights' derivatives."""


class Spline(NamedTuple):
    """`basis.packing.Lattice`, in 16 bits and without the knots that no hit comes near."""

    step: Array
    shape: Array
    first: Array
    depth: Array
    roughness: Array
    region: Array
    columns: Array  # (segments, nx x ny) the one of `knots` at which each run along z starts
    knots: Array  # flat, with COMPONENTS values each
    scales: Array  # (segments,) what a stored 1 stands for
    directions: Array  # in 8 bits
    direction_scales: Array  # (regions, ERROR_DIRECTIONS)
    frames: Array  # (segments, 3, 4) by axis: the origin, 1 / step, and the last place in steps


@inline
def _locate(lattice: Spline, segment: int, at: Triple) -> Vector:
    """In steps from the origin, and held where the spline is defined."""
    origin, per_mm = (
        simd.load(lattice.frames, segment, 4),
        simd.load(lattice.frames, (segment, 1), 4),
    )
    steps = (simd.four(at[0], at[1], at[2], 0.0) - origin) * per_mm
    return simd.minimum(simd.maximum(steps, 0.5), simd.load(lattice.frames, (segment, 2), 4))


@inline
def _whole(vector: Vector) -> tuple[int, int, int]:
    return int(simd.lane(vector, 0)), int(simd.lane(vector, 1)), int(simd.lane(vector, 2))


@inline
def _node(lattice: Spline, segment: int, steps: Vector) -> int:
    """The last one before this place."""
    (i, j, k), shape = _whole(steps), lattice.shape
    column = i * simd.item(shape, (segment, 1)) + j
    return simd.item(lattice.first, segment) + column * simd.item(shape, (segment, 2)) + k


@inline
def _bell(t: Vector, axis: int) -> Bell:
    """At the fraction `t` of a step."""
    before, after = (1.0 - t) * (1.0 - t) * 0.5, t * t * 0.5
    return (
        simd.lane(before, axis),
        simd.lane(after, axis),
        simd.lane(t - 1.0, axis),
        simd.lane(t, axis),
    )


@inline
def _runs(lattice: Spline, segment: int, column: int, k: int) -> tuple[int, int, int]:
    """Where knot `k` begins, in three columns in turn."""
    return (
        (simd.item(lattice.columns, (segment, column)) + k) * COMPONENTS,
        (simd.item(lattice.columns, (segment, column + 1)) + k) * COMPONENTS,
        (simd.item(lattice.columns, (segment, column + 2)) + k) * COMPONENTS,
    )


@inline
def _blend(a: Vector, b: Vector, c: Vector, bell: Bell) -> Pair:
    """Three nodes' value, and its derivative."""
    below, above = a - b, c - b
    return b + below * bell[0] + above * bell[1], below * bell[2] + above * bell[3]


@inline
def _line(knots: Array, at: int, z: Bell) -> Pair:
    a, b = simd.load(knots, at, REGISTER), simd.load(knots, at + COMPONENTS, REGISTER)
    return _blend(a, b, simd.load(knots, at + 2 * COMPONENTS, REGISTER), z)


@inline
def _plane(
    knots: Array, runs: tuple[int, int, int], lane: int, y: Bell, z: Bell
) -> tuple[Vector, Vector, Vector]:
    """Three lines along y: their value and its derivatives along y and z."""
    (a, az), (b, bz) = _line(knots, runs[0] + lane, z), _line(knots, runs[1] + lane, z)
    c, cz = _line(knots, runs[2] + lane, z)
    value, by_y = _blend(a, b, c, y)
    return value, by_y, _blend(az, bz, cz, y)[0]


@helper
def interpolate(
    lattice: Spline, segment: int, at: Triple, charge: float, trust: Array, out: Array, to: int
) -> None:
    """Into `out[to]`: the derivatives along x, y and z for this charge, and the unit signal."""
    steps, ny = _locate(lattice, segment, at) - 0.5, simd.item(lattice.shape, (segment, 1))
    (i, j, k), t, knots = _whole(steps), steps - simd.floor(steps), lattice.knots
    x, y, z = _bell(t, 0), _bell(t, 1), _bell(t, 2)
    low = _runs(lattice, segment, i * ny + j, k)
    middle = _runs(lattice, segment, (i + 1) * ny + j, k)
    high = _runs(lattice, segment, (i + 2) * ny + j, k)
    node, nz = _node(lattice, segment, steps) + 1, simd.item(lattice.shape, (segment, 2))
    for a in range(3):  # the step that follows will ask for the walls
        for b in range(3):
            simd.prefetch(lattice.depth, node + (a * ny + b) * nz)
    scale = simd.item(lattice.scales, segment)
    per_mm = np.float32(charge) * simd.item(lattice.frames, (segment, 1))
    for lane in range(0, COMPONENTS, REGISTER):
        a, ay, az = _plane(knots, low, lane, y, z)
        b, by, bz = _plane(knots, middle, lane, y, z)
        c, cy, cz = _plane(knots, high, lane, y, z)
        (value, by_x), own = _blend(a, b, c, x), simd.load(trust, lane, REGISTER) * scale
        simd.store(out, (to, 0, lane), by_x * (own * per_mm))
        simd.store(out, (to, 1, lane), _blend(ay, by, cy, x)[0] * (own * per_mm))
        simd.store(out, (to, 2, lane), _blend(az, bz, cz, x)[0] * (own * per_mm))
        simd.store(out, (to, 3, lane), value * own)


@inline
def _face(values: Array, node: int, x: int, y: int) -> Vector:
    """Four values at one z, from `node` on, with these strides."""
    a, b = simd.item(values, node), simd.item(values, node + y)
    return simd.four(a, b, simd.item(values, node + x), simd.item(values, node + x + y))


@helper
def scalar_field(lattice: Spline, values: Array, segment: int, at: Triple) -> tuple[float, Triple]:
    """`lattice.depth` or `lattice.roughness`, trilinear, and its gradient."""
    steps, nz = _locate(lattice, segment, at), simd.item(lattice.shape, (segment, 2))
    node, plane = _node(lattice, segment, steps), simd.item(lattice.shape, (segment, 1)) * nz
    t, low = steps - simd.floor(steps), _face(values, node, plane, nz)
    rise = _face(values, node + 1, plane, nz) - low
    face = low + rise * simd.lane(t, 2)
    along_x, along_y = simd.four(-1, -1, 1, 1), simd.four(-1, 1, -1, 1)
    wx = along_x * simd.lane(t, 0) + simd.four(1, 1, 0, 0)
    wy = along_y * simd.lane(t, 1) + simd.four(1, 0, 1, 0)
    per_mm = np.float64(simd.item(lattice.frames, (segment, 1)))
    return np.float64(simd.total(face * wx * wy)), (
        simd.total(face * along_x * wy) * per_mm,
        simd.total(face * wx * along_y) * per_mm,
        simd.total(rise * wx * wy) * per_mm,
    )


@inline
def nearest_node(lattice: Spline, segment: int, at: Triple) -> int:
    return _node(lattice, segment, _locate(lattice, segment, at) + 0.5)


def signals_at(lattice: Spline, segments: Array, positions: Array) -> Array:
    """`interpolate` for many points: (points, 4, components)."""
    out = np.zeros((len(segments), 4, COMPONENTS), np.float32)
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
