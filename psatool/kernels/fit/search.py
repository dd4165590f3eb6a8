"""From one minimum to better ones.

Every hit is offered other places before any is split: a hit in the wrong minimum leaves a residual
that a false one would gladly mend. Then the best split of all is taken, and the round starts anew.
Only a split that leaves next to nothing to mend need not wait for the other hits.
"""

import numpy as np

from psatool.kernels.fit.contest import CLOSE_CALL, gain_of, note_rival
from psatool.kernels.fit.errors import error_size, excusable
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.refine import AFRESH, NO_GOAL, refine, set_doubt, settle_again
from psatool.kernels.fit.state import (
    MAX_HITS,
    Event,
    Solution,
    Work,
    charge_of,
    copy_solution,
    hit_of,
    owner_of,
    squared_distance,
)
from psatool.kernels.fit.trials import MOVE_SLACK, Trials, try_hit
from psatool.kernels.runtime.jit import helper, inline

# In χ²:
_TRIAL_TOLERANCE = 1.6
_NO_EXCUSE, _NO_EXCUSE_BY_ERROR = 18.0, 4.0  # a fall that the spline's error cannot explain
_DECISIVE_GAIN = 45.0  # of a split, which also takes away this share of the excess:
_DECISIVE_SHARE = 0.95
_CREDIT = 0.5  # the share of its next step's fall that a trial is judged with
_STILL = 0.25  # mm: a hit that a change elsewhere moves less is not offered other places again
_TURNS = 15  # at most, for each hit segment and one more


@inline
def _largest_but(best: Solution, done: int) -> int:
    """Of the hits whose bits are not in `done`; -1 if there is none."""
    hit = -1
    for each in range(best.hits):
        if not done >> each & 1 and (hit < 0 or charge_of(best, each) > charge_of(best, hit)):
            hit = each
    return hit


@inline
def _hits_beside(best: Solution, hit: int) -> int:
    """In its segment, with itself."""
    count = 0
    for each in range(best.hits):
        count += owner_of(best, each) == owner_of(best, hit)
    return count


@inline
def _unmoved(before: Solution, after: Solution) -> int:
    """The bits of those hits."""
    bits = 0
    for hit in range(before.hits):
        bits |= (squared_distance(hit_of(before, hit), hit_of(after, hit)) < _STILL**2) << hit
    return bits


@helper
def _start_round(model: Model, event: Event, best: Solution, trials: Trials) -> None:
    set_doubt(event, best.chi2)
    trials.error, trials.split_gain = 0.0, -np.inf
    for hit in range(best.hits):
        trials.error += error_size(model, event, best, hit)


@inline
def _challenge(
    model: Model, event: Event, best: Solution, trial: Solution, work: Work, trials: Trials
) -> float:
    """Refine the trial in full, and let it replace `best` if it gains. Returns the gain."""
    gain, excuses = -np.inf, trial.hits > best.hits or event.count == 1
    excuses &= best.chi2 - trial.chi2 < _NO_EXCUSE + _NO_EXCUSE_BY_ERROR * trials.error
    ours = excusable(model, event, best, work) if excuses else 0.0
    trial.shift, goal = best.shift, (best.chi2 + MOVE_SLACK, 0.0)
    if refine(model, event, trial, AFRESH, _TRIAL_TOLERANCE * event.haste, goal, work):
        theirs = excusable(model, event, trial, work) if excuses else 0.0
        trial.chi2 -= _CREDIT * trial.fall
        gain = gain_of(event, trial, best, trials.error, (theirs, ours))
    if gain > 0:
        event.lead, trials.improved = event.lead + gain, True
        note_rival(event, trial, best, gain, trials.rival)
        copy_solution(trial, best)
        settle_again(model, event, best, work)
        _start_round(model, event, best, trials)
    else:
        note_rival(event, best, trial, -gain, trials.rival)
    return gain


@inline
def _split_is_decisive(best: Solution, trials: Trials) -> bool:
    fall, excess = best.chi2 - trials.split.chi2, best.chi2 - COMPONENTS
    return trials.split_gain > _DECISIVE_GAIN and fall > _DECISIVE_SHARE * excess


@helper
def improve(
    model: Model, event: Event, best: Solution, most: int, work: Work, trials: Trials
) -> None:
    """With up to `most` hits in a segment. `work` describes `best` before and after."""
    tried = placed = 0  # bits of the hits that have had all their trials, and their moves
    event.lead, trials.improved = np.inf, False
    _start_round(model, event, best, trials)
    for _ in range(_TURNS * (event.count + 1) << event.thorough):
        hit = -1 if _split_is_decisive(best, trials) else _largest_but(best, tried)
        trials.move_gain = -np.inf
        if hit >= 0:
            moves, splits = (
                not placed >> hit & 1,
                _hits_beside(best, hit) < most and best.hits < MAX_HITS,
            )
            tried |= try_hit(model, event, best, hit, moves, splits, work, trials) << hit
            placed |= 1 << hit
            if not trials.move_gain > -CLOSE_CALL:
                continue
        elif not trials.split_gain > -CLOSE_CALL:
            return
        copy_solution(best, trials.trial)
        gain = _challenge(
            model, event, best, trials.move if hit >= 0 else trials.split, work, trials
        )
        if gain > 0:
            tried, placed = 0, 0 if event.thorough else placed & _unmoved(trials.trial, best)
            if hit >= 0:
                placed |= 1 << hit
        else:
            trials.split_gain = trials.split_gain if hit >= 0 else -np.inf
            refine(model, event, best, AFRESH, np.inf, NO_GOAL, work)
