"""Try other positions for one hit (moves), and second hits beside it (splits), from the best
seeds."""

import numpy as np

from psatool.kernels.fit.local import prepare_local
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.model_selection import CLOSE_CALL, gain_of, note_runner_up
from psatool.kernels.fit.refine import LOCALLY, refine
from psatool.kernels.fit.scan import SCAN, reuse_first_scores, scan_seeds
from psatool.kernels.fit.seeds import exclude_seeds_near, nodes_of, seed_position
from psatool.kernels.fit.squares import Four
from psatool.kernels.fit.state import (
    SOLUTION,
    WORK,
    Event,
    Solution,
    Work,
    charge_of,
    copy_solution,
    hit_of,
    place,
    rank_of,
    row,
    segment_of,
    with_charge,
)
from psatool.kernels.fit.step import boundary
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.search.tree import best_lane

# Trials take most of the fit's time, so they are spent where they are likely to win. A segment's
# misfit is its χ² minus a share of `error_size`; noise alone gives up to about COMPONENTS.
_ERROR_SHARE = 0.03  # that share
_MOVE_FROM = 54.0  # misfit from which moves are tried
_MOVE_SINGLE_FROM = 47.0  # the same in a single-interaction event, whose trials are cheap
_SPLIT_FROM = 61.0  # misfit from which splits are tried
_SPLIT_AGAIN_FROM = 84.0  # the same for a hit that has not moved since its last trials
_TRY_HARDER_FROM = 62.0  # misfit from which one more seed is tried
_ERROR_SHARE_FOR_HARDER = 0.4  # replaces _ERROR_SHARE in that misfit
_MISFIT_PER_EXTRA_TRY = 12  # χ²: the full search lowers the thresholds by this for each extra try
_FAINT = 20_000.0  # (charge / noise)² below which a wrong position hardly shows in the misfit
_MOVE_TRIES = 3  # seeds
_SPLIT_TRIES = 2  # seeds
_MINOR = 0.25  # share of the event's charge: a smaller hit gets a try less, and two below half
_LEAST_SPLIT = 0.05  # least share of the event's charge in a hit to split; and of that, in a part

# A seed is tried if its score in `Scan.moves` is below a limit, which has no unit.
_MOVE_LIMIT = 0.6
_MOVE_LIMIT_ONCE_IMPROVED = 0.1  # lower, since a second wrong minimum is less likely
_MOVE_LIMIT_UNSCANNED = 1.45  # higher, for the rougher scores of `reuse_first_scores`
_MOVE_LIMIT_BY_EXCESS = 0.6  # added per relative excess of χ², a sign of a wrong minimum
_MOST_EXCESS = 1.5  # a larger relative excess is more likely a missing hit
_MOVE_LIMIT_BY_HIT = 0.17  # subtracted for each other hit, up to three, as trials get dearer
_STRICTER_MOVE = 0.9  # subtracted after each try
# A seed is tried as a second hit if it promises a large enough fall in χ².
_SPLIT_LIMIT = 6.0  # χ²: noise alone promises about this much at some seed
_SPLIT_LIMIT_BY_CHI2 = 0.13  # share of χ² added, since a poor fit needs more evidence
_STRICTER_SPLIT = 2.0  # factor after each try

# Seeds this close to the hit, or to a seed already tried, would lead to the same minimum.
_HIT_BASIN = 3.5  # mm
_TRIED_BASIN = 6.0  # mm
_TRIED_BASIN_OF_SPLIT = 9.0  # mm
_SAME_MINIMUM = 1.85  # mm: a move that comes this near to the hit has only found it again
_NEAR_BOUNDARY = 0.75  # mm from the boundary, within which a hit may be in a false minimum
_OFF_BOUNDARY = 3.0  # mm inwards, from where it is fitted again

_LOCAL_TOLERANCE = 4.6  # χ² per hit: loose, since promising trials are refined in full
_MOST_CREDIT = 5.0  # χ² of its next step's fall that is credited to a trial
MOVE_SLACK = 10.0  # χ²: a move may fit worse by this much, and still win by its prior
_ENOUGH = 60.0  # -2 ln p: after such a gain, further seeds are unlikely to do better

Trials = Record
TRIALS = record(
    error=float,  # the best solution's `error_size`
    improved=int,  # whether a trial has replaced the first minimum
    move_gain=float,
    move=SOLUTION,  # the best move so far
    split_gain=float,
    split=SOLUTION,  # the best split so far
    runner_up=SOLUTION,
    trial=SOLUTION,
    pair=SOLUTION,  # the one or two hits that are tried
    scan=SCAN,
    local=WORK,
)


@inline
def _judge(event: Event, best: Solution, hit: int, trials: Trials) -> float:
    """Return the gain from replacing `hit` by `trials.pair`, and keep the best move and split."""
    pair, trial = trials.pair, trials.trial
    copy_solution(best, trial)
    for n in range(pair.hits):
        place(trial, best.hits if n else hit, rank_of(best, hit), hit_of(pair, n))
    trial.hits, trial.chi2 = best.hits + pair.hits - 1, pair.chi2 - min(pair.fall, _MOST_CREDIT)
    gain = gain_of(event, trial, best, trials.error, (0.0, 0.0))
    if gain <= -CLOSE_CALL:
        note_runner_up(event, best, trial, -gain, trials.runner_up)
    if pair.hits == 1 and gain > trials.move_gain:
        trials.move_gain = gain
        copy_solution(trial, trials.move)
    if pair.hits == 2 and gain > trials.split_gain:
        trials.split_gain = gain
        copy_solution(trial, trials.split)
    return gain


