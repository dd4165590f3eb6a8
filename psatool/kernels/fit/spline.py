"""A segment's signals between its points: a quadratic B-spline on a cubic lattice.

It is worked out in 16 bits. Each blend of three nodes rounds two products down, and so comes out
short by 1 on average, which is made good at the end.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit import squares
from psatool.kernels.fit.squares import Four
from psatool.kernels.runtime import shorts, simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.shorts import Shorts
from psatool.kernels.runtime.simd import LANES, Vector

COMPONENTS = 48
ERROR_DIRECTIONS = 8

Pair = tuple[Shorts, Shorts]
Bell = tuple[Shorts, Shorts, Shorts, Shorts]
"""The weights of the outer two of three nodes, and half of those weights' derivatives."""

_HALF = 32767.9  # as a factor of `shorts`


class Spline(NamedTuple):
    """`basis.packing.Lattice`, in 16 bits and without the knots that no hit comes near."""

    step: Array
    shape: Array
    first: Array
    depth: Array
    roughness: Array
    region: Array
    columns: Array  # (segments, nx x ny) where in `knots` each run along z starts
    knots: Array  # flat, with COMPONENTS values each
    scales: Array  # (segments, 2, COMPONENTS) what a stored 1 stands for, and a stored 0
    directions: Array  # in 8 bits
    direction_scales: Array  # (regions, ERROR_DIRECTIONS)
    frames: Array  # (segments, 3, 4) by axis: the origin, 1 / step, and the last place in steps


@inline
def _locate(lattice: Spline, segment: int, at: Four) -> Vector:
    """In steps from the origin, and held where the spline is defined."""
    origin, per_mm = (
        simd.load(lattice.frames, segment, 4),
        simd.load(lattice.frames, (segment, 1), 4),
    )
    steps = (at - origin) * per_mm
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
def _bells(t: Vector) -> tuple[Bell, Bell, Bell]:
    """Along each axis, at the fractions `t` of a step."""
    c, d = (t - 1.0) * _HALF, t * _HALF
    a, b, spread = c * (t - 1.0), d * t, shorts.spread
    return (
        (spread(a, 0), spread(b, 0), spread(c, 0), spread(d, 0)),
        (spread(a, 1), spread(b, 1), spread(c, 1), spread(d, 1)),
        (spread(a, 2), spread(b, 2), spread(c, 2), spread(d, 2)),
    )


@inline
def _runs(lattice: Spline, segment: int, column: int) -> tuple[int, int, int]:
    """Where three columns in turn begin."""
    return (
        simd.item(lattice.columns, (segment, column)),
        simd.item(lattice.columns, (segment, column + 1)),
        simd.item(lattice.columns, (segment, column + 2)),
    )


@inline
def _blend(a: Shorts, b: Shorts, c: Shorts, bell: Bell) -> Pair:
    """Three nodes' value, and half of its derivative."""
    below, above = a - b, c - b
    return b + below * bell[0] + above * bell[1], below * bell[2] + above * bell[3]


@inline
def _line(knots: Array, at: int, z: Bell) -> Pair:
    a, b = shorts.load(knots, at), shorts.load(knots, at + COMPONENTS)
    return _blend(a, b, shorts.load(knots, at + 2 * COMPONENTS), z)


@inline
def _plane(
    knots: Array, runs: tuple[int, int, int], at: int, y: Bell, z: Bell
) -> tuple[Shorts, Shorts, Shorts]:
    """Three lines along y: their value, and half of its derivatives along y and z."""
    (a, az), (b, bz) = _line(knots, runs[0] + at, z), _line(knots, runs[1] + at, z)
    c, cz = _line(knots, runs[2] + at, z)
    value, by_y = _blend(a, b, c, y)
    return value, by_y, _blend(az, bz, cz, y)[0]


@helper
def interpolate(lattice: Spline, segment: int, at: Four, trust: Array, out: Array, to: int) -> None:
    """Into `out[to]`: the derivatives along x, y and z for the charge that follows them in `at`,
    and the unit signal."""
    steps, ny = _locate(lattice, segment, at) - 0.5, simd.item(lattice.shape, (segment, 1))
    (i, j, k), t, knots = _whole(steps), steps - simd.floor(steps), lattice.knots
    x, y, z = _bells(t)
    low = _runs(lattice, segment, i * ny + j)
    middle = _runs(lattice, segment, (i + 1) * ny + j)
    high = _runs(lattice, segment, (i + 2) * ny + j)
    per_mm = np.float32(2) * simd.lane(at, 3) * simd.item(lattice.frames, (segment, 1))
    for lane in range(0, COMPONENTS, LANES):
        a, ay, az = _plane(knots, low, k * COMPONENTS + lane, y, z)
        b, by, bz = _plane(knots, middle, k * COMPONENTS + lane, y, z)
        c, cy, cz = _plane(knots, high, k * COMPONENTS + lane, y, z)
        (value, by_x), weight = _blend(a, b, c, x), simd.load(trust, lane, LANES)
        unit = simd.load(lattice.scales, (segment, 0, lane), LANES)
        signal = shorts.floats(value, 3) * unit + simd.load(
            lattice.scales, (segment, 1, lane), LANES
        )
        slope = unit * weight * per_mm
        simd.store(out, (to, 0, lane), shorts.floats(by_x, 1) * slope)
        simd.store(out, (to, 1, lane), shorts.floats(_blend(ay, by, cy, x)[0], 2) * slope)
        simd.store(out, (to, 2, lane), shorts.floats(_blend(az, bz, cz, x)[0], 3) * slope)
        simd.store(out, (to, 3, lane), signal * weight)


@inline
def _face(values: Array, node: int, x: int, y: int) -> Vector:
    """Four values at one z, from `node` on, with these strides."""
    a, b = simd.item(values, node), simd.item(values, node + y)
    return simd.four(a, b, simd.item(values, node + x), simd.item(values, node + x + y))


@helper
def scalar_field(lattice: Spline, values: Array, segment: int, at: Four) -> tuple[float, Four]:
    """`lattice.depth` or `lattice.roughness`, trilinear, and its gradient."""
    steps, nz = _locate(lattice, segment, at), simd.item(lattice.shape, (segment, 2))
    node, plane = _node(lattice, segment, steps), simd.item(lattice.shape, (segment, 1)) * nz
    t, low = steps - simd.floor(steps), _face(values, node, plane, nz)
    rise = _face(values, node + 1, plane, nz) - low
    face = low + rise * simd.lane(t, 2)
    along_x, along_y = simd.four(-1, -1, 1, 1), simd.four(-1, 1, -1, 1)
    wx = along_x * simd.lane(t, 0) + simd.four(1, 1, 0, 0)
    wy = along_y * simd.lane(t, 1) + simd.four(1, 0, 1, 0)
    slopes = squares.of_rows(face * along_x * wy, face * wx * along_y, rise * wx * wy, face * 0.0)
    gradient = squares.column_of(squares.totals_along_rows(slopes), 0)
    return simd.total(face * wx * wy), gradient * simd.item(lattice.frames, (segment, 1))


@inline
def nearest_node(lattice: Spline, segment: int, at: Four) -> int:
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
        at = simd.four(positions[i, 0], positions[i, 1], positions[i, 2], 1.0)
        interpolate(lattice, segment, at, ones, out, i)
