"""One hit in each hit segment: a first guess from the seeds, and restarts from other seeds."""

from psatool.core.arrays import Array
from psatool.kernels.fit.misfit import COMPONENTS, Event, Model, Work, misfit, place, position, row
from psatool.kernels.fit.refine import (
    BEST,
    TRIAL,
    Solutions,
    copy_solution,
    evaluate_solution,
    refine,
    squared_distance,
)
from psatool.kernels.fit.seeds import Scan, of_seed, scan_singles, seed_position, take_best
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.project import combine

APART_MM = 4.5  # a seed nearer than this to a solution or to the last start leads nowhere new
# (restarts, seeds looked at, highest score) while the fit is good, and while it is poor
_THRIFTY, _THOROUGH = (2, 8, 2.0), (6, 24, 8.0)
_POOR_CHI2 = 1.3 * COMPONENTS


@helper
def _alone(model: Model, event: Event, k: int, models: Array) -> Vector:
    """Segment `k`'s coordinates, less the signals of the other segments."""
    signal = row(event.coordinates, k)
    for other in range(event.segments.size):
        if other != k:
            overlap = model.space.overlaps[event.segments[other], event.segments[k]]
            signal -= combine(overlap, models[other], signal)
    return signal


@inline
def _seed_signal(model: Model, segment: int, seed: int, delta: float, out: Array) -> Vector:
    points = model.seeds.points[model.seeds.leaves[segment, 0] + seed // LANES]
    for j in range(COMPONENTS):
        out[j] = points[j, seed % LANES]
    return row(out, 0) + combine(model.space.derivatives[segment, 0], out, row(out, 0)) * delta


@helper
def first_guess(
    model: Model, event: Event, charges: Array, solutions: Solutions, work: Work, scan: Scan
) -> None:
    """Put the best seed of each segment in BEST, and anchor χ² there."""
    segments, several = event.segments, event.segments.size > 1
    for k in range(segments.size):
        simd.store(work.models, k, row(model.typical, segments[k]) * charges[k])
    solutions.hits[BEST] = segments.size
    for _ in range(2 if several else 1):
        for k, segment in enumerate(segments):
            signal = _alone(model, event, k, work.models)
            seed = scan_singles(model, event, k, signal, charges[k], scan.beam)
            delta = of_seed(scan.beam.deltas, seed)
            place(solutions.parameters[BEST], k, seed_position(model, segment, seed), charges[k])
            solutions.owners[BEST, k] = k
            if k == 0:
                solutions.parameters[BEST, 0] = delta
            if several:
                signal = _seed_signal(model, segment, seed, delta, work.models[k]) * charges[k]
            simd.store(work.models, k, signal)
    for k in range(segments.size):
        simd.store(event.anchor, k, row(work.models, k))
        residual = _alone(model, event, k, work.models) - row(work.models, k)
        simd.store(event.anchor_residual, k, residual)


@helper
def try_other_starts(
    model: Model, event: Event, solutions: Solutions, work: Work, scan: Scan
) -> None:
    """χ² often has a second minimum, mirrored in radius or across the segment. Look for it.

    `scan` is as `first_guess` left it, and `work` is of BEST or a point near it.
    """
    best, several, tried = solutions.parameters[BEST], event.segments.size > 1, 0
    for k, segment in enumerate(event.segments):
        if several:  # the others are known better now, so scan again
            if tried:
                evaluate_solution(model, event, solutions, BEST, False, work)
                tried = 0
            if misfit(event, k, work) < _POOR_CHI2:
                continue
            signal = row(work.residuals, k) + row(work.models, k)
            seed = scan_singles(model, event, k, signal, best[4 * k + 4], scan.beam)
            scan.beam.scores[seed // LANES, seed % LANES] = 0
        last, tried, seen = position(best, k), 0, 0
        while True:
            poor = not several and solutions.chi2[BEST] > _POOR_CHI2
            restarts, looks, highest = _THOROUGH if poor else _THRIFTY
            if tried >= restarts or seen >= looks:
                break
            seed, score = take_best(model, segment, scan.beam.scores)
            if not score < highest:
                break
            at, seen = seed_position(model, segment, seed), seen + 1
            if (
                min(squared_distance(at, position(best, k)), squared_distance(at, last))
                < APART_MM**2
            ):
                continue
            tried, last = tried + 1, at
            copy_solution(solutions, BEST, TRIAL)
            place(solutions.parameters[TRIAL], k, at, best[4 * k + 4])
            if not several:
                solutions.parameters[TRIAL, 0] = of_seed(scan.beam.deltas, seed)
            refine(model, event, solutions, TRIAL, BEST, False, work)
            if solutions.chi2[TRIAL] < solutions.chi2[BEST]:
                copy_solution(solutions, TRIAL, BEST)
