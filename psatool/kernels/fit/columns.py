"""A solution's signals and their derivatives: the columns of its Jacobian.

A hit that has hardly moved since it was interpolated follows its tangent instead. So do its columns
on other segments' axes, which saves more.
"""

from psatool.core.arrays import Array
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.spline import Triple, interpolate
from psatool.kernels.fit.state import (
    CHARGE,
    MAX_GROUPS,
    Event,
    Solution,
    Work,
    charge_of,
    owner_of,
    position,
    row,
    segment_of,
    squared_distance,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline

# How far a tangent is followed: in mm², and in mm² times the ratio of the charge to the noise.
_TANGENT = 0.1
_TANGENT_BY_NOISE = 5.0


@inline
def _place(places: Array, hit: int) -> Triple:
    return item(places, (hit, 0)), item(places, (hit, 1)), item(places, (hit, 2))


@inline
def _follow_tangent(hit: int, at: Triple, charge: float, work: Work) -> None:
    (x, y, z), per_charge = _place(work.held, hit), 1 / item(work.held, (hit, CHARGE))
    columns, copies = work.columns, item(work.carried, hit) << 1 | 1
    while copies:
        group, copies = hit + MAX_GROUPS * simd.first_lane(copies), copies & (copies - 1)
        signal = row(columns, (group, CHARGE))
        for axis, step in enumerate((at[0] - x, at[1] - y, at[2] - z)):
            column = row(columns, (group, axis))
            signal += column * (step * per_charge)
            simd.store(columns, (group, axis), column * (charge * per_charge))
        simd.store(columns, (group, CHARGE), signal)


@helper
def fill_columns(model: Model, event: Event, solution: Solution, work: Work) -> None:
    for hit in range(solution.hits):
        at, charge = position(solution, hit), charge_of(solution, hit)
        moved = squared_distance(at, _place(work.interpolated, hit))
        if (
            moved < _TANGENT
            and (moved * charge) ** 2 * event.weight < _TANGENT_BY_NOISE**2
            and item(work.owners, hit) == owner_of(solution, hit)
        ):
            _follow_tangent(hit, at, charge, work)
        else:
            segment = segment_of(event, solution, hit)
            interpolate(model.lattice, segment, at, charge, event.trust, work.columns, hit)
            put(work.owners, hit, owner_of(solution, hit))
            put(work.carried, hit, 0)
            for axis in range(3):
                put(work.interpolated, (hit, axis), at[axis])
        for a, value in enumerate((at[0], at[1], at[2], charge)):
            put(work.held, (hit, a), value)
