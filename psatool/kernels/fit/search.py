"""Search from the first minimum for better ones, by moving hits and by splitting them.

Every hit tries other positions before any is split, since a hit in the wrong minimum leaves a
residual that a false hit would absorb. Then the best split of all is taken, and a new round starts.
Only a split that explains nearly the whole residual is taken at once.
"""

import numpy as np

from psatool.kernels.fit.errors import chi2_from_errors, error_size
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.model_selection import CLOSE_CALL, gain_of, note_runner_up
from psatool.kernels.fit.refine import AFRESH, NO_GOAL, refine, relinearise, set_chi2_scale
from psatool.kernels.fit.state import (
    MAX_HITS,
    Event,
    Solution,
    Work,
    charge_of,
    copy_solution,
    hit_of,
    rank_of,
    squared_distance,
)
from psatool.kernels.fit.trials import MOVE_SLACK, Trials, try_hit
from psatool.kernels.runtime.jit import helper, inline

_TRIAL_TOLERANCE = 1.6  # χ²: enough to choose; the winner is refined again
# The spline's error cannot explain a fall in χ² beyond this, so it is not fitted for such a trial.
_CLEAR_FALL = 18.0  # χ²
_CLEAR_FALL_BY_ERROR = 4.0  # added per unit of `error_size`
# No move could compete with a split that passes both of these, so it need not wait.
_DECISIVE_GAIN = 45.0  # -2 ln p
_DECISIVE_SHARE = 0.95  # share of the excess χ² that it removes
_CREDIT = 0.5  # share of the next step's fall credited to a trial, since it was stopped early
_STILL = 0.25  # mm: a hit that another's change moves less would only repeat its own trials
_MOST_ITERATIONS = 15  # times (hit segments + 1): bounds the time for one event


@inline
def _largest_but(best: Solution, done: int) -> int:
    """Return the hit of largest charge whose bit is not set in `done`, or -1."""
    hit = -1
    for other in range(best.hits):
        if not done >> other & 1 and (hit < 0 or charge_of(best, other) > charge_of(best, hit)):
            hit = other
    return hit


@inline
def _hits_in_segment(best: Solution, hit: int) -> int:
    """Count the hits in this hit's segment, itself included."""
    count = 0
    for other in range(best.hits):
        count += rank_of(best, other) == rank_of(best, hit)
    return count


@inline
def _unmoved(before: Solution, after: Solution) -> int:
    """Return a bit mask of the hits that have stayed within _STILL."""
    bits = 0
    for hit in range(before.hits):
        bits |= (squared_distance(hit_of(before, hit), hit_of(after, hit)) < _STILL**2) << hit
    return bits


@helper
def _start_round(model: Model, event: Event, best: Solution, trials: Trials) -> None:
    set_chi2_scale(event, best.chi2)
    trials.error, trials.split_gain = 0.0, -np.inf
    for hit in range(best.hits):
        trials.error += error_size(model, event, best, hit)


@inline
def _accept_if_better(
    model: Model, event: Event, best: Solution, trial: Solution, work: Work, trials: Trials
) -> float:
    """Refine `trial` in full, and let it replace `best` if its gain is positive. Returns the gain,
    in -2 ln p."""
    gain, fits_errors = -np.inf, trial.hits > best.hits or event.count == 1
    fits_errors &= best.chi2 - trial.chi2 < _CLEAR_FALL + _CLEAR_FALL_BY_ERROR * trials.error
    of_best = chi2_from_errors(model, event, best, work) if fits_errors else 0.0
    trial.shift, goal = best.shift, (best.chi2 + MOVE_SLACK, 0.0)
    if refine(model, event, trial, AFRESH, _TRIAL_TOLERANCE * event.tolerance_factor, goal, work):
        of_trial = chi2_from_errors(model, event, trial, work) if fits_errors else 0.0
        trial.chi2 -= _CREDIT * trial.fall
        gain = gain_of(event, trial, best, trials.error, (of_trial, of_best))
    if gain > 0:
        event.lead, trials.improved = event.lead + gain, True
        note_runner_up(event, trial, best, gain, trials.runner_up)
        copy_solution(trial, best)
        relinearise(model, event, best, work)
        _start_round(model, event, best, trials)
    else:
        note_runner_up(event, best, trial, -gain, trials.runner_up)
    return gain


@inline
def _split_is_decisive(best: Solution, trials: Trials) -> bool:
    fall, excess = best.chi2 - trials.split.chi2, best.chi2 - COMPONENTS
    return trials.split_gain > _DECISIVE_GAIN and fall > _DECISIVE_SHARE * excess


@helper
def improve(
    model: Model, event: Event, best: Solution, hits_per_segment: int, work: Work, trials: Trials
) -> None:
    """Replace `best` by the most probable solution found, and set `event.lead` and
    `trials.runner_up`. `work` describes `best` before and after."""
    tried = placed = 0  # bit masks: hits that have had all their trials, and all their moves
    event.lead, trials.improved = np.inf, False
    _start_round(model, event, best, trials)
    for _ in range(_MOST_ITERATIONS * (event.count + 1) << event.full_search):
        hit = -1 if _split_is_decisive(best, trials) else _largest_but(best, tried)
        trials.move_gain = -np.inf
        if hit >= 0:
            moves = not placed >> hit & 1
            splits = _hits_in_segment(best, hit) < hits_per_segment and best.hits < MAX_HITS
            tried |= try_hit(model, event, best, hit, moves, splits, work, trials) << hit
            placed |= 1 << hit
            if not trials.move_gain > -CLOSE_CALL:
                continue
        elif not trials.split_gain > -CLOSE_CALL:
            return
        copy_solution(best, trials.trial)
        gain = _accept_if_better(
            model, event, best, trials.move if hit >= 0 else trials.split, work, trials
        )
        if gain > 0:
            tried, placed = 0, 0 if event.full_search else placed & _unmoved(trials.trial, best)
            if hit >= 0:
                placed |= 1 << hit
        else:
            trials.split_gain = trials.split_gain if hit >= 0 else -np.inf
            refine(model, event, best, AFRESH, np.inf, NO_GOAL, work)
