"""Signals of one segment as another's axes see them."""

from psatool.core.arrays import Array
from psatool.kernels.fit.algebra import eight_by_one
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.state import MAX_GROUPS, Event, Work, row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline


@inline
def _pair(high: int, low: int) -> int:
    return (high * (high - 1) >> 1) + low


@helper
def add_others(model: Model, event: Event, own: Array, out: Array, only: int) -> None:
    """out[k] += Σ own[j] on k's axes, over the other segments j; for every k if `only` is -1."""
    overlaps = model.overlaps
    for a in range(event.count):
        for b in range(event.count):
            high, low = item(event.segments, a), item(event.segments, b)
            up, down = only < 0 or only == a, only < 0 or only == b
            if high <= low or not (up or down):
                continue
            # Both ways in one pass, since fetching the matrix takes longer than either.
            pair, summed = _pair(high, low), row(out, b)
            for first in range(0, COMPONENTS, 8):
                if up:
                    part = eight_by_one(overlaps, (pair, first), own, b)
                    simd.store(out, (a, first), simd.load(out, (a, first), 8) + part)
                for j in range(first, first + 8 * down):
                    summed += row(overlaps, (pair, j)) * item(own, (a, j))
            simd.store(out, b, summed)


@inline
def carried(model: Model, event: Event, group: int, k: int, work: Work) -> int:
    """The group of `work.columns` that holds this one on the axes of hit segment `k`."""
    to, done = MAX_GROUPS * (k + 1) + group, item(work.carried, group)
    if not done >> k & 1:
        source = item(event.segments, item(work.owners, group))
        _carry(model, source, item(event.segments, k), group, to, work)
        put(work.carried, group, done | 1 << k)
    return to


@helper
def _carry(model: Model, source: int, target: int, group: int, to: int, work: Work) -> None:
    """From a lower segment to a higher is slower."""
    overlaps, columns = model.overlaps, work.columns
    if source < target:
        for i in range(4):
            for first in range(0, COMPONENTS, 8):
                part = eight_by_one(overlaps, (_pair(target, source), first), columns, (group, i))
                simd.store(columns, (to, i, first), part)
        return
    zeros = simd.strip(COMPONENTS)
    for first in range(0, COMPONENTS, simd.width(zeros)):
        a = b = c = d = zeros
        for k in range(COMPONENTS):
            shared = simd.load(overlaps, (_pair(source, target), k, first), zeros)
            a += shared * item(columns, (group, 0, k))
            b += shared * item(columns, (group, 1, k))
            c += shared * item(columns, (group, 2, k))
            d += shared * item(columns, (group, 3, k))
        simd.store(columns, (to, 0, first), a)
        simd.store(columns, (to, 1, first), b)
        simd.store(columns, (to, 2, first), c)
        simd.store(columns, (to, 3, first), d)
