"""What χ² would do if a hit moved to each of its segment's seeds, or gave it some of its charge.

With u the seed's signal less the hit's, and r the residual, moving a charge E changes χ² by

    E (E u.u - 2 u.r)

where only the part of u counts that the other parameters cannot imitate.
"""

import numpy as np

from psatool.kernels.fit.eliminate import HEAD, SHIFT, SHIFT_STIFFNESS, entry
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES, Model
from psatool.kernels.fit.overlap import carried
from psatool.kernels.fit.seeds import DOTS, MOST_VECTORS, multiply_seeds, nodes_of, set_vector
from psatool.kernels.fit.state import (
    CHARGE,
    Event,
    Solution,
    Work,
    charge_of,
    owner_of,
    row,
)
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.pairs import pair_squares
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import UNUSED

_MOST_FREE = 9  # columns, after which no more hits may adjust to a seed
_LEAST_FREE_CHARGE = 0.045  # of a hit that may, over that of the one that moves
_LARGEST_SHARE = 0.5
_BY_LIKENESS = 2.35  # a move scores this much lower if u points the way of r
_NOISE_REACH = 210.0  # in χ²: what a seed may miss its minimum by, for the noise alone

Scan = Record
_BY_SEED = (SEED_NODES, LANES)
SCAN = record(
    moves=_BY_SEED,  # the change in χ² if the hit moves there, over what a seed's distance explains
    splits=_BY_SEED,  # the change if another hit joins it there,
    shares=_BY_SEED,  # with this charge
    free_count=int,  # of the columns that may adjust, but for the hit's own position
    free=(MOST_VECTORS, COMPONENTS),  # those, whitened; then its own three
    rows=(int, MOST_VECTORS),  # their rows in the normal equations; the rest is scratch
    whitened=(LANES, LANES),
    dots=DOTS,
)


@inline
def _gather_free(
    model: Model, event: Event, best: Solution, hit: int, work: Work, scan: Scan
) -> int:
    """The columns of `scan.free`, on the axes of this hit's segment. Returns their number."""
    k, count, least = owner_of(best, hit), 1, _LEAST_FREE_CHARGE * charge_of(best, hit)
    simd.store(scan.free, 0, row(event.anchor.slope_of_all, k))
    put(scan.rows, 0, SHIFT)
    for turn in range(best.hits):
        other = turn + (turn >= hit) if turn < best.hits - 1 else hit
        if other == hit or (count <= _MOST_FREE and charge_of(best, other) > least):
            theirs, group = owner_of(best, other), other
            if theirs != k:
                group = carried(model, event, other, k, work)
            for i in range(4):
                simd.store(scan.free, count + i, row(work.columns, (group, i)))
                put(scan.rows, count + i, 4 * (other + 1) + i)
            count += 4 if theirs == k and other != hit else 3
    return count


@inline
def _whiten_free(event: Event, count: int, work: Work, scan: Scan) -> None:
    """By the normal matrix: Cholesky's method, whose rows are treated like the columns."""
    rows = scan.whitened
    for a in range(count):
        for b in range(a, count):
            own, other = item(scan.rows, a), item(scan.rows, b)
            put(rows, (a, b), entry(work.normal, max(own, other), min(own, other)))
    for a in range(count):
        vector, products = row(scan.free, a), simd.load(rows, a, LANES)
        pivot = item(rows, (a, a))
        ridge = np.float32(1e-4) * pivot + np.float32(0.1 * event.doubt)
        for b in range(a):
            share = item(rows, (b, a))
            vector -= row(scan.free, b) * share
            products -= simd.load(rows, b, LANES) * share
            pivot -= share * share
        scale = np.float32(1) / np.sqrt(max(pivot, np.float32(0)) + ridge)
        simd.store(scan.free, a, vector * scale)
        simd.store(rows, a, simd.if_less(0.0, lanes_between(a, count), products * scale, 0.0))


@helper
def scan_seeds(
    model: Model, event: Event, best: Solution, hit: int, splits: bool, work: Work, scan: Scan
) -> None:
    """For a hit of `best`, which `work` describes."""
    k, charge, weight, dots = (
        owner_of(best, hit),
        charge_of(best, hit),
        event.weight,
        scan.dots.products,
    )
    segment, signal = item(event.segments, k), row(work.columns, (hit, CHARGE))
    scan.free_count = _gather_free(model, event, best, hit, work, scan) - 3
    count = scan.free_count + 3 * splits
    _whiten_free(event, count, work, scan)
    trust, scale = row(event.trust, 0), item(model.seeds.scales, segment)
    unweighted, own_norm = signal / trust, simd.total(signal * signal)
    for v in range(count + 2):
        vector = signal if v == 0 else row(work.residuals, k) if v == 1 else row(scan.free, v - 2)
        set_vector(scan.dots, v, vector * trust, weight, unweighted)
    multiply_seeds(model, segment, count + 2, scan.dots)
    (first, nodes), residual = nodes_of(model, segment), row(work.residuals, k)
    chi2 = simd.total(residual * residual) * weight + 1e-6
    for i in range(nodes):
        norm = weighted_norm = simd.load(model.seeds.constants, (first + i, SS), LANES)
        if event.count == 1:
            weighted_norm = simd.fill(0.0, LANES)
            for j in range(COMPONENTS // 2):
                squares = pair_squares(model.seeds.signals, (first + i, j))
                weighted_norm += squares * item(event.trust, 2 * j) ** 2
            weighted_norm *= scale * scale
        uu = (weighted_norm - own_norm) * weight - simd.load(dots, (0, i), LANES) * 2.0
        ur, rounding = simd.load(dots, (1, i), LANES), uu * 1e-4 + 1e-5 * weight
        for v in range(2, scan.free_count + 2):
            uu -= simd.load(dots, (v, i), LANES) * simd.load(dots, (v, i), LANES)
        if_moved = uu
        reach = simd.load(model.seeds.reach, first + i, LANES) * (charge * charge * weight)
        change = (if_moved * charge - ur * 2.0) * charge / (reach + _NOISE_REACH * event.doubt)
        change -= ur / simd.sqrt(simd.maximum(if_moved, rounding) * chi2) * _BY_LIKENESS
        simd.store(scan.moves, i, simd.if_less(norm, UNUSED / 2, change, UNUSED))
        if splits:
            for v in range(count - 1, count + 2):
                uu -= simd.load(dots, (v, i), LANES) * simd.load(dots, (v, i), LANES)
            uu = simd.maximum(uu, rounding)
            share = simd.minimum(simd.maximum(ur / uu, 0.0), _LARGEST_SHARE * charge)
            change = share * (share * uu - ur * 2.0)
            simd.store(scan.splits, i, simd.if_less(norm, UNUSED / 2, change, UNUSED))
            simd.store(scan.shares, i, share)


@helper
def rank_first_scores(model: Model, event: Event, charge: float, work: Work, scan: Scan) -> None:
    """For the moves of a lone hit, the search of `first_guess` can stand in for `scan_seeds`."""
    (first, nodes), squared = (
        nodes_of(model, item(event.segments, 0)),
        charge * charge * event.weight,
    )
    for i in range(nodes):
        reach = (
            simd.load(model.seeds.reach, first + i, LANES) * squared + _NOISE_REACH * event.doubt
        )
        change = simd.load(event.first_scores, i, LANES) * squared - event.anchor.plain_chi2
        simd.store(scan.moves, i, change / reach)
    slope = row(event.anchor.slope_of_all, 0) * (
        1 / np.sqrt(item(work.normal, (HEAD, SHIFT_STIFFNESS)))
    )
    simd.store(scan.free, 0, slope)
    scan.free_count = 1
