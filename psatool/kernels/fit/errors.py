"""The spline's own error, as further parameters of the fit."""

import numpy as np

from psatool.kernels.fit.eliminate import eliminate
from psatool.kernels.fit.misfit import equations
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.spline import nearest_node, scalar_field
from psatool.kernels.fit.state import (
    FIRST_HIT,
    MAX_ERROR_GROUPS,
    RESIDUAL,
    SHIFT,
    Event,
    Solution,
    Work,
    charge_of,
    first_row,
    forget_columns,
    owner_of,
    position,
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
    roughness = scalar_field(lattice, lattice.roughness, segment, position(solution, hit))[0]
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
    lattice, hits, sizes, groups = model.lattice, solution.hits, work.move, 0
    for hit in range(hits):
        put(sizes, hit, error_size(model, event, solution, hit))
    for first in (4, 0):
        for hit in range(hits):
            if item(sizes, hit) > _WORTH_FITTING * event.haste and groups < MAX_ERROR_GROUPS:
                segment = segment_of(event, solution, hit)
                node = nearest_node(lattice, segment, position(solution, hit))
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
def eliminate_errors(hits: int, groups: int, work: Work) -> float:
    """From the normal equations in `work.factor`, with unit priors. Returns the change in χ²."""
    for a in range(first_row(hits), first_row(hits + groups)):
        put(work.pivots, a, 1.0)
    eliminate(first_row(hits), first_row(hits + groups), work)
    return float(item(work.factor, (RESIDUAL, RESIDUAL)))


@helper
def excusable(model: Model, event: Event, solution: Solution, work: Work) -> float:
    """How much of the χ² of a solution, which `work` describes, the spline's error explains."""
    groups, hits, system = error_columns(model, event, solution, work), solution.hits, work.factor
    if not groups:
        return 0.0
    equations(model, event, hits + groups, work)
    for a in range(FIRST_HIT, first_row(hits + groups)):
        put(work.pivots, a, 1.0)
    eliminate(FIRST_HIT, first_row(hits + groups), work)
    by_shift = item(system, (SHIFT, RESIDUAL)) ** 2 / (max(item(system, (SHIFT, SHIFT)), 0.0) + 1)
    return by_shift - item(system, (RESIDUAL, RESIDUAL))