@helper
def _try_from(
    model: Model,
    event: Event,
    best: Solution,
    hit: int,
    start: Four,
    share: float,
    radius: float,
    work: Work,
    trials: Trials,
) -> float:
    """Fit a local trial, and return its gain in -2 ln p.

    A `share` of 0 moves the hit to `start`, and gives up if it comes back within `radius` mm. Any
    other `share` is the charge of a second hit at `start`.
    """
    scan, pair, local = trials.scan, trials.pair, trials.local
    k, at, charge = rank_of(best, hit), hit_of(best, hit), charge_of(best, hit)
    if not local.free_count:
        prepare_local(event, best, hit, scan.free, scan.free_count, work, local)
    place(pair, 0, k, with_charge(at if share else start, charge - share))
    place(pair, 1, k, with_charge(start, share))
    pair.hits = 2 if share else 1
    goal = (best.chi2, 0.0) if share else (best.chi2 + MOVE_SLACK, radius)
    tolerance = _LOCAL_TOLERANCE * (2 if share else 1) * (0.7 + 0.3 * event.tolerance_factor)
    if not refine(model, event, pair, LOCALLY, tolerance, goal, local):
        return -np.inf
    return _judge(event, best, hit, trials)


@helper
def _try_seeds(
    model: Model,
    event: Event,
    best: Solution,
    hit: int,
    splits: bool,
    tries: int,
    limit: float,
    work: Work,
    trials: Trials,
) -> None:
    """Try moves or splits from up to `tries` seeds, best first, that score below `limit`."""
    scan, segment = trials.scan, segment_of(event, best, hit)
    scores, least = scan.splits if splits else scan.moves, _LEAST_SPLIT * charge_of(best, hit)
    for _ in range(tries):
        seed = best_lane(scores, nodes_of(model, segment)[1])
        if not item(scores, seed) < limit:
            return
        start = seed_position(model, segment, seed)
        exclude_seeds_near(
            model, segment, start, _TRIED_BASIN_OF_SPLIT if splits else _TRIED_BASIN, scores
        )
        limit = limit * _STRICTER_SPLIT if splits else limit - _STRICTER_MOVE
        share = max(np.float64(item(scan.shares, seed)), least) if splits else 0.0
        if _try_from(model, event, best, hit, start, share, _SAME_MINIMUM, work, trials) > _ENOUGH:
            return


@inline
def _try_off_the_boundary(
    model: Model, event: Event, best: Solution, hit: int, work: Work, trials: Trials
) -> None:
    """Refit a large hit on a boundary from farther inside. Signals turn back near a contact, which
    leaves a false minimum that no seed is near."""
    if not charge_of(best, hit) > _MINOR:
        return
    room, inward = boundary(model, segment_of(event, best, hit), hit_of(best, hit))
    if room < _NEAR_BOUNDARY:
        start = hit_of(best, hit) + inward * _OFF_BOUNDARY
        _try_from(model, event, best, hit, start, 0.0, _OFF_BOUNDARY / 2, work, trials)


@helper
def try_hit(
    model: Model,
    event: Event,
    best: Solution,
    hit: int,
    moves: bool,
    splits: bool,
    work: Work,
    trials: Trials,
) -> bool:
    """Try the `moves` and `splits` that are allowed for one hit of `best`, which `work` describes.
    Returns False if a move is so promising that the splits were left for later."""
    scan, error, charge = trials.scan, trials.error, charge_of(best, hit)
    more = 2 * event.full_search  # extra tries
    residual = row(work.residuals, rank_of(best, hit))
    chi2 = simd.total(residual * residual) * event.weight
    misfit = chi2 - _ERROR_SHARE * error + _MISFIT_PER_EXTRA_TRY * more
    splits &= misfit > (_SPLIT_FROM if moves else _SPLIT_AGAIN_FROM) and charge > _LEAST_SPLIT
    moves &= (
        splits
        or misfit > _MOVE_FROM * event.noise
        or charge**2 * event.weight < _FAINT
        or (best.hits == 1 and misfit > _MOVE_SINGLE_FROM * event.noise)
    )
    if not moves and not splits:
        return True
    if splits or best.hits > 1:
        scan_seeds(model, event, best, hit, splits, work, scan)
        limit = _MOVE_LIMIT_ONCE_IMPROVED if trials.improved else _MOVE_LIMIT
    else:
        reuse_first_scores(model, event, charge, work, scan)
        limit = _MOVE_LIMIT_UNSCANNED
    more += chi2 - _ERROR_SHARE_FOR_HARDER * error > _TRY_HARDER_FROM
    trials.local.free_count = 0
    if moves:
        exclude_seeds_near(
            model, segment_of(event, best, hit), hit_of(best, hit), _HIT_BASIN, scan.moves
        )
        excess, others = min(chi2 / COMPONENTS - 1, _MOST_EXCESS), min(best.hits - 1, 3)
        limit += charge + _MOVE_LIMIT_BY_EXCESS * excess - _MOVE_LIMIT_BY_HIT * others
        tries = _MOVE_TRIES + more - (charge < _MINOR) - (2 * charge < _MINOR)
        _try_seeds(model, event, best, hit, False, tries, limit, work, trials)
        _try_off_the_boundary(model, event, best, hit, work, trials)
    if trials.move_gain > 0:
        return False
    if splits:
        limit = -_SPLIT_LIMIT - _SPLIT_LIMIT_BY_CHI2 * chi2 - _ERROR_SHARE * error
        _try_seeds(model, event, best, hit, True, _SPLIT_TRIES + more, limit, work, trials)
    return True
