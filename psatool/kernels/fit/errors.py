"""The spline's own error, as further parameters of the fit."""

import numpy as np

from psatool.kernels.fit.eliminate import (
    HEAD,
    RISE,
    SHIFT_PULL,
    SHIFT_STIFFNESS,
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
    owner_of,
    row,
    segment_of,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper

_WORTH_FITTING = 9.0  # the `error_size` from which a hit's main directions of error are fitted


@helper
def _variance(model: Model, event: Event, solution: Solution, hit: int) -> float:
    """Of the error at a hit, over the segment's mean for a unit charge."""
    lattice, segment = model.lattice, segment_of(event, solution, hit)
    roughness = scalar_field(lattice, lattice.roughness, segment, hit_of(solution, hit))[0]
    return roughness * charge_of(solution, hit) ** 2


@helper
def error_size(model: Model, event: Event, solution: Solution, hit: int) -> float:
    """The χ² that the spline's error at a hit is expected to leave."""
    trust, errors = row(event.trust, 0), row(model.errors, segment_of(event, solution, hit))
    return (
        _variance(model, event, solution, hit) * simd.total(errors * trust * trust) * event.weight
    )


@helper
def error_columns(model: Model, event: Event, solution: Solution, work: Work) -> int:
    """Add groups with the directions in which the spline errs most at these hits: first each
    hit's four largest, then its next four. Returns how many groups."""
    lattice, hits, rough, groups = model.lattice, solution.hits, 0, 0
    for hit in range(hits):
        rough |= (error_size(model, event, solution, hit) > _WORTH_FITTING * event.haste) << hit
    for first in (4, 0):
        for hit in range(hits):
            if rough >> hit & 1 and groups < MAX_ERROR_GROUPS:
                segment = segment_of(event, solution, hit)
                node = nearest_node(lattice, segment, hit_of(solution, hit))
                scale = row(event.trust, 0) * np.sqrt(_variance(model, event, solution, hit))
                for i in range(4):
                    at = item(lattice.region, node), first + i
                    direction = row(lattice.directions, at) * item(lattice.direction_scales, at)
                    simd.store(work.columns, (hits + groups, i), direction * scale)
                put(work.owners, hits + groups, owner_of(solution, hit))
                put(work.carried, hits + groups, 0)
                groups += 1
    forget_columns(work, hits, hits + groups)
    return groups


@helper
def eliminate_errors(first: int, groups: int, work: Work) -> float:
    """From the normal equations in `work.factor`, with unit priors. Returns the change in χ²."""
    for group in range(first, first + groups):
        set_ridge(group, simd.fill(1.0, 4), work)
    eliminate(first, first + groups, work)
    return float(item(work.factor, (HEAD, RISE)))


@helper
def excusable(model: Model, event: Event, solution: Solution, work: Work) -> float:
    """How much of the χ² of a solution, which `work` describes, the spline's error explains."""
    groups, hits, system = error_columns(model, event, solution, work), solution.hits, work.factor
    if not groups:
        return 0.0
    equations(model, event, hits + groups, work)
    change = eliminate_errors(0, hits + groups, work)
    stiffness = max(item(system, (HEAD, SHIFT_STIFFNESS)), 0.0) + 1
    return item(system, (HEAD, SHIFT_PULL)) ** 2 / stiffness - change
