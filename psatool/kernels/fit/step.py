"""One damped Gauss-Newton step in positions, charges and shift, within the segments' boundaries."""

import numpy as np

from psatool.kernels.fit import squares
from psatool.kernels.fit.eliminate import (
    CHI2_CHANGE,
    HEAD,
    RESIDUAL,
    SHIFT,
    SHIFT_CURVATURE,
    SHIFT_RHS,
    add_rhs,
    add_square,
    copy_triangle,
    eliminate,
    set_ridge,
    square,
    substitute,
)
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.prior import add_springs
from psatool.kernels.fit.spline import nearest_node, scalar_field
from psatool.kernels.fit.squares import Four
from psatool.kernels.fit.state import (
    CHARGE,
    Event,
    Solution,
    Work,
    charge_of,
    hit_of,
    segment_of,
    sum_in_space,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import single

BOUNDARY_SLACK = 0.5  # lattice steps that a hit may go outside: the boundary is known no better
_BOUNDARY_SPRING = 50  # times the hit's curvature: stiff enough to hold it on the boundary
_MAX_SHIFT = 3.0  # samples: the Taylor series of the shift is poor beyond
_LONGEST_STEP = 5.0  # mm: the signals are far from linear over more
_SMALLEST_CHARGE = 1e-3  # share of the event's: a hit without charge would have no position
_LEAST_CHARGE_KEPT = 0.3  # share of a hit's charge: one step must not extinguish it
# Weak priors, as 1 / σ², which keep the equations of a faint hit solvable.
_POSITION_PRIOR = 0.06  # per mm²
_CHARGE_PRIOR = 2.0  # for the relative change of a charge

Damping = tuple[float, float]
"""The damping of positions: a share of each hit's curvature, and a constant in χ² / mm²."""


@helper
def boundary(model: Model, segment: int, at: Four) -> tuple[float, Four]:
    """Return the distance in mm from `at` to the limit that no hit may cross (negative beyond it),
    and the inward normal."""
    depth, inward = scalar_field(model.lattice, model.lattice.depth, segment, at)
    return depth + BOUNDARY_SLACK * item(model.lattice.step, segment), inward


@helper
def solve(
    model: Model, event: Event, solution: Solution, damping: Damping, held: int, work: Work
) -> float:
    """Solve the damped normal equations for `work.move`, and return the expected fall in χ².

    Hits whose bits are set in `held` are tied to their boundaries. `work.factor` must be a copy of
    `work.normal`.
    """
    normal, system = work.normal, work.factor
    for hit in range(solution.hits):
        diagonal = squares.diagonal(square(system, hit + 1, hit + 1))
        charge, curvature = charge_of(solution, hit), sum_in_space(diagonal)
        position = single(damping[0]) * curvature
        position += single(damping[1] + _POSITION_PRIOR * event.chi2_scale)
        # The charge is linear, and needs next to no damping.
        size = simd.lane(diagonal, CHARGE) * single(1e-3 * damping[0] + 3e-6)
        size += single(_CHARGE_PRIOR * event.chi2_scale) / (charge * charge)
        if held >> hit & 1:
            room, inward = boundary(model, segment_of(event, solution, hit), hit_of(solution, hit))
            spring = inward * (_BOUNDARY_SPRING * curvature)
            add_rhs(system, hit, spring * -room)
            add_square(system, hit + 1, hit + 1, squares.outer(spring, inward))
        set_ridge(hit, simd.four(position, position, position, size), work)
    if solution.hits > 1:
        add_springs(solution, event.chi2_scale, work)
    eliminate(0, solution.hits, work)

    shift_curvature = single(1e-6) * item(normal, (HEAD, SHIFT_CURVATURE)) + single(0.1)
    rhs = taken = single(0)
    if item(normal, (HEAD, SHIFT_CURVATURE)):  # zero in a local trial, which has no shift
        shift_curvature += max(item(system, (HEAD, SHIFT_CURVATURE)), single(0))
        shift, bound = event.linearisation.shift + solution.shift, min(event.bound, _MAX_SHIFT)
        rhs = item(system, (HEAD, SHIFT_RHS))
        taken = min(max(rhs / shift_curvature, single(-bound - shift)), single(bound - shift))
    put(work.pivots, (HEAD, SHIFT), single(1) / shift_curvature)
    put(work.move, (HEAD, SHIFT), taken)
    substitute(solution.hits, taken, work)
    by_hits = item(normal, (HEAD, CHI2_CHANGE)) - item(system, (HEAD, CHI2_CHANGE))
    return by_hits + taken * (2 * rhs - taken * shift_curvature)


@inline
def _advance(
    model: Model, event: Event, solution: Solution, hit: int, share: float, work: Work
) -> bool:
    """Put the hit in `work.proposal`, after `share` of its move. Returns whether a boundary stopped
    it."""
    lattice, segment = model.lattice, segment_of(event, solution, hit)
    least = max(single(_LEAST_CHARGE_KEPT) * charge_of(solution, hit), single(_SMALLEST_CHARGE))
    at = hit_of(solution, hit) + simd.load(work.move, hit + 1, 4) * share
    at, room = simd.maximum(simd.four(-np.inf, -np.inf, -np.inf, least), at), 0.0
    depth = item(lattice.depth, nearest_node(lattice, segment, at))
    if not depth > 0.5 * item(lattice.step, segment):
        room, inward = boundary(model, segment, at)
        if room < 0:
            at -= inward * room
    simd.store(work.proposal.parameters, hit, at)
    return room < 0


@inline
def _fall_along_the_move(hits: int, work: Work) -> float:
    terms = simd.fill(0.0, 4)
    for down in range(1, hits + 1):
        rhs_terms = squares.column_of(square(work.normal, down, HEAD), RESIDUAL)
        terms += simd.load(work.move, down, 4) * rhs_terms
    return float(simd.total(terms) + work.move[HEAD, SHIFT] * work.normal[HEAD, SHIFT_RHS])


@helper
def step(model: Model, event: Event, solution: Solution, damping: Damping, work: Work) -> float:
    """Put the next parameters in `work.proposal`, and return the expected fall in χ².

    A hit that would cross a boundary slides along it instead. `work.proposal` must have the same
    hits as `solution`, and `work.factor` must be a copy of `work.normal`.
    """
    held = 0
    for _ in range(3):
        fall, longest = solve(model, event, solution, damping, held, work), single(0)
        for hit in range(solution.hits):
            move = simd.load(work.move, hit + 1, 4)
            longest = max(longest, sum_in_space(move * move))
        share = _LONGEST_STEP / np.sqrt(longest) if longest > _LONGEST_STEP**2 else 1.0
        work.proposal.shift = solution.shift + share * item(work.move, (HEAD, SHIFT))
        before = held
        for hit in range(solution.hits):
            held |= _advance(model, event, solution, hit, share, work) << hit
        if held == before:
            break
        copy_triangle(work.normal, work.factor, solution.hits)
    if held:  # the springs' own energy is no part of χ²
        fall = _fall_along_the_move(solution.hits, work)
    return share * (2 - share) * fall
