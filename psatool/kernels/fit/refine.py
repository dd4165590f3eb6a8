"""Levenberg-Marquardt on positions, charges and the shared shift, inside the segments' walls."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.eliminate import eliminate
from psatool.kernels.fit.misfit import (
    MAX_HITS,
    MAX_PARAMETERS,
    Event,
    Model,
    Work,
    evaluate,
    position,
)
from psatool.kernels.fit.spline import Triple, scalar_field
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES

BEST, TRIAL, SPLIT, PROBE = range(4)  # rows of `Solutions`
NO_RIVAL = -1

MAX_STEPS = 10
MAX_FAILURES = 4
LONGEST_STEP_MM = 4.0
MAX_DELTA = 3.0  # samples; the expansion in time is poor beyond
SHIFT_HELD = 1 << MAX_HITS
WALL_SPRING = 30  # times the hit's stiffness
SMALLEST_CHARGE = 1e-3
FIRST_DAMPING = 1e-4  # relative to the curvature in position
DAMPING_AFTER_FAILURE = 0.02
LEAST_CURVATURE = 0.02  # per mm²: keeps steps short where the signal says nothing
WALL_SLACK = 0.5  # lattice steps: the points fix a wall no better than this
SAME_MINIMUM_MM = 2.0
# A fall in χ² that is not worth another evaluation. After an exact fit one more step follows.
ROUGH_TOLERANCE, EXACT_TOLERANCE, RELATIVE_TOLERANCE = 1.5, 4.0, 3e-3


class Solutions(NamedTuple):
    parameters: Array  # (4, MAX_PARAMETERS)
    owners: Array  # (4, MAX_HITS) each hit's place in `Event.segments`
    hits: Array  # (4,) how many
    chi2: Array  # (4,)


def new_solutions() -> Solutions:
    owners = np.zeros((4, MAX_HITS), np.int64)
    return Solutions(np.zeros((4, MAX_PARAMETERS)), owners, np.zeros(4, np.int64), np.zeros(4))


@helper
def copy_solution(solutions: Solutions, source: int, target: int) -> None:
    parameters, owners = solutions.parameters, solutions.owners
    hits = solutions.hits[target] = solutions.hits[source]
    solutions.chi2[target] = solutions.chi2[source]
    for i in range(4 * hits + 1):
        parameters[target, i] = parameters[source, i]
    for hit in range(hits):
        owners[target, hit] = owners[source, hit]


@inline
def squared_distance(a: Triple, b: Triple) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@inline
def within_bound(event: Event, delta: float) -> float:
    bound = min(event.bound, MAX_DELTA)
    return min(max(delta, -bound), bound)


@helper
def evaluate_solution(
    model: Model, event: Event, solutions: Solutions, which: int, exact: bool, work: Work
) -> float:
    owners = solutions.owners[which, : solutions.hits[which]]
    return evaluate(model, event, solutions.parameters[which], owners, exact, np.inf, work)


@helper
def wall(model: Model, segment: int, at: Triple) -> tuple[float, Triple]:
    """How many mm a point is short of the farthest that a hit may go, and the way inwards."""
    depth, inward = scalar_field(model.lattice, model.lattice.depth, segment, at)
    return depth + WALL_SLACK * model.lattice.step[segment], inward


@inline
def _stiffness(normal: Array, hit: int) -> float:
    """The curvature of χ² in a hit's position."""
    x = 4 * hit + 1
    return normal[x, x] + normal[x + 1, x + 1] + normal[x + 2, x + 2]


@inline
def _damped_system(hits: int, damping: float, work: Work) -> None:
    """[JᵀJ + λ | Jᵀr] in `work.factor`. Charges are linear, and need next to no damping."""
    n, system = 4 * hits + 1, work.factor
    for a in range(n):
        for lane in range(0, n, LANES):
            simd.store(system, (a, lane), simd.load(work.normal, (a, lane), LANES))
        system[a, n] = work.gradient[a]
    for hit in range(hits):
        x = 4 * hit + 1
        for a in range(x, x + 3):
            system[a, a] += damping * _stiffness(work.normal, hit) + LEAST_CURVATURE
        system[x + 3, x + 3] *= 1 + 1e-3 * damping + 3e-6


@inline
def _hold_at_wall(model: Model, segment: int, now: Array, hit: int, n: int, work: Work) -> None:
    """Add the spring k (room + inward . move)² to the system."""
    room, inward = wall(model, segment, position(now, hit))
    x, k = 4 * hit + 1, WALL_SPRING * _stiffness(work.normal, hit)
    for a in range(3):
        work.factor[x + a, n] -= k * inward[a] * room
        for b in range(3):
            work.factor[x + a, x + b] += k * inward[a] * inward[b]


@inline
def _hold_shift(change: float, n: int, work: Work) -> None:
    """Replace the shift's equation by: move = `change`."""
    for a in range(1, n):
        work.factor[0, a] = 0.0
    work.factor[0, n] = work.factor[0, 0] * change


