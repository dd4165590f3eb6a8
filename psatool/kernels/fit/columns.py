"""A solution's signals and their derivatives: the columns of its Jacobian.

A hit that has hardly moved since it was interpolated follows its tangent instead. So do its columns
on other segments' axes, which saves more.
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
    owner_of,
    row,
    segment_of,
    squared_distance,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline

# How far a tangent is followed: in mm², and in mm² times the ratio of the charge to the noise.
_TANGENT = 0.14
_TANGENT_BY_NOISE = 9.5


@inline
def _follow_tangent(hit: int, at: Four, work: Work) -> None:
    held = simd.load(work.held, hit, 4)
    steps, growth = (at - held) / simd.lane(held, CHARGE), simd.lane(at / held, CHARGE)
    columns, copies = work.columns, item(work.carried, hit) << 1 | 1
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
    for hit in range(solution.hits):
        at = hit_of(solution, hit)
        moved = squared_distance(at, simd.load(work.interpolated, hit, 4))
        if (
            moved < _TANGENT
            and (moved * simd.lane(at, CHARGE)) ** 2 * event.weight < _TANGENT_BY_NOISE**2
            and item(work.owners, hit) == owner_of(solution, hit)
        ):
            _follow_tangent(hit, at, work)
        else:
            segment = segment_of(event, solution, hit)
            interpolate(model.lattice, segment, at, event.trust, work.columns, hit)
            put(work.owners, hit, owner_of(solution, hit))
            put(work.carried, hit, 0)
            simd.store(work.interpolated, hit, at)
        simd.store(work.held, hit, at)
