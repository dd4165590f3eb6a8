"""A cheap trial of another place for one hit, or of two hits in its stead.

Only those are interpolated. Every other parameter answers linearly, which takes its whitened
column U out of the problem. If the segment's signal changes by u, and r is the residual,

    χ² changes by  u.u - 2 u.r - Σ (U.u)²
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.algebra import group_products, store_column, store_square, two_by_four
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.model import Model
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
    forget_columns,
    owner_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper

_RESIDUAL, _SIGNAL = range(2)  # rows of `Work.residuals`: r, and the signal that is replaced
_LEFT = 0  # the row of `Work.free` that holds r - u; the columns U follow


@helper
def prepare_local(
    event: Event, best: Solution, hit: int, free: Array, count: int, work: Work, local: Work
) -> None:
    """For a hit of `best`, which `work` describes. `free` has `count` columns U."""
    root, local.free_count, local.chi2_before = np.sqrt(event.weight), count, best.chi2
    signal = row(work.columns, (hit, CHARGE)) * charge_of(best, hit)
    simd.store(local.residuals, _RESIDUAL, row(work.residuals, owner_of(best, hit)))
    simd.store(local.residuals, _SIGNAL, signal)
    forget_columns(local, 0, 2)
    for j in range(count):
        column = row(free, j) * root
        simd.store(local.free, j + 1, column)
        put(local.imitated_before, j + 1, simd.total(column * signal))


@helper
def evaluate_locally(model: Model, event: Event, pair: Solution, local: Work) -> float:
    """χ² with these hits, and their normal equations in `local.factor`. The shift's are empty."""
    columns, along, out, stop = local.columns, local.along, local.factor, local.free_count + 1
    fill_columns(model, event, pair, local)
    change, residual = 0.0 - row(local.residuals, _SIGNAL), row(local.residuals, _RESIDUAL)
    for hit in range(pair.hits):
        change += row(columns, (hit, CHARGE)) * charge_of(pair, hit)
    simd.store(local.free, _LEFT, residual - change)
    fall = simd.total(change * (residual + residual - change))
    for hit in range(pair.hits):
        for j in range(0, stop, 2):
            simd.store(along, (hit, j), two_by_four(local.free, j, columns, hit))
    last = pair.hits - 1
    charges = np.float32(charge_of(pair, 0)), np.float32(charge_of(pair, last) * last)
    pulls, second_pulls = simd.load(along, (0, _LEFT), 4), simd.load(along, (last, _LEFT), 4)
    for j in range(1, stop):
        imitated = item(along, (0, j, CHARGE)) * charges[0] - item(local.imitated_before, j)
        imitated += item(along, (last, j, CHARGE)) * charges[1]
        pulls += simd.load(along, (0, j), 4) * imitated
        second_pulls += simd.load(along, (last, j), 4) * imitated
        fall += imitated * imitated
    for a in range(FIRST_HIT):
        simd.store(out, a, simd.fill(0.0, 4))
    for hit in range(pair.hits):
        store_column(out, first_row(hit), RESIDUAL, (second_pulls if hit else pulls) * event.weight)
        store_column(out, first_row(hit), SHIFT, simd.fill(0.0, 4))
        for other in range(hit + 1):
            x, y, z, e = group_products(columns, hit, other)
            for j in range(1, stop):
                theirs = simd.load(along, (other, j), 4)
                x, y = x - theirs * item(along, (hit, j, 0)), y - theirs * item(along, (hit, j, 1))
                z, e = z - theirs * item(along, (hit, j, 2)), e - theirs * item(along, (hit, j, 3))
            store_square(out, first_row(hit), first_row(other), (x, y, z, e), event.weight)
    return local.chi2_before - event.weight * fall