@inline
def _advance(now: Array, hits: int, work: Work, after: Array) -> float:
    """after = now + scale move, with no hit going further than LONGEST_STEP_MM. Returns scale."""
    n, move, longest = 4 * hits + 1, work.step, 0.0
    for a in range(n):
        move[a] = work.factor[a, n]
    for hit in range(hits):
        longest = max(longest, squared_distance(position(move, hit), (0.0, 0.0, 0.0)))
    scale = LONGEST_STEP_MM / np.sqrt(longest) if longest > LONGEST_STEP_MM**2 else 1.0
    for a in range(n):
        after[a] = now[a] + scale * move[a]
    for charge in range(4, n, 4):
        after[charge] = max(after[charge], 0.3 * now[charge], SMALLEST_CHARGE)
    return scale


@inline
def _put_back_inside(model: Model, segment: int, after: Array, hit: int) -> bool:
    """Returns whether the hit had crossed a wall."""
    room, inward = wall(model, segment, position(after, hit))
    if room < 0:
        for a in range(3):
            after[4 * hit + 1 + a] -= room * inward[a]
    return room < 0


@inline
def _step(
    model: Model,
    event: Event,
    solutions: Solutions,
    which: int,
    hits: int,
    damping: float,
    work: Work,
) -> float:
    now, after = solutions.parameters[which], solutions.parameters[PROBE]
    owners, n = solutions.owners[which], 4 * hits + 1
    held = 0  # a bit for each hit at a wall, and SHIFT_HELD
    for _ in range(3):  # solve; hold whatever has crossed a limit; solve again
        _damped_system(hits, damping, work)
        for hit in range(hits):
            if held >> hit & 1:
                _hold_at_wall(model, event.segments[owners[hit]], now, hit, n, work)
        if held & SHIFT_HELD:
            _hold_shift(np.copysign(event.bound, after[0]) - now[0], n, work)
        eliminate(work.factor, n, n + 1)
        scale = _advance(now, hits, work, after)
        crossed = SHIFT_HELD if abs(after[0]) > event.bound else 0
        for hit in range(hits):
            crossed |= _put_back_inside(model, event.segments[owners[hit]], after, hit) << hit
        if held | crossed == held:
            break
        held |= crossed
    after[0] = within_bound(event, after[0])
    fall = 0.0  # of the whole move; a share s of it brings s (2 - s) times as much
    for a in range(n):
        fall += work.step[a] * work.gradient[a]
    return scale * (2 - scale) * fall


@helper
def step(
    model: Model, event: Event, solutions: Solutions, which: int, damping: float, work: Work
) -> float:
    """Put the next parameters in PROBE, and return the fall in χ² that the linear model expects.

    A hit that the step would take through a wall is held at the wall, and slides along it.
    """
    if solutions.hits[which] == 1:  # the usual case, for which the loops unroll
        return _step(model, event, solutions, which, 1, damping, work)
    return _step(model, event, solutions, which, solutions.hits[which], damping, work)


@inline
def _cannot_beat(solutions: Solutions, rival: int, chi2: float, expected: float) -> bool:
    """Whether PROBE is heading for the rival's own minimum, or for a clearly worse one."""
    apart = 0.0
    for hit in range(solutions.hits[rival]):
        here, there = (
            position(solutions.parameters[PROBE], hit),
            position(solutions.parameters[rival], hit),
        )
        apart = max(apart, squared_distance(here, there))
    return apart < SAME_MINIMUM_MM**2 or chi2 - 3 * expected > solutions.chi2[rival] + 5


@helper
def refine(
    model: Model,
    event: Event,
    solutions: Solutions,
    which: int,
    rival: int,
    exact: bool,
    work: Work,
) -> None:
    """Minimise χ² from solution `which`, in place. After an `exact` fit `work` describes it."""
    copy_solution(solutions, which, PROBE)
    chi2 = evaluate_solution(model, event, solutions, which, exact, work)
    damping, failures, stale = FIRST_DAMPING, 0, False
    owners = solutions.owners[which, : solutions.hits[which]]
    for _ in range(MAX_STEPS):
        expected = step(model, event, solutions, which, damping, work)
        tolerance = EXACT_TOLERANCE if exact else ROUGH_TOLERANCE
        if event.segments.size == 1:  # else χ² has an arbitrary zero
            tolerance += RELATIVE_TOLERANCE * chi2
        if not expected > tolerance:
            if expected > 0 and not exact:  # small enough to take on trust
                chi2 -= expected
                copy_solution(solutions, PROBE, which)
            break
        if rival != NO_RIVAL and _cannot_beat(solutions, rival, chi2, expected):
            break
        probed = evaluate(model, event, solutions.parameters[PROBE], owners, exact, chi2, work)
        stale = not probed < chi2
        if not stale:
            damping *= 0.2 if chi2 - probed > 0.5 * expected else 1.5
            chi2 = probed
            copy_solution(solutions, PROBE, which)
            continue
        damping, failures = max(8 * damping, DAMPING_AFTER_FAILURE), failures + 1
        if failures == MAX_FAILURES:
            break
    if stale and exact:
        evaluate_solution(model, event, solutions, which, exact, work)
    solutions.chi2[which] = chi2
