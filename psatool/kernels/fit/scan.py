"""Estimate, for all seeds at once, how χ² changes if a hit moves to a seed or shares its charge.

With u the seed's signal minus the hit's, and r the residual, moving a charge E changes χ² by

    E (E u.u - 2 u.r)

where only the part of u counts that the other parameters cannot absorb.
"""

import numpy as np

from psatool.kernels.fit.eliminate import HEAD, SHIFT, SHIFT_CURVATURE, entry
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES, Model
from psatool.kernels.fit.overlap import projected_group
from psatool.kernels.fit.seeds import DOTS, MOST_VECTORS, multiply_seeds, nodes_of, set_vector
from psatool.kernels.fit.state import (
    CHARGE,
    Event,
    Solution,
    Work,
    charge_of,
    rank_of,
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

_MOST_FREE = 9  # columns, after which no further hit is left free: all must fit in one vector
_LEAST_FREE_CHARGE = 0.045  # relative to the moving hit's: a fainter hit absorbs too little
_LARGEST_SHARE = 0.5  # of the charge: a larger part going to the seed would be a move
_BY_LIKENESS = 2.35  # bonus per cosine between u and r: the minimum may lie short of the seed
_NOISE_REACH = 210.0  # χ² by which noise alone can make a seed miss its minimum

Scan = Record
_BY_SEED = (SEED_NODES, LANES)
SCAN = record(
    moves=_BY_SEED,  # change in χ² for a move there, in units of the seed's own inaccuracy
    splits=_BY_SEED,  # change in χ² for a second hit there
    shares=_BY_SEED,  # the charge of that second hit
    free_count=int,  # number of columns that may adjust, without the hit's own position
    free=(MOST_VECTORS, COMPONENTS),  # those columns, whitened; then the hit's own three
    rows=(int, MOST_VECTORS),  # their rows in the normal equations
    whitened=(LANES, LANES),
    dots=DOTS,
)


@inline
def _gather_free(
    model: Model, event: Event, best: Solution, hit: int, work: Work, scan: Scan
) -> int:
    """Copy the free parameters' columns, on the axes of this hit's segment, into `scan.free`.
    Returns their number."""
    k, count, least = rank_of(best, hit), 1, _LEAST_FREE_CHARGE * charge_of(best, hit)
    simd.store(scan.free, 0, row(event.linearisation.total_slope, k))
    put(scan.rows, 0, SHIFT)
    for n in range(best.hits):
        other = n + (n >= hit) if n < best.hits - 1 else hit
        if other == hit or (count <= _MOST_FREE and charge_of(best, other) > least):
            other_rank, group = rank_of(best, other), other
            if other_rank != k:
                group = projected_group(model, event, other, k, work)
            for i in range(4):
                simd.store(scan.free, count + i, row(work.columns, (group, i)))
                put(scan.rows, count + i, 4 * (other + 1) + i)
            count += 4 if other_rank == k and other != hit else 3
    return count


@inline
def _whiten_free(event: Event, count: int, work: Work, scan: Scan) -> None:
    """Orthonormalise `scan.free` with the Cholesky factor of its part of the normal matrix."""
    rows = scan.whitened
    for a in range(count):
        for b in range(a, count):
            row_a, row_b = item(scan.rows, a), item(scan.rows, b)
            put(rows, (a, b), entry(work.normal, max(row_a, row_b), min(row_a, row_b)))
    for a in range(count):
        vector, products = row(scan.free, a), simd.load(rows, a, LANES)
        pivot = item(rows, (a, a))
        ridge = np.float32(1e-4) * pivot + np.float32(0.1 * event.chi2_scale)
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
    """Fill `scan.moves` for one hit of `best`, which `work` describes, and with `splits` also
    `scan.splits` and `scan.shares`."""
    k, charge, weight = rank_of(best, hit), charge_of(best, hit), event.weight
    dots = scan.dots.products
    segment, signal = item(event.segments, k), row(work.columns, (hit, CHARGE))
    scan.free_count = _gather_free(model, event, best, hit, work, scan) - 3
    count = scan.free_count + 3 * splits
    _whiten_free(event, count, work, scan)
    axis_weights, scale = row(event.axis_weights, 0), item(model.seeds.scales, segment)
    unweighted, hit_norm = signal / axis_weights, simd.total(signal * signal)
    for v in range(count + 2):
        vector = signal if v == 0 else row(work.residuals, k) if v == 1 else row(scan.free, v - 2)
        set_vector(scan.dots, v, vector * axis_weights, weight, unweighted)
    multiply_seeds(model, segment, count + 2, scan.dots)
    (first, nodes), residual = nodes_of(model, segment), row(work.residuals, k)
    chi2 = simd.total(residual * residual) * weight + 1e-6
    for i in range(nodes):
        norm = weighted_norm = simd.load(model.seeds.constants, (first + i, SS), LANES)
        if event.count == 1:
            weighted_norm = simd.fill(0.0, LANES)
            for j in range(COMPONENTS // 2):
                squares = pair_squares(model.seeds.signals, (first + i, j))
                weighted_norm += squares * item(event.axis_weights, 2 * j) ** 2
            weighted_norm *= scale * scale
        uu = (weighted_norm - hit_norm) * weight - simd.load(dots, (0, i), LANES) * 2.0
        ur, rounding = simd.load(dots, (1, i), LANES), uu * 1e-4 + 1e-5 * weight
        for v in range(2, scan.free_count + 2):
            uu -= simd.load(dots, (v, i), LANES) * simd.load(dots, (v, i), LANES)
        if_moved = uu
        reach = simd.load(model.seeds.reach, first + i, LANES) * (charge * charge * weight)
        change = (if_moved * charge - ur * 2.0) * charge / (reach + _NOISE_REACH * event.chi2_scale)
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
def reuse_first_scores(model: Model, event: Event, charge: float, work: Work, scan: Scan) -> None:
    """Fill `scan.moves` from the scores that `first_guess` left. For a single-interaction event
    they are a cheap substitute for `scan_seeds`."""
    first, nodes = nodes_of(model, item(event.segments, 0))
    point, squared = event.linearisation, charge * charge * event.weight
    for i in range(nodes):
        reach = simd.load(model.seeds.reach, first + i, LANES) * squared
        change = simd.load(event.first_scores, i, LANES) * squared - point.unweighted_chi2
        simd.store(scan.moves, i, change / (reach + _NOISE_REACH * event.chi2_scale))
    slope = row(point.total_slope, 0) * (1 / np.sqrt(item(work.normal, (HEAD, SHIFT_CURVATURE))))
    simd.store(scan.free, 0, slope)
    scan.free_count = 1
