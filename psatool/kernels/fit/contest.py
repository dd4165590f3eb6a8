"""Which of two solutions is the more probable.

χ² alone would believe in any hit that mends an error of the basis. So the noise is taken to be
unknown: it grows with the error that the spline is expected to make, and with what a fit leaves.
A fall in χ² then counts by its logarithm, as in Student's distribution.
"""

import numpy as np

from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.prior import scatter_penalty
from psatool.kernels.fit.state import (
    Event,
    Solution,
    charge_of,
    copy_solution,
    hit_of,
    owner_of,
    squared_distance,
)
from psatool.kernels.runtime.jit import helper, inline

CLOSE_CALL = 3.0  # a trial that loses by less is refined in full before it is judged
_NOISE_ALONE = 38.0  # the χ² up to which the noise is as measured
# How fast its variance grows with the expected error, and with the excess in χ², each over
# COMPONENTS. The error is partly along the signal's own derivatives, where it leaves no residual.
_BY_ERROR = 0.15
_ERROR_POWER = 0.7
_BY_EXCESS = 0.5
_BY_EXCESS_IF_WARY = 3.0  # against a split, where the excess is more likely the basis's
_MOVE_PRIOR = 1.7  # a factor on `scatter_penalty`, between solutions with equally many hits
# In χ², for four more parameters and the choice among their minima; and for an event's second hit.
_HIT_COST = 11.0
_SECOND_HIT_COST = 18.0
_SEPARABLE = 1.0  # mm
_LEAST_SHARE = 0.005
_DIFFERENT = 0.7  # mm, in `_distance`, from which two solutions are rivals


@inline
def _distance(a: Solution, b: Solution) -> float:
    """The mean, by charge, from the hits of `a` to the nearest of `b` in their segments."""
    summed = 0.0
    for hit in range(a.hits):
        least = np.inf
        for other in range(b.hits):
            if owner_of(a, hit) == owner_of(b, other):
                least = min(least, squared_distance(hit_of(a, hit), hit_of(b, other)))
        summed += np.sqrt(least) * charge_of(a, hit)
    return summed


@inline
def _hits_are_separable(solution: Solution) -> bool:
    for hit in range(solution.hits):
        for other in range(hit):
            if owner_of(solution, hit) == owner_of(solution, other):
                a, b = charge_of(solution, hit), charge_of(solution, other)
                gap = squared_distance(hit_of(solution, hit), hit_of(solution, other))
                if min(a, b) < _LEAST_SHARE * (a + b) or gap < _SEPARABLE**2:
                    return False
    return True


@helper
def gain_of(
    event: Event, trial: Solution, best: Solution, error: float, excuses: tuple[float, float]
) -> float:
    """By how much `trial` is the more probable, in -2 ln p.

    `error` is the `error_size` of `best`, and `excuses` are what is `excusable` of each one's χ².
    """
    splits, theirs, ours = trial.hits > best.hits, trial.chi2 - excuses[0], best.chi2 - excuses[1]
    variance = 1 + _BY_ERROR * (error / COMPONENTS) ** _ERROR_POWER
    growth = (_BY_EXCESS_IF_WARY if splits and event.wary else _BY_EXCESS) / COMPONENTS
    before = variance + growth * max(ours - _NOISE_ALONE, 0.0)
    after = variance + growth * max(theirs - _NOISE_ALONE, 0.0)
    gain = (min(ours, _NOISE_ALONE) - min(theirs, _NOISE_ALONE)) / variance
    gain += np.log(before / after) / growth
    prior = 1.0 if splits else _MOVE_PRIOR * min(event.doubt, 1.0)
    gain -= prior * (scatter_penalty(trial) - scatter_penalty(best))
    gain -= (_HIT_COST if best.hits > 1 else _SECOND_HIT_COST) * splits
    return gain if _hits_are_separable(trial) else min(gain, 0.0)


@helper
def note_rival(
    event: Event, winner: Solution, loser: Solution, lead: float, rival: Solution
) -> None:
    """Keep the loser if it is the closest runner-up so far, unless the two are much the same."""
    if lead < event.lead and max(_distance(winner, loser), _distance(loser, winner)) > _DIFFERENT:
        event.lead = lead
        copy_solution(loser, rival)
