"""The columns of a solution's Jacobian: each hit's signal, and its derivatives along x, y and z.

A hit that has hardly moved since it was interpolated is extrapolated along its tangent instead.
That also saves projecting its columns onto the other segments' axes again.
"""

from psatool.kernels.fit.model import Model
from psatool.kernels.fit.spline import interpolate
from psatool.kernels.fit.squares import Four
from psatool.kernels.fit.state import (
    CHARGE,
    MAX_GROUPS,
    Event,
    Solution,
    Work,
    hit_of,
    rank_of,
    row,
    segment_of,
    squared_distance,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline

_TANGENT = 0.14  # mm²: the squared distance over which the signals are nearly linear
_TANGENT_BY_NOISE = 9.5  # mm² x charge / noise: keeps a large hit's error below the noise


@inline
def _follow_tangent(hit: int, at: Four, work: Work) -> None:
    """Extrapolate a hit's columns, and their projections, to the parameters `at`."""
    before = simd.load(work.columns_at, hit, 4)
    steps, growth = (at - before) / simd.lane(before, CHARGE), simd.lane(at / before, CHARGE)
    columns, copies = work.columns, item(work.projected, hit) << 1 | 1
    while copies:
        group, copies = hit + MAX_GROUPS * simd.first_lane(copies), copies & (copies - 1)
        signal = row(columns, (group, CHARGE))
        for axis in range(3):
            column = row(columns, (group, axis))
            signal += column * simd.lane(steps, axis)
            simd.store(columns, (group, axis), column * growth)
        simd.store(columns, (group, CHARGE), signal)


@helper
def fill_columns(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """Bring `work.columns` up to date for every hit of `solution`."""
    for hit in range(solution.hits):
        at = hit_of(solution, hit)
        moved = squared_distance(at, simd.load(work.interpolated, hit, 4))
        if (
            moved < _TANGENT
            and (moved * simd.lane(at, CHARGE)) ** 2 * event.weight < _TANGENT_BY_NOISE**2
            and item(work.ranks, hit) == rank_of(solution, hit)
        ):
            _follow_tangent(hit, at, work)
        else:
            segment = segment_of(event, solution, hit)
            interpolate(model.lattice, segment, at, event.axis_weights, work.columns, hit)
            put(work.ranks, hit, rank_of(solution, hit))
            put(work.projected, hit, 0)
            simd.store(work.interpolated, hit, at)
        simd.store(work.columns_at, hit, at)
