"""Other places for one hit, and second hits beside it, tried locally from the likeliest seeds."""

import numpy as np

from psatool.kernels.fit.contest import CLOSE_CALL, gain_of, note_rival
from psatool.kernels.fit.local import prepare_local
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.refine import LOCALLY, refine
from psatool.kernels.fit.scan import SCAN, rank_first_scores, scan_seeds
from psatool.kernels.fit.seeds import nodes_of, seed_position, strike_off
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
    owner_of,
    place,
    row,
    segment_of,
    with_charge,
)
from psatool.kernels.fit.step import wall
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.search.tree import best_lane

# A segment's misfit, its χ² less a share of the spline's expected error, decides how hard to look:
# from these on, a hit may be split (again, if it has stayed where it was), may be moved, and gets
# one more try of each.
_SPLIT_FROM, _SPLIT_AGAIN_FROM = 61.0, 84.0
_MOVE_FROM, _MOVE_LONE_FROM = 54.0, 47.0
_TRY_HARDER_FROM = 62.0
_ERROR_SHARE = 0.03
_ERROR_SHARE_FOR_HARDER = 0.4
_FAINT = 20_000.0  # the squared ratio of charge to noise, below which a wrong place hardly shows
_MOVE_TRIES, _SPLIT_TRIES = 3, 2
_MINOR = 0.25  # of the event's charge: such a hit gets one try less, and two less at half of it
_LEAST_SPLIT = 0.05  # of the event's charge, in a hit; and of that hit's, for a start
# Which of `scan`'s scores are worth a try.
_MOVE_LIMIT, _MOVE_LIMIT_ONCE_IMPROVED, _MOVE_LIMIT_UNSCANNED = 0.6, 0.1, 1.45
_SPLIT_LIMIT = 6.0
_STRICTER_MOVE, _STRICTER_SPLIT = 0.9, 2.0  # after each try: a term, and a factor
# In mm. No seed is tried this near to the hit, or to a seed that was tried; and a move that comes
# this near to the hit has only found it again.
_OWN_BASIN = 3.5
_TRIED_BASIN, _TRIED_BASIN_OF_SPLIT = 6.0, 9.0
_SAME_MINIMUM = 1.85
_NEAR_WALL, _OFF_WALL = 0.75, 3.0  # mm
# In χ²:
_LOCAL_TOLERANCE = 4.6
MOVE_SLACK = 10.0  # a move may raise it so far, and win by its prior
_ENOUGH = 60.0  # a gain after which no more seeds are tried

Trials = Record
TRIALS = record(
    error=float,  # the best solution's `error_size`
    improved=int,  # whether it has replaced another
    move_gain=float,
    move=SOLUTION,  # the most promising trial of each kind
    split_gain=float,
    split=SOLUTION,
    rival=SOLUTION,  # the runner-up
    trial=SOLUTION,
    pair=SOLUTION,  # the one or two hits that are tried
    scan=SCAN,
    local=WORK,
)


