"""One damped Gauss-Newton step on positions, charges and the shift, inside the segments' walls."""

import numpy as np

from psatool.kernels.fit.eliminate import copy_triangle, eliminate, substitute
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.prior import add_springs
from psatool.kernels.fit.spline import Triple, nearest_node, scalar_field
from psatool.kernels.fit.state import (
    CHARGE,
    FIRST_HIT,
    RESIDUAL,
    SHIFT,
    Event,
    Solution,
    Work,
    charge_of,
    first_row,
    owner_of,
    place,
    position,
    segment_of,
    shift_of,
)
from psatool.kernels.runtime.access import add, item, put
from psatool.kernels.runtime.jit import helper, inline

WALL_SLACK = 0.5  # lattice steps: the points fix a wall no better than this
_WALL_SPRING = 30  # times the hit's stiffness
_MAX_SHIFT = 3.0  # samples; the series in time is poor beyond
_LONGEST_STEP = 5.0  # mm
_SMALLEST_CHARGE = 1e-3
# 1 / σ² of what is known beforehand: of a position in mm, and of a charge relative to itself.
_POSITION_PRIOR = 0.02
_CHARGE_PRIOR = 2.0


@helper
def wall(model: Model, segment: int, at: Triple) -> tuple[float, Triple]:
    """How many mm a point is short of the farthest that a hit may go, and the way inwards."""
    depth, inward = scalar_field(model.lattice, model.lattice.depth, segment, at)
    return depth + WALL_SLACK * item(model.lattice.step, segment), inward


@inline
def _tie_to_wall(model: Model, segment: int, at: Triple, x: int, spring: float, work: Work) -> None:
    room, inward = wall(model, segment, at)
    for a in range(3):
        add(work.factor, (x + a, RESIDUAL), -spring * inward[a] * room)
        for b in range(a + 1):
            add(work.factor, (x + a, x + b), spring * inward[a] * inward[b])


@helper
def solve(
    model: Model, event: Event, solution: Solution, damping: float, held: int, work: Work
) -> float:
    """For `work.move`, and return the fall in χ² that it should bring. Hits whose bits are in
    `held` are tied to their walls. `work.factor` must be a copy of `work.normal`."""
    normal, system, pivots, stop = work.normal, work.factor, work.pivots, first_row(solution.hits)
    for hit in range(solution.hits):
        x, charge = first_row(hit), charge_of(solution, hit)
        stiffness = (
            item(system, (x, x)) + item(system, (x + 1, x + 1)) + item(system, (x + 2, x + 2))
        )
        for a in range(x, x + 3):
            put(pivots, a, damping * stiffness + _POSITION_PRIOR * event.doubt)
        # The charge is linear, and needs next to no damping.
        own = item(system, (x + CHARGE, x + CHARGE)) * (1e-3 * damping + 3e-6)
        put(pivots, x + CHARGE, own + _CHARGE_PRIOR * event.doubt / (charge * charge))
        if held >> hit & 1:
            segment, at = segment_of(event, solution, hit), position(solution, hit)
            _tie_to_wall(model, segment, at, x, _WALL_SPRING * stiffness, work)
    if solution.hits > 1:
        add_springs(solution, event.doubt, work)
    eliminate(FIRST_HIT, stop, work)

    steepness = max(item(system, (SHIFT, SHIFT)), 0.0) + 1e-6 * item(normal, (SHIFT, SHIFT)) + 0.1
    shift, bound = event.anchor.shift + shift_of(solution), min(event.bound, _MAX_SHIFT)
    pull = item(system, (SHIFT, RESIDUAL))
    taken = min(max(shift + pull / steepness, -bound), bound) - shift
    put(pivots, SHIFT, 1 / steepness)
    put(work.move, SHIFT, taken)
    substitute(stop, work)
    by_hits = item(normal, (RESIDUAL, RESIDUAL)) - item(system, (RESIDUAL, RESIDUAL))
    return by_hits + taken * (2 * pull - taken * steepness)


@inline
def _advance(
    model: Model, event: Event, solution: Solution, hit: int, share: float, work: Work
) -> bool:
    """Put the hit in `work.probe`, after this share of its move. Returns whether it met a wall."""
    lattice, segment, move, a = (
        model.lattice,
        segment_of(event, solution, hit),
        work.move,
        first_row(hit),
    )
    (x, y, z), charge = position(solution, hit), charge_of(solution, hit)
    at = x + share * item(move, a), y + share * item(move, a + 1), z + share * item(move, a + 2)
    charge = max(charge + share * item(move, a + CHARGE), 0.3 * charge, _SMALLEST_CHARGE)
    room = 0.0
    if not item(lattice.depth, nearest_node(lattice, segment, at)) > 0.5 * item(
        lattice.step, segment
    ):
        room, (x, y, z) = wall(model, segment, at)
        if room < 0:
            at = at[0] - room * x, at[1] - room * y, at[2] - room * z
    place(work.probe, hit, owner_of(solution, hit), at, charge)
    return room < 0


@helper
def step(model: Model, event: Event, solution: Solution, damping: float, work: Work) -> float:
    """Put the next parameters in `work.probe`, and return the fall in χ² that is expected.

    A hit that the step would take through a wall is held at the wall, and slides along it.
    `work.factor` must be a copy of `work.normal`.
    """
    move, held, stop = work.move, 0, first_row(solution.hits)
    for _ in range(3):
        fall, longest = solve(model, event, solution, damping, held, work), 0.0
        for x in range(FIRST_HIT, stop, 4):
            longest = max(
                longest, item(move, x) ** 2 + item(move, x + 1) ** 2 + item(move, x + 2) ** 2
            )
        share = _LONGEST_STEP / np.sqrt(longest) if longest > _LONGEST_STEP**2 else 1.0
        put(work.probe.parameters, SHIFT, shift_of(solution) + share * item(move, SHIFT))
        before = held
        for hit in range(solution.hits):
            held |= _advance(model, event, solution, hit, share, work) << hit
        if held == before:
            break
        copy_triangle(work.normal, work.factor, stop)
    if held:  # the springs' own energy is no part of χ²
        fall = 0.0
        for a in range(SHIFT, stop):
            fall += item(move, a) * item(work.normal, (a, RESIDUAL))
    return share * (2 - share) * fall
