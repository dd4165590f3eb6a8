"""Signals of one segment as another's axes see them."""

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.state import CARRIED, CHARGE, Event, Work, row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, item
from psatool.kernels.runtime.squares import totals


@inline
def _pair(high: int, low: int) -> int:
    return (high * (high - 1) >> 1) + low


@helper
def add_others(model: Model, event: Event, own: Array, out: Array, only: int, work: Work) -> None:
    """out[k] += Σ own[j] on k's axes, over the other hit segments j.

    Unless `only` is -1, the rows of `out` other than that may be incomplete.
    """
    overlaps, products = model.overlaps, work.products
    for a in range(event.count):
        for b in range(event.count):
            high, low = item(event.segments, a), item(event.segments, b)
            if high <= low or (only >= 0 and only != a and only != b):
                continue
            pair, theirs, summed = _pair(high, low), row(own, b), row(out, b)
            for first in range(0, COMPONENTS, LANES):
                part = simd.fill(0.0, COMPONENTS)
                for k in range(LANES):
                    shared = row(overlaps, (pair, first + k))
                    part += shared * item(own, (a, first + k))
                    simd.store(products, k, simd.fold(shared * theirs))
                summed += part
                simd.store(out, (a, first), simd.load(out, (a, first), LANES) + totals(products))
            simd.store(out, b, summed)


@helper
def carry(model: Model, source: int, target: int, group: int, work: Work) -> None:
    """A group's columns, from segment `source` onto `target`'s axes, as the group CARRIED.

    From a lower segment to a higher is slower, and leaves out the charge's.
    """
    overlaps, columns = model.overlaps, work.columns
    if source < target:
        for i in range(CHARGE):
            column = row(columns, (group, i))
            for first in range(0, COMPONENTS, LANES):
                for k in range(LANES):
                    shared = row(overlaps, (_pair(target, source), first + k))
                    simd.store(work.products, k, simd.fold(shared * column))
                simd.store(columns, (CARRIED, i, first), totals(work.products))
        return
    a = b = c = d = simd.fill(0.0, COMPONENTS)
    for k in range(COMPONENTS):
        shared = row(overlaps, (_pair(source, target), k))
        a += shared * item(columns, (group, 0, k))
        b += shared * item(columns, (group, 1, k))
        c += shared * item(columns, (group, 2, k))
        d += shared * item(columns, (group, 3, k))
    simd.store(columns, (CARRIED, 0), a)
    simd.store(columns, (CARRIED, 1), b)
    simd.store(columns, (CARRIED, 2), c)
    simd.store(columns, (CARRIED, 3), d)