@inline
def _judge(event: Event, best: Solution, hit: int, trials: Trials) -> float:
    """`trials.pair` in place of the hit. Returns its gain."""
    pair, trial = trials.pair, trials.trial
    copy_solution(best, trial)
    for own in range(pair.hits):
        place(trial, best.hits if own else hit, owner_of(best, hit), hit_of(pair, own))
    trial.hits, trial.chi2 = best.hits + pair.hits - 1, pair.chi2 - min(pair.fall, 5.0)
    gain = gain_of(event, trial, best, trials.error, (0.0, 0.0))
    if gain <= -CLOSE_CALL:
        note_rival(event, best, trial, -gain, trials.rival)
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
    """The hit at `start`, or if there is a `share` of its charge, a second one there. A move is
    given up within `radius` of where the hit is. Returns the gain."""
    scan, pair, local = trials.scan, trials.pair, trials.local
    k, at, charge = owner_of(best, hit), hit_of(best, hit), charge_of(best, hit)
    if not local.free_count:
        prepare_local(event, best, hit, scan.free, scan.free_count, work, local)
    place(pair, 0, k, with_charge(at if share else start, charge - share))
    place(pair, 1, k, with_charge(start, share))
    pair.hits = 2 if share else 1
    goal = (best.chi2, 0.0) if share else (best.chi2 + MOVE_SLACK, radius)
    tolerance = _LOCAL_TOLERANCE * (2 if share else 1) * (0.7 + 0.3 * event.haste)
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
    """Those whose scores in `trials.scan` are lowest, and below `limit`."""
    scan, segment = trials.scan, segment_of(event, best, hit)
    scores, least = scan.splits if splits else scan.moves, _LEAST_SPLIT * charge_of(best, hit)
    for _ in range(tries):
        seed = best_lane(scores, nodes_of(model, segment)[1])
        if not item(scores, seed) < limit:
            return
        start = seed_position(model, segment, seed)
        strike_off(model, segment, start, _TRIED_BASIN_OF_SPLIT if splits else _TRIED_BASIN, scores)
        limit = limit * _STRICTER_SPLIT if splits else limit - _STRICTER_MOVE
        share = max(np.float64(item(scan.shares, seed)), least) if splits else 0.0
        if _try_from(model, event, best, hit, start, share, _SAME_MINIMUM, work, trials) > _ENOUGH:
            return


@inline
def _try_off_the_wall(
    model: Model, event: Event, best: Solution, hit: int, work: Work, trials: Trials
) -> None:
    """Signals turn back near a contact, which leaves a false minimum that no seed is near."""
    if not charge_of(best, hit) > _MINOR:
        return
    room, inward = wall(model, segment_of(event, best, hit), hit_of(best, hit))
    if room < _NEAR_WALL:
        start = hit_of(best, hit) + inward * _OFF_WALL
        _try_from(model, event, best, hit, start, 0.0, _OFF_WALL / 2, work, trials)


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
    """A hit of `best`, which `work` describes; `moves` and `splits` say what may be tried.

    Returns False if a move is so promising that splits were left for later.
    """
    scan, error, charge, more = trials.scan, trials.error, charge_of(best, hit), 2 * event.thorough
    residual = row(work.residuals, owner_of(best, hit))
    chi2 = simd.total(residual * residual) * event.weight
    misfit = chi2 - _ERROR_SHARE * error + 12 * more
    splits &= misfit > (_SPLIT_FROM if moves else _SPLIT_AGAIN_FROM) and charge > _LEAST_SPLIT
    moves &= (
        splits
        or misfit > _MOVE_FROM * event.noise
        or charge**2 * event.weight < _FAINT
        or (best.hits == 1 and misfit > _MOVE_LONE_FROM * event.noise)
    )
    if not moves and not splits:
        return True
    if splits or best.hits > 1:
        scan_seeds(model, event, best, hit, splits, work, scan)
        limit = _MOVE_LIMIT_ONCE_IMPROVED if trials.improved else _MOVE_LIMIT
    else:
        rank_first_scores(model, event, charge, work, scan)
        limit = _MOVE_LIMIT_UNSCANNED
    more += chi2 - _ERROR_SHARE_FOR_HARDER * error > _TRY_HARDER_FROM
    trials.local.free_count = 0
    if moves:
        strike_off(model, segment_of(event, best, hit), hit_of(best, hit), _OWN_BASIN, scan.moves)
        limit += charge + 0.6 * min(chi2 / COMPONENTS - 1, 1.5) - 0.17 * min(best.hits - 1, 3)
        tries = _MOVE_TRIES + more - (charge < _MINOR) - (2 * charge < _MINOR)
        _try_seeds(model, event, best, hit, False, tries, limit, work, trials)
        _try_off_the_wall(model, event, best, hit, work, trials)
    if trials.move_gain > 0:
        return False
    if splits:
        limit = -_SPLIT_LIMIT - 0.13 * chi2 - _ERROR_SHARE * error
        _try_seeds(model, event, best, hit, True, _SPLIT_TRIES + more, limit, work, trials)
    return True
