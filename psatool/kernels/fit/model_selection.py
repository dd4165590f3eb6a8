"""Model selection: which of two solutions is the more probable.

χ² alone would accept any extra hit that absorbs an error of the basis. The noise variance is
therefore taken as unknown: it grows with the spline's expected error, and with the fit's excess χ².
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
    rank_of,
    squared_distance,
)
from psatool.kernels.runtime.jit import helper, inline

CLOSE_CALL = 3.0  # -2 ln p: a local trial that loses by less may still win once refined in full
_NOISE_ALONE = 38.0  # χ² up to which the measured noise explains the residual
# Growth of the relative noise variance with a χ² per component:
_BY_ERROR = 0.15  # the spline's expected one; small, as most of that error only moves the hit
_ERROR_POWER = 0.7  # exponent on that χ²; below 1, so that large hits can still be split
_BY_EXCESS = 0.5  # the fit's excess over _NOISE_ALONE
_BY_EXCESS_IF_CONSERVATIVE = 3.0  # the same against a split, if the basis is the likelier cause
_MOVE_PRIOR = 1.7  # factor on `scatter_penalty` between solutions with equally many hits
_HIT_COST = 11.0  # -2 ln p: pays for four more parameters, and the choice among their minima
_SECOND_HIT_COST = 18.0  # -2 ln p: higher, so that single-interaction events are rarely split
_SEPARABLE = 1.0  # mm: closer hits give the signal of one
_LEAST_SHARE = 0.005  # of a pair's charge: a smaller hit is lost in the basis's error
_DIFFERENT = 0.7  # mm of `_distance`: closer solutions are the same minimum


@inline
def _distance(a: Solution, b: Solution) -> float:
    """Charge-weighted mean distance from each hit of `a` to the nearest of `b` in its segment."""
    summed = 0.0
    for hit in range(a.hits):
        least = np.inf
        for other in range(b.hits):
            if rank_of(a, hit) == rank_of(b, other):
                least = min(least, squared_distance(hit_of(a, hit), hit_of(b, other)))
        summed += np.sqrt(least) * charge_of(a, hit)
    return summed


@inline
def _hits_are_separable(solution: Solution) -> bool:
    for hit in range(solution.hits):
        for other in range(hit):
            if rank_of(solution, hit) == rank_of(solution, other):
                a, b = charge_of(solution, hit), charge_of(solution, other)
                gap = squared_distance(hit_of(solution, hit), hit_of(solution, other))
                if min(a, b) < _LEAST_SHARE * (a + b) or gap < _SEPARABLE**2:
                    return False
    return True


@helper
def gain_of(
    event: Event, trial: Solution, best: Solution, error: float, allowances: tuple[float, float]
) -> float:
    """Return by how much `trial` is more probable than `best`, in -2 ln p.

    `error` is the summed `error_size` of `best`. `allowances` are the `chi2_from_errors` of `trial`
    and of `best`, which are not held against them.
    """
    splits = trial.hits > best.hits
    trial_chi2, best_chi2 = trial.chi2 - allowances[0], best.chi2 - allowances[1]
    variance = 1 + _BY_ERROR * (error / COMPONENTS) ** _ERROR_POWER
    by_excess = _BY_EXCESS_IF_CONSERVATIVE if splits and event.conservative else _BY_EXCESS
    growth = by_excess / COMPONENTS
    before = variance + growth * max(best_chi2 - _NOISE_ALONE, 0.0)
    after = variance + growth * max(trial_chi2 - _NOISE_ALONE, 0.0)
    gain = (min(best_chi2, _NOISE_ALONE) - min(trial_chi2, _NOISE_ALONE)) / variance
    gain += np.log(before / after) / growth
    prior = 1.0 if splits else _MOVE_PRIOR * min(event.chi2_scale, 1.0)
    gain -= prior * (scatter_penalty(trial) - scatter_penalty(best))
    gain -= (_HIT_COST if best.hits > 1 else _SECOND_HIT_COST) * splits
    return gain if _hits_are_separable(trial) else min(gain, 0.0)


@helper
def note_runner_up(
    event: Event, winner: Solution, loser: Solution, lead: float, runner_up: Solution
) -> None:
    """Keep `loser` as the runner-up if it is the closest so far, and differs from `winner`."""
    if lead < event.lead and max(_distance(winner, loser), _distance(loser, winner)) > _DIFFERENT:
        event.lead = lead
        copy_solution(loser, runner_up)
