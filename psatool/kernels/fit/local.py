"""Cheap local trials, which move one hit or split it in two.

Only the trial's hits are interpolated. Every other parameter responds linearly, which projects its
whitened column U out of the problem. If the segment's signal changes by u, and r is the residual,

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
    rank_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper
from psatool.kernels.runtime.simd import LANES

_RESIDUAL, _SIGNAL = range(2)  # rows of `Work.residuals`: r, and the signal that is replaced
_NEW_RESIDUAL = 0  # the row of `Work.free` that holds r - u; the columns U follow


@helper
def prepare_local(
    event: Event, best: Solution, hit: int, free: Array, count: int, work: Work, local: Work
) -> None:
    """Set up `local` for trials that replace one hit of `best`, which `work` describes. The first
    `count` rows of `free` are the columns U."""
    root, local.free_count, local.chi2_before = np.sqrt(event.weight), count, best.chi2
    signal = row(work.columns, (hit, CHARGE)) * charge_of(best, hit)
    simd.store(local.residuals, _RESIDUAL, row(work.residuals, rank_of(best, hit)))
    simd.store(local.residuals, _SIGNAL, signal)
    simd.store(local.replaced, 0, hit_of(best, hit))
    forget_columns(local, 0, 2)
    for j in range(count):
        column = row(free, j) * root
        simd.store(local.free, j + 1, column)
        put(local.absorbed_before, j + 1, simd.total(column * signal))


@helper
def evaluate_locally(model: Model, event: Event, pair: Solution, local: Work) -> float:
    """Return χ² with the one or two hits of `pair`, and put their normal equations in
    `local.factor`. The shift's equation stays empty."""
    columns, along, out, stop = local.columns, local.along, local.factor, local.free_count + 1
    fill_columns(model, event, pair, local)
    change, residual = 0.0 - row(local.residuals, _SIGNAL), row(local.residuals, _RESIDUAL)
    for hit in range(pair.hits):
        change += row(columns, (hit, CHARGE)) * charge_of(pair, hit)
    simd.store(local.free, _NEW_RESIDUAL, residual - change)
    fall = simd.total(change * (residual + residual - change))
    for hit in range(pair.hits):
        for j in range(0, stop, 2):
            simd.store(along, (hit, j), two_by_four(local.free, j, columns, hit))
    last = pair.hits - 1
    charges = charge_of(pair, 0), charge_of(pair, last) * np.float32(last)
    first_rhs = simd.load(along, (0, _NEW_RESIDUAL), 4)
    second_rhs = simd.load(along, (last, _NEW_RESIDUAL), 4)
    for j in range(1, stop):
        absorbed = item(along, (0, j, CHARGE)) * charges[0] - item(local.absorbed_before, j)
        absorbed += item(along, (last, j, CHARGE)) * charges[1]
        first_rhs += simd.load(along, (0, j), 4) * absorbed
        second_rhs += simd.load(along, (last, j), 4) * absorbed
        fall += absorbed * absorbed
    simd.store(out, HEAD, simd.fill(0.0, LANES))
    for hit in range(pair.hits):
        rhs = (second_rhs if hit else first_rhs) * event.weight
        simd.store(out, square_at(hit + 1, HEAD), squares.of_columns(rhs, simd.fill(0.0, 4)))
        for other in range(hit + 1):
            square = group_products(columns, hit, other)
            for j in range(1, stop):
                square -= squares.outer(
                    simd.load(along, (hit, j), 4), simd.load(along, (other, j), 4)
                )
            simd.store(out, square_at(hit + 1, other + 1), square * event.weight)
    return local.chi2_before - event.weight * fall
