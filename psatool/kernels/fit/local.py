"""A cheap trial of another place for one hit, or of two hits in its stead.

Only those are interpolated. Every other parameter answers linearly, which takes its whitened
column U out of the problem. If the segment's signal changes by u, and r is the residual,

    χ² changes by  u.u - 2 u.r - Σ (U.u)²
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit import squares
from psatool.kernels.fit.algebra import group_products, two_by_four
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import HEAD, square_at
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.state import (
    CHARGE,
    Event,
    Solution,
    Work,
    charge_of,
    forget_columns,
    hit_of,
    owner_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper
from psatool.kernels.runtime.simd import LANES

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
    simd.store(local.known, 0, hit_of(best, hit))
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
    charges = charge_of(pair, 0), charge_of(pair, last) * np.float32(last)
    pulls, second_pulls = simd.load(along, (0, _LEFT), 4), simd.load(along, (last, _LEFT), 4)
    for j in range(1, stop):
        imitated = item(along, (0, j, CHARGE)) * charges[0] - item(local.imitated_before, j)
        imitated += item(along, (last, j, CHARGE)) * charges[1]
        pulls += simd.load(along, (0, j), 4) * imitated
        second_pulls += simd.load(along, (last, j), 4) * imitated
        fall += imitated * imitated
    simd.store(out, HEAD, simd.fill(0.0, LANES))
    for hit in range(pair.hits):
        own = (second_pulls if hit else pulls) * event.weight
        simd.store(out, square_at(hit + 1, HEAD), squares.of_columns(own, simd.fill(0.0, 4)))
        for other in range(hit + 1):
            square = group_products(columns, hit, other)
            for j in range(1, stop):
                square -= squares.outer(
                    simd.load(along, (hit, j), 4), simd.load(along, (other, j), 4)
                )
            simd.store(out, square_at(hit + 1, other + 1), square * event.weight)
    return local.chi2_before - event.weight * fall
