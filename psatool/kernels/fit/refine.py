"""Levenberg-Marquardt, from a start to its minimum."""

import numpy as np

from psatool.kernels.fit.anchor import drop_anchor
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import copy_triangle
from psatool.kernels.fit.errors import eliminate_errors
from psatool.kernels.fit.local import evaluate_locally
from psatool.kernels.fit.misfit import equations, evaluate
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.prior import scatter_penalty
from psatool.kernels.fit.state import (
    Event,
    Solution,
    Work,
    copy_solution,
    hit_of,
    squared_distance,
)
from psatool.kernels.fit.step import step
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline

# Where `refine` gets χ²: from `evaluate_locally`, or from `evaluate`. From 0 on, `work` already
# describes the start, and has so many groups of `error_columns`.
LOCALLY, AFRESH = -2, -1
NO_GOAL = (np.inf, 0.0)
_TOLERANCE = 0.15  # in χ²: a step that promises less is not taken
_RELATIVE_TOLERANCE, _RELATIVE_TOLERANCE_LOCALLY = 0.009, 0.03
# In χ²: a trial that beats its goal by more is refined later, and till then has this share of the
# difference for a further tolerance.
_CLEAR_WIN, _WINNER_TOLERANCE = 30.0, 0.1
_BLIND_FALL = 400.0  # in χ²: a last step that promises less is left to the next anchor to check
_MOST_STEPS, _MOST_FAILURES = 10, 4
_FIRST_DAMPING = 0.0002
_LEAST_DAMPING_AFTER_FAILURE = 0.013
# Per mm², times the excess in χ². Faint hits would else run far to mend the others' misfit.
_DRAG = 0.001
# A trial is given up when so many times the expected fall would not reach its goal.
_FIRST_HOPE, _LATER_HOPE = 8.5, 5.0
_DOUBT_SCALE = 27.0  # the excess in χ² that doubles `Event.doubt`
_MOST_DOUBT = 13.0


@inline
def set_doubt(event: Event, chi2: float) -> None:
    event.doubt = min(1 + max(chi2 - COMPONENTS, 0.0) / _DOUBT_SCALE, _MOST_DOUBT)
    if event.noise < 1:
        event.doubt *= min(max(event.noise, chi2 / COMPONENTS), 1.0)


@helper
def refine(
    model: Model,
    event: Event,
    solution: Solution,
    mode: int,
    tolerance: float,
    goal: tuple[float, float],
    work: Work,
) -> bool:
    """In place. `work` then describes the solution, and `work.probe` has one more small step.

    `goal` is a χ², and the radius of a minimum at `work.known`. Returns False, as soon as it can
    tell, if that χ² will not be reached, or the first hit is heading for that minimum.
    """
    probe, errors, (to_beat, radius) = work.probe, max(mode, 0), goal
    copy_solution(solution, probe)
    chi2 = total = np.inf
    damping, failures, stale, expected = _FIRST_DAMPING, 0, False, 0.0
    relative = _RELATIVE_TOLERANCE_LOCALLY if mode == LOCALLY else _RELATIVE_TOLERANCE
    relative *= (1 + event.haste) / 2
    for turn in range(_MOST_STEPS):
        penalty = event.doubt * scatter_penalty(probe) if probe.hits > 1 else 0.0
        if mode == LOCALLY:
            probed = evaluate_locally(model, event, probe, work)
        else:
            probed = evaluate(model, event, probe, work) if turn or mode < 0 else solution.chi2
            if errors or not turn or probed + penalty < total:
                equations(model, event, probe.hits + errors, work)
                probed += eliminate_errors(probe.hits, errors, work) if errors else 0.0
        stale = turn > 0 and not probed + penalty < total
        if stale:
            damping, failures = max(8 * damping, _LEAST_DAMPING_AFTER_FAILURE), failures + 1
            copy_triangle(work.normal, work.factor, probe.hits)
        else:
            if turn:
                damping *= 0.3 if total - probed - penalty > 0.9 * expected else 2.5
            chi2, total = probed, probed + penalty
            copy_solution(probe, solution)
            copy_triangle(work.factor, work.normal, probe.hits)
        drag = _DRAG * max(chi2 - COMPONENTS, 0.0)
        expected = step(model, event, solution, (damping, drag), work)
        if squared_distance(hit_of(probe, 0), simd.load(work.known, 0, 4)) < radius * radius:
            return False
        enough = tolerance * min(event.doubt, 1.0) + relative * chi2
        if to_beat < np.inf:
            enough += _WINNER_TOLERANCE * max(to_beat - chi2 + expected - _CLEAR_WIN, 0.0)
        if not expected > enough or failures >= _MOST_FAILURES:
            break
        if chi2 - (_LATER_HOPE if turn else _FIRST_HOPE) * expected > to_beat:
            return False
    if stale and mode != LOCALLY and not errors:
        evaluate(model, event, solution, work)
    solution.chi2, solution.fall = chi2, expected
    return chi2 - expected < to_beat


@helper
def settle(model: Model, event: Event, solution: Solution, tolerance: float, work: Work) -> None:
    """Anchor at the solution, whose columns `work` holds, and refine it."""
    drop_anchor(model, event, solution, work)
    set_doubt(event, solution.chi2)
    refine(model, event, solution, 0, tolerance, NO_GOAL, work)


@helper
def settle_again(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """After `refine`."""
    if solution.fall < _BLIND_FALL:
        copy_solution(work.probe, solution)
        fill_columns(model, event, solution, work)
    settle(model, event, solution, _TOLERANCE, work)
