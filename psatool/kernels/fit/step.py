"""One damped Gauss-Newton step on positions, charges and the shift, inside the segments' walls."""

import numpy as np

from psatool.kernels.fit import squares
from psatool.kernels.fit.eliminate import (
    HEAD,
    RESIDUAL,
    RISE,
    SHIFT,
    SHIFT_PULL,
    SHIFT_STIFFNESS,
    add_pull,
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

WALL_SLACK = 0.5  # lattice steps: the points fix a wall no better than this
_WALL_SPRING = 50  # times the hit's stiffness
_MAX_SHIFT = 3.0  # samples; the series in time is poor beyond
_LONGEST_STEP = 5.0  # mm
_SMALLEST_CHARGE = 1e-3
# 1 / σ² of what is known beforehand: of a position in mm, and of a charge relative to itself.
_POSITION_PRIOR = 0.06
_CHARGE_PRIOR = 2.0

Damping = tuple[float, float]
"""Of a position: a share of its own stiffness, and a stiffness in χ² / mm² for all alike."""


@helper
def wall(model: Model, segment: int, at: Four) -> tuple[float, Four]:
    """How many mm a point is short of the farthest that a hit may go, and the way inwards."""
    depth, inward = scalar_field(model.lattice, model.lattice.depth, segment, at)
    return depth + WALL_SLACK * item(model.lattice.step, segment), inward


@helper
def solve(
    model: Model, event: Event, solution: Solution, damping: Damping, held: int, work: Work
) -> float:
    """For `work.move`, and return the fall in χ² that it should bring. Hits whose bits are in
    `held` are tied to their walls. `work.factor` must be a copy of `work.normal`."""
    normal, system = work.normal, work.factor
    for hit in range(solution.hits):
        own, charge = squares.diagonal(square(system, hit + 1, hit + 1)), charge_of(solution, hit)
        stiffness = sum_in_space(own)
        position = single(damping[0]) * stiffness
        position += single(damping[1] + _POSITION_PRIOR * event.doubt)
        # The charge is linear, and needs next to no damping.
        size = simd.lane(own, CHARGE) * single(1e-3 * damping[0] + 3e-6)
        size += single(_CHARGE_PRIOR * event.doubt) / (charge * charge)
        if held >> hit & 1:
            room, inward = wall(model, segment_of(event, solution, hit), hit_of(solution, hit))
            spring = inward * (_WALL_SPRING * stiffness)
            add_pull(system, hit, spring * -room)
            add_square(system, hit + 1, hit + 1, squares.outer(spring, inward))
        set_ridge(hit, simd.four(position, position, position, size), work)
    if solution.hits > 1:
        add_springs(solution, event.doubt, work)
    eliminate(0, solution.hits, work)

    steepness = single(1e-6) * item(normal, (HEAD, SHIFT_STIFFNESS)) + single(0.1)
    pull = taken = single(0)
    if item(normal, (HEAD, SHIFT_STIFFNESS)):  # else the hits' moves need not wait for this
        steepness += max(item(system, (HEAD, SHIFT_STIFFNESS)), single(0))
        shift, bound = event.anchor.shift + solution.shift, min(event.bound, _MAX_SHIFT)
        pull = item(system, (HEAD, SHIFT_PULL))
        taken = min(max(pull / steepness, single(-bound - shift)), single(bound - shift))
    put(work.pivots, (HEAD, SHIFT), single(1) / steepness)
    put(work.move, (HEAD, SHIFT), taken)
    substitute(solution.hits, taken, work)
    by_hits = item(normal, (HEAD, RISE)) - item(system, (HEAD, RISE))
    return by_hits + taken * (2 * pull - taken * steepness)


@inline
def _advance(
    model: Model, event: Event, solution: Solution, hit: int, share: float, work: Work
) -> bool:
    """Put the hit in `work.probe`, after this share of its move. Returns whether it met a wall."""
    lattice, segment = model.lattice, segment_of(event, solution, hit)
    least = max(single(0.3) * charge_of(solution, hit), single(_SMALLEST_CHARGE))
    at = hit_of(solution, hit) + simd.load(work.move, hit + 1, 4) * share
    at, room = simd.maximum(simd.four(-np.inf, -np.inf, -np.inf, least), at), 0.0
    depth = item(lattice.depth, nearest_node(lattice, segment, at))
    if not depth > 0.5 * item(lattice.step, segment):
        room, inward = wall(model, segment, at)
        if room < 0:
            at -= inward * room
    simd.store(work.probe.places, hit, at)
    return room < 0


@inline
def _fall_along_the_move(hits: int, work: Work) -> float:
    terms = simd.fill(0.0, 4)
    for down in range(1, hits + 1):
        pulls = squares.column_of(square(work.normal, down, HEAD), RESIDUAL)
        terms += simd.load(work.move, down, 4) * pulls
    return float(simd.total(terms) + work.move[HEAD, SHIFT] * work.normal[HEAD, SHIFT_PULL])


@helper
def step(model: Model, event: Event, solution: Solution, damping: Damping, work: Work) -> float:
    """Put the next parameters in `work.probe`, which has the same hits, and return the fall in χ²
    that is expected.

    A hit that the step would take through a wall is held at the wall, and slides along it.
    `work.factor` must be a copy of `work.normal`.
    """
    held = 0
    for _ in range(3):
        fall, longest = solve(model, event, solution, damping, held, work), single(0)
        for hit in range(solution.hits):
            move = simd.load(work.move, hit + 1, 4)
            longest = max(longest, sum_in_space(move * move))
        share = _LONGEST_STEP / np.sqrt(longest) if longest > _LONGEST_STEP**2 else 1.0
        work.probe.shift = solution.shift + share * item(work.move, (HEAD, SHIFT))
        before = held
        for hit in range(solution.hits):
            held |= _advance(model, event, solution, hit, share, work) << hit
        if held == before:
            break
        copy_triangle(work.normal, work.factor, solution.hits)
    if held:  # the springs' own energy is no part of χ²
        fall = _fall_along_the_move(solution.hits, work)
    return share * (2 - share) * fall
