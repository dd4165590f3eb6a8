"""Levenberg-Marquardt minimisation of one solution."""

import numpy as np

from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import copy_triangle
from psatool.kernels.fit.errors import eliminate_errors
from psatool.kernels.fit.linearise import linearise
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

LOCALLY, AFRESH = -2, -1  # modes of `refine`
NO_GOAL = (np.inf, 0.0)
_TOLERANCE = 0.15  # χ²: a step that promises less moves a hit by a fraction of its σ
_RELATIVE_TOLERANCE = 0.009  # share of χ² added to the tolerance: a poor fit needs less precision
_RELATIVE_TOLERANCE_LOCALLY = 0.03  # the same for local trials, which are approximate anyway
_CLEAR_WIN = 30.0  # χ²: a trial that beats its goal by more will be refined again, so may stop
_WINNER_TOLERANCE = 0.1  # share of its further margin that is added to the tolerance
_UNCHECKED_FALL = 400.0  # χ²: a last step that promises less is checked by the next linearisation
_MOST_STEPS = 10  # bounds the time for one solution
_MOST_FAILURES = 4  # rejected steps, likewise
_FIRST_DAMPING = 0.0002  # share of the curvature: plain Gauss-Newton steps mostly succeed
_LEAST_DAMPING_AFTER_FAILURE = 0.013  # share of the curvature: less would repeat the failed step
# Marquardt's factors on the damping, after a step that fails, falls short, or goes as expected.
_AFTER_FAILURE = 8
_AFTER_POOR_STEP = 2.5
_AFTER_GOOD_STEP = 0.3
_GOOD_STEP = 0.9  # share of the expected fall that shows the linear model to hold
_MISFIT_DAMPING = 0.001  # per mm² and excess χ²: stops faint hits from chasing the others' misfit
# A trial is abandoned if this many times its expected fall would not reach its goal.
_FIRST_FALL_FACTOR = 8.5  # at the seed, where the expectation is least reliable
_LATER_FALL_FACTOR = 5.0
_EXCESS_PER_CHI2_SCALE = 27.0  # excess χ² that adds 1 to `Event.chi2_scale`
_MOST_CHI2_SCALE = 13.0  # keeps the priors from overruling the signals of a poor fit


@inline
def set_chi2_scale(event: Event, chi2: float) -> None:
    """Set `event.chi2_scale`, which weights the priors, from the best χ² so far."""
    excess = max(chi2 - COMPONENTS, 0.0)
    event.chi2_scale = min(1 + excess / _EXCESS_PER_CHI2_SCALE, _MOST_CHI2_SCALE)
    if event.noise < 1:
        event.chi2_scale *= min(max(event.noise, chi2 / COMPONENTS), 1.0)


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
    """Minimise `solution` in place. `work` then describes it, with the next step in its proposal.

    `mode` is LOCALLY for a local trial, or AFRESH for a full fit from a new start. A `mode` of 0 or
    more says that `work` already describes the start, with that many groups of `error_columns`.

    `goal` is a χ² to beat, and a radius in mm around `work.replaced`. Returns False as soon as that
    χ² is out of reach, or the first hit heads into that radius, where the minimum is already known.
    """
    proposal, errors, (to_beat, radius) = work.proposal, max(mode, 0), goal
    copy_solution(solution, proposal)
    chi2 = total = np.inf
    damping, failures, rejected, expected = _FIRST_DAMPING, 0, False, 0.0
    relative = _RELATIVE_TOLERANCE_LOCALLY if mode == LOCALLY else _RELATIVE_TOLERANCE
    relative *= (1 + event.tolerance_factor) / 2
    for iteration in range(_MOST_STEPS):
        penalty = event.chi2_scale * scatter_penalty(proposal) if proposal.hits > 1 else 0.0
        if mode == LOCALLY:
            new_chi2 = evaluate_locally(model, event, proposal, work)
        else:
            new_chi2 = (
                evaluate(model, event, proposal, work) if iteration or mode < 0 else solution.chi2
            )
            if errors or not iteration or new_chi2 + penalty < total:
                equations(model, event, proposal.hits + errors, work)
                new_chi2 += eliminate_errors(proposal.hits, errors, work) if errors else 0.0
        rejected = iteration > 0 and not new_chi2 + penalty < total
        if rejected:
            damping = max(_AFTER_FAILURE * damping, _LEAST_DAMPING_AFTER_FAILURE)
            failures += 1
            copy_triangle(work.normal, work.factor, proposal.hits)
        else:
            if iteration:
                as_expected = total - new_chi2 - penalty > _GOOD_STEP * expected
                damping *= _AFTER_GOOD_STEP if as_expected else _AFTER_POOR_STEP
            chi2, total = new_chi2, new_chi2 + penalty
            copy_solution(proposal, solution)
            copy_triangle(work.factor, work.normal, proposal.hits)
        misfit_damping = _MISFIT_DAMPING * max(chi2 - COMPONENTS, 0.0)
        expected = step(model, event, solution, (damping, misfit_damping), work)
        if squared_distance(hit_of(proposal, 0), simd.load(work.replaced, 0, 4)) < radius * radius:
            return False
        enough = tolerance * min(event.chi2_scale, 1.0) + relative * chi2
        if to_beat < np.inf:
            enough += _WINNER_TOLERANCE * max(to_beat - chi2 + expected - _CLEAR_WIN, 0.0)
        if not expected > enough or failures >= _MOST_FAILURES:
            break
        if chi2 - (_LATER_FALL_FACTOR if iteration else _FIRST_FALL_FACTOR) * expected > to_beat:
            return False
    if rejected and mode != LOCALLY and not errors:
        evaluate(model, event, solution, work)
    solution.chi2, solution.fall = chi2, expected
    return chi2 - expected < to_beat


@helper
def linearise_and_refine(
    model: Model, event: Event, solution: Solution, tolerance: float, work: Work
) -> None:
    """Linearise at `solution`, whose columns `work` must hold, and minimise from there."""
    linearise(model, event, solution, work)
    set_chi2_scale(event, solution.chi2)
    refine(model, event, solution, 0, tolerance, NO_GOAL, work)


@helper
def relinearise(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """Take the last step that `refine` proposed, linearise there, and minimise again."""
    if solution.fall < _UNCHECKED_FALL:
        copy_solution(work.proposal, solution)
        fill_columns(model, event, solution, work)
    linearise_and_refine(model, event, solution, _TOLERANCE, work)
