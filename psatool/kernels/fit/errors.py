"""The spline's interpolation error, fitted as nuisance parameters with unit Gaussian priors."""

import numpy as np

from psatool.kernels.fit.eliminate import (
    CHI2_CHANGE,
    HEAD,
    SHIFT_CURVATURE,
    SHIFT_RHS,
    eliminate,
    set_ridge,
)
from psatool.kernels.fit.misfit import equations
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.spline import nearest_node, scalar_field
from psatool.kernels.fit.state import (
    MAX_ERROR_GROUPS,
    Event,
    Solution,
    Work,
    charge_of,
    forget_columns,
    hit_of,
    rank_of,
    row,
    segment_of,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline

_WORTH_FITTING = 9.0  # χ²: a smaller `error_size` does not repay the extra parameters


@helper
def _variance(model: Model, event: Event, solution: Solution, hit: int) -> float:
    """Variance of the spline's error at a hit, relative to the segment's mean at unit charge."""
    lattice, segment = model.lattice, segment_of(event, solution, hit)
    roughness = scalar_field(lattice, lattice.roughness, segment, hit_of(solution, hit))[0]
    return roughness * charge_of(solution, hit) ** 2


@helper
def error_size(model: Model, event: Event, solution: Solution, hit: int) -> float:
    """The χ² that the spline's error at a hit is expected to leave."""
    weights, variance = row(event.axis_weights, 0), _variance(model, event, solution, hit)
    errors = row(model.errors, segment_of(event, solution, hit))
    return variance * simd.total(errors * weights * weights) * event.weight


@inline
def error_power(model: Model, event: Event, solution: Solution) -> float:
    """The expected sum of squares of the spline's error at all the hits, for a unit charge."""
    power = 0.0
    for hit in range(solution.hits):
        errors = row(model.errors, segment_of(event, solution, hit))
        power += _variance(model, event, solution, hit) * simd.total(errors)
    return power


@helper
def error_columns(model: Model, event: Event, solution: Solution, work: Work) -> int:
    """Append groups to `work.columns` for the main directions of the spline's error: first each
    hit's four largest, then its next four. Returns the number of groups added."""
    lattice, hits, rough, groups = model.lattice, solution.hits, 0, 0
    least = _WORTH_FITTING * event.tolerance_factor
    for hit in range(hits):
        rough |= (error_size(model, event, solution, hit) > least) << hit
    for first in (4, 0):
        for hit in range(hits):
            if rough >> hit & 1 and groups < MAX_ERROR_GROUPS:
                segment = segment_of(event, solution, hit)
                node = nearest_node(lattice, segment, hit_of(solution, hit))
                scale = row(event.axis_weights, 0) * np.sqrt(_variance(model, event, solution, hit))
                for i in range(4):
                    at = item(lattice.region, node), first + i
                    direction = row(lattice.directions, at) * item(lattice.direction_scales, at)
                    simd.store(work.columns, (hits + groups, i), direction * scale)
                put(work.ranks, hits + groups, rank_of(solution, hit))
                put(work.projected, hits + groups, 0)
                groups += 1
    forget_columns(work, hits, hits + groups)
    return groups


@helper
def eliminate_errors(first: int, groups: int, work: Work) -> float:
    """Eliminate the error groups from `work.factor`, and return the change in χ²."""
    for group in range(first, first + groups):
        set_ridge(group, simd.fill(1.0, 4), work)
    eliminate(first, first + groups, work)
    return float(item(work.factor, (HEAD, CHI2_CHANGE)))


@helper
def chi2_from_errors(model: Model, event: Event, solution: Solution, work: Work) -> float:
    """Return the part of a solution's χ² that the spline's error can explain. `work` must describe
    the solution."""
    groups, hits, system = error_columns(model, event, solution, work), solution.hits, work.factor
    if not groups:
        return 0.0
    equations(model, event, hits + groups, work)
    change = eliminate_errors(0, hits + groups, work)
    curvature = max(item(system, (HEAD, SHIFT_CURVATURE)), 0.0) + 1
    return item(system, (HEAD, SHIFT_RHS)) ** 2 / curvature - change
