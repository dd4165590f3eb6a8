"""Another hit in the same segment, if the data demand it."""

import numpy as np

from psatool.kernels.fit.misfit import (
    COMPONENTS,
    MAX_HITS,
    Event,
    Model,
    Work,
    misfit,
    model_error,
    place,
    position,
    row,
)
from psatool.kernels.fit.refine import (
    BEST,
    NO_RIVAL,
    SPLIT,
    TRIAL,
    Solutions,
    copy_solution,
    evaluate_solution,
    refine,
    squared_distance,
)
from psatool.kernels.fit.seeds import (
    Scan,
    of_seed,
    scan_additions,
    scan_pairs,
    seed_position,
    take_best,
)
from psatool.kernels.fit.spline import Triple
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.search.tree import UNUSED

# The fall in χ² that another hit must bring. Noise alone rarely gives the first term. The second
# is a share of what interpolation may leave. The third multiplies whatever excess stays even
# then: where the basis does not match the detector, more hits always help, but never cure.
GAIN_OVER_NOISE, GAIN_OVER_INTERPOLATION, GAIN_OVER_MISMATCH = 25.0, 0.3, 3.5
PROMISING = 0.4  # of the gain needed, which the linear estimate must show before any fit is run
SMALLEST_SHARE = 0.04  # of the segment's largest hit
LARGEST_FIRST_SHARE = 0.4
CLOSEST_MM = 2.5


@helper
def _fit_with(
    model: Model,
    event: Event,
    hit: int,
    at: Triple,
    new: Triple,
    share: float,
    solutions: Solutions,
    work: Work,
) -> None:
    """Start with `hit` at `at`, giving `share` to a hit at `new`. The best try is kept in SPLIT."""
    hits, trial = solutions.hits[BEST], solutions.parameters[TRIAL]
    copy_solution(solutions, BEST, TRIAL)
    solutions.hits[TRIAL], solutions.owners[TRIAL, hits] = hits + 1, solutions.owners[BEST, hit]
    place(trial, hit, at, trial[4 * hit + 4] - share)
    place(trial, hits, new, share)
    refine(model, event, solutions, TRIAL, NO_RIVAL, False, work)
    if solutions.chi2[TRIAL] < solutions.chi2[SPLIT]:
        copy_solution(solutions, TRIAL, SPLIT)


@inline
def _hits_are_distinct(solutions: Solutions, k: int, smallest: float) -> bool:
    split, owners = solutions.parameters[SPLIT], solutions.owners[SPLIT]
    for hit in range(solutions.hits[SPLIT]):
        if owners[hit] == k:
            if split[4 * hit + 4] < smallest:
                return False
            for other in range(hit):
                gap = squared_distance(position(split, hit), position(split, other))
                if owners[other] == k and gap < CLOSEST_MM**2:
                    return False
    return True


@helper
def try_another_hit(
    model: Model, event: Event, k: int, solutions: Solutions, work: Work, scan: Scan
) -> None:
    """Add a hit to segment `k` of BEST, or leave it. `work` describes BEST before and after."""
    segment, best = event.segments[k], solutions.parameters[BEST]
    owners = solutions.owners[BEST, : solutions.hits[BEST]]
    before = misfit(event, k, work)
    needed = GAIN_OVER_NOISE + GAIN_OVER_INTERPOLATION * model_error(model, event, k, best, owners)
    if owners.size == MAX_HITS or before < needed + COMPONENTS / 2:
        return
    largest, present = k, 0
    for hit, owner in enumerate(owners):
        present += owner == k
        if owner == k and best[4 * hit + 4] > best[4 * largest + 4]:
            largest = hit
    charge = best[4 * largest + 4]
    signal = (row(work.residuals, k) + row(work.models, k)) / charge

    # A small second hit shows best against the residual, and two of like size as a pair.
    scan_additions(model, event, k, owners, LARGEST_FIRST_SHARE * charge, work, scan)
    seed, change = take_best(model, segment, scan.beam.scores)
    if not -change > PROMISING * needed:
        return
    solutions.chi2[SPLIT] = np.inf
    new, share = seed_position(model, segment, seed), float(of_seed(scan.shares, seed))
    _fit_with(model, event, largest, position(best, largest), new, share, solutions, work)
    if present == 1 and before - (solutions.chi2[BEST] - solutions.chi2[SPLIT]) > 1.25 * COMPONENTS:
        scan_pairs(model, segment, signal, scan)
        seed, score = take_best(model, segment, scan.beam.scores)
        if score < UNUSED / 2:
            at, share = seed_position(model, segment, seed), of_seed(scan.shares, seed) * charge
            new = seed_position(model, segment, int(of_seed(scan.partners, seed)))
            _fit_with(model, event, largest, at, new, share, solutions, work)

    if solutions.chi2[BEST] - solutions.chi2[SPLIT] > needed / 2:
        refine(model, event, solutions, SPLIT, NO_RIVAL, True, work)
        excess = max(misfit(event, k, work) - (COMPONENTS - 8), 0.0)
        needed = max(needed, GAIN_OVER_NOISE + GAIN_OVER_MISMATCH * excess)
        gain = solutions.chi2[BEST] - solutions.chi2[SPLIT]
        if gain > needed and _hits_are_distinct(solutions, k, SMALLEST_SHARE * charge):
            copy_solution(solutions, SPLIT, BEST)
            return
    evaluate_solution(model, event, solutions, BEST, True, work)
