"""Interpolate a segment's signals between basis points, by a quadratic B-spline on a cubic lattice.

The arithmetic is in 16 bits. Each blend of three nodes rounds two products down, and so is 1 too
low on average; the conversion to floats adds that back.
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

COMPONENTS = 48  # principal axes of each segment: three vectors of LANES
ERROR_DIRECTIONS = 8  # main directions of the spline's error kept for each region: two groups

Pair = tuple[Shorts, Shorts]
Weights = tuple[Shorts, Shorts, Shorts, Shorts]
"""The weights of the outer two of three nodes, and half of those weights' derivatives."""

_HALF = 32767.9  # 1/2 in the fixed-point products of `shorts`


class Spline(NamedTuple):
    """`basis.packing.Lattice`, in 16 bits and without the knots that no hit comes near."""

    step: Array
    shape: Array
    first: Array
    depth: Array
    roughness: Array
    region: Array
    columns: Array  # (segments, nx x ny) where in `knots` each column along z starts
    knots: Array  # flat, with COMPONENTS values each
    scales: Array  # (segments, 2, COMPONENTS) the value of one unit of `knots`, and of 0
    directions: Array  # in 8 bits
    direction_scales: Array  # (regions, ERROR_DIRECTIONS) the value of one unit of each
    frames: Array  # (segments, 3, 4) origin, 1 / step, and the upper limit in steps


@inline
def _locate(lattice: Spline, segment: int, at: Four) -> Vector:
    """Convert a position to lattice steps from the origin, clamped to the spline's domain."""
    origin = simd.load(lattice.frames, segment, 4)
    per_mm = simd.load(lattice.frames, (segment, 1), 4)
    steps = (at - origin) * per_mm
    return simd.minimum(simd.maximum(steps, 0.5), simd.load(lattice.frames, (segment, 2), 4))


@inline
def _whole(vector: Vector) -> tuple[int, int, int]:
    return int(simd.lane(vector, 0)), int(simd.lane(vector, 1)), int(simd.lane(vector, 2))


@inline
def _node(lattice: Spline, segment: int, steps: Vector) -> int:
    """Return the index of the node at the lower corner of the cell that holds `steps`."""
    (i, j, k), shape = _whole(steps), lattice.shape
    column = i * simd.item(shape, (segment, 1)) + j
    return simd.item(lattice.first, segment) + column * simd.item(shape, (segment, 2)) + k


@inline
def _weights(t: Vector) -> tuple[Weights, Weights, Weights]:
    """Return the B-spline's weights along x, y and z, at the fractions `t` of a step."""
    c, d = (t - 1.0) * _HALF, t * _HALF
    a, b, spread = c * (t - 1.0), d * t, shorts.spread
    return (
        (spread(a, 0), spread(b, 0), spread(c, 0), spread(d, 0)),
        (spread(a, 1), spread(b, 1), spread(c, 1), spread(d, 1)),
        (spread(a, 2), spread(b, 2), spread(c, 2), spread(d, 2)),
    )


@inline
def _column_starts(lattice: Spline, segment: int, column: int) -> tuple[int, int, int]:
    """Return where three consecutive columns start in `lattice.knots`."""
    return (
        simd.item(lattice.columns, (segment, column)),
        simd.item(lattice.columns, (segment, column + 1)),
        simd.item(lattice.columns, (segment, column + 2)),
    )


@inline
def _blend(a: Shorts, b: Shorts, c: Shorts, weights: Weights) -> Pair:
    """Return the spline through three nodes, and half of its derivative."""
    below, above = a - b, c - b
    return b + below * weights[0] + above * weights[1], below * weights[2] + above * weights[3]


@inline
def _line(knots: Array, at: int, z: Weights) -> Pair:
    a, b = shorts.load(knots, at), shorts.load(knots, at + COMPONENTS)
    return _blend(a, b, shorts.load(knots, at + 2 * COMPONENTS), z)


@inline
def _plane(
    knots: Array, starts: tuple[int, int, int], at: int, y: Weights, z: Weights
) -> tuple[Shorts, Shorts, Shorts]:
    """Blend 3 x 3 nodes at one x. Returns the value, and half its derivatives along y and z."""
    (a, az), (b, bz) = _line(knots, starts[0] + at, z), _line(knots, starts[1] + at, z)
    c, cz = _line(knots, starts[2] + at, z)
    value, by_y = _blend(a, b, c, y)
    return value, by_y, _blend(az, bz, cz, y)[0]


@helper
def interpolate(
    lattice: Spline, segment: int, at: Four, axis_weights: Array, out: Array, to: int
) -> None:
    """Write four columns to `out[to]` for a hit `at` (x, y, z, charge): its signal's derivatives
    along x, y and z, per mm, and its signal for a unit charge."""
    steps, ny = _locate(lattice, segment, at) - 0.5, simd.item(lattice.shape, (segment, 1))
    (i, j, k), t, knots = _whole(steps), steps - simd.floor(steps), lattice.knots
    x, y, z = _weights(t)
    low = _column_starts(lattice, segment, i * ny + j)
    middle = _column_starts(lattice, segment, (i + 1) * ny + j)
    high = _column_starts(lattice, segment, (i + 2) * ny + j)
    per_mm = np.float32(2) * simd.lane(at, 3) * simd.item(lattice.frames, (segment, 1))
    for lane in range(0, COMPONENTS, LANES):
        a, ay, az = _plane(knots, low, k * COMPONENTS + lane, y, z)
        b, by, bz = _plane(knots, middle, k * COMPONENTS + lane, y, z)
        c, cy, cz = _plane(knots, high, k * COMPONENTS + lane, y, z)
        (value, by_x), weight = _blend(a, b, c, x), simd.load(axis_weights, lane, LANES)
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
    """Load the four corners of a cell at one z. `x` and `y` are the strides."""
    a, b = simd.item(values, node), simd.item(values, node + y)
    return simd.four(a, b, simd.item(values, node + x), simd.item(values, node + x + y))


@helper
def scalar_field(lattice: Spline, values: Array, segment: int, at: Four) -> tuple[float, Four]:
    """Interpolate `lattice.depth` or `lattice.roughness` trilinearly. Returns the value, and its
    gradient per mm."""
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
    """Interpolate unit charges at `positions` (points, 3) in mm. Returns (points, 4, COMPONENTS):
    the derivatives along x, y and z, then the signal."""
    out = np.zeros((len(segments), 4, COMPONENTS), np.float32)
    positions, ones = np.array(positions, np.float64, order="C"), np.ones(COMPONENTS, "f4")
    _signals_at(lattice, segments.astype(np.int64), positions, ones, out)
    return out


@kernel
def _signals_at(
    lattice: Spline, segments: Array, positions: Array, ones: Array, out: Array
) -> None:
    for i, segment in enumerate(segments):
        at = simd.four(positions[i, 0], positions[i, 1], positions[i, 2], 1.0)
        interpolate(lattice, segment, at, ones, out, i)
