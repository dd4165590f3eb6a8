"""A cheap trial of another place for one hit, or of two hits in its stead.

Only those are interpolated. Every other parameter answers linearly, which takes its whitened
column U out of the problem. If the segment's signal changes by u, and r is the residual,

    χ² changes by  u.u - 2 u.r - Σ (U.u)²
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.misfit import PAIR, fill_columns
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.state import (
    CHARGE,
    FIRST_HIT,
    RESIDUAL,
    SHIFT,
    Event,
    Solution,
    Work,
    charge_of,
    first_row,
    owner_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper
from psatool.kernels.runtime.simd import LANES, item
from psatool.kernels.runtime.squares import store_square, totals, transpose

_BEFORE = 2  # the group that holds the signal that is replaced


@helper
def _along_free(group: int, local: Work) -> None:
    """U . column, for each of the group's."""
    if local.free_count == 1:  # the usual case, for which `free` is not transposed
        first_lane = simd.if_less(simd.lane_numbers(LANES), 1.0, 1.0, 0.0)
        for i in range(4):
            along = simd.total(row(local.free, 0) * row(local.columns, (group, i)))
            simd.store(local.along, (group, i), first_lane * along)
        return
    a = b = c = d = simd.fill(0.0, LANES)
    for k in range(COMPONENTS):
        free = simd.load(local.free, (0, k), LANES)
        a += free * item(local.columns, (group, 0, k))
        b += free * item(local.columns, (group, 1, k))
        c += free * item(local.columns, (group, 2, k))
        d += free * item(local.columns, (group, 3, k))
    simd.store(local.along, (group, 0), a)
    simd.store(local.along, (group, 1), b)
    simd.store(local.along, (group, 2), c)
    simd.store(local.along, (group, 3), d)


@helper
def prepare_local(
    event: Event, best: Solution, hit: int, free: Array, count: int, work: Work, local: Work
) -> None:
    """For a hit of `best`, which `work` describes. `free` has `count` columns U."""
    root, local.free_count, local.chi2_before = np.sqrt(event.weight), count, best.chi2
    simd.store(local.free, 0, row(free, 0) * root)
    for part in range(COMPONENTS // LANES if count > 1 else 0):
        for j in range(LANES):
            column = simd.load(free, (j, part * LANES), LANES) * root
            simd.store(local.free, (part, j), column if j < count else simd.fill(0.0, LANES))
        transpose(local.free, part)
    simd.store(local.residuals, 0, row(work.residuals, owner_of(best, hit)))
    signal = row(work.columns, (hit, CHARGE)) * charge_of(best, hit)
    simd.store(local.columns, (_BEFORE, CHARGE), signal)
    _along_free(_BEFORE, local)


@helper
def evaluate_locally(model: Model, event: Event, pair: Solution, local: Work) -> float:
    """χ² with these hits, and their normal equations in `local.factor`. The shift's are empty."""
    columns, along, products, out = local.columns, local.along, local.products, local.factor
    change = 0.0 - row(columns, (_BEFORE, CHARGE))
    imitated = 0.0 - simd.load(along, (_BEFORE, CHARGE), LANES)
    fill_columns(model, event, pair, local)
    for hit in range(pair.hits):
        _along_free(hit, local)
        change += row(columns, (hit, CHARGE)) * charge_of(pair, hit)
        imitated += simd.load(along, (hit, CHARGE), LANES) * charge_of(pair, hit)
    left, nothing = row(local.residuals, 0) - change, simd.fill(0.0, LANES)
    for a in range(FIRST_HIT):
        simd.store(out, a, nothing)
    for hit in range(pair.hits):
        for i in range(4):
            pull = simd.fold(row(columns, (hit, i)) * left)
            simd.store(
                products, 4 * i + RESIDUAL, pull + simd.load(along, (hit, i), LANES) * imitated
            )
            simd.store(products, 4 * i + SHIFT, nothing)
            simd.store(products, 4 * i + 2, simd.fill(0.0, PAIR))
        store_square(out, (first_row(hit), 0), totals(products) * event.weight)
        for other in range(hit + 1):
            for i in range(4):
                column, own = row(columns, (hit, i)), simd.load(along, (hit, i), LANES)
                for j in range(4):
                    product = simd.fold(column * row(columns, (other, j)))
                    simd.store(
                        products, 4 * i + j, product - own * simd.load(along, (other, j), LANES)
                    )
            store_square(out, (first_row(hit), first_row(other)), totals(products) * event.weight)
    fall = simd.fold(change * (left + row(local.residuals, 0))) + imitated * imitated
    return local.chi2_before - event.weight * simd.total(fall)
