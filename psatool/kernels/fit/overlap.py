"""Signals of one segment as another's axes see them."""

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.state import CHARGE, MAX_GROUPS, Event, Work, row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.runtime.squares import totals


@inline
def _pair(high: int, low: int) -> int:
    return (high * (high - 1) >> 1) + low


@inline
def _downwards(model: Model, pair: int, vectors: Array, k: int) -> Vector:
    """vectors[k], from the pair's higher segment onto the lower one's axes."""
    even = odd = simd.fill(0.0, COMPONENTS)
    for j in range(0, COMPONENTS, 2):
        even += row(model.overlaps, (pair, j)) * item(vectors, (k, j))
        odd += row(model.overlaps, (pair, j + 1)) * item(vectors, (k, j + 1))
    return even + odd


@inline
def _upwards(model: Model, pair: int, first: int, vector: Vector, work: Work) -> Vector:
    """The other way: LANES coordinates, from `first` on."""
    for k in range(LANES):
        simd.store(work.products, k, simd.fold(row(model.overlaps, (pair, first + k)) * vector))
    return totals(work.products)


@helper
def add_others(model: Model, event: Event, own: Array, out: Array, only: int, work: Work) -> None:
    """out[k] += Σ own[j] on k's axes, over the other segments j; for every k if `only` is -1."""
    for a in range(event.count):
        for b in range(event.count):
            high, low = item(event.segments, a), item(event.segments, b)
            if high > low and (only < 0 or only == b):
                simd.store(out, b, row(out, b) + _downwards(model, _pair(high, low), own, a))
            if high > low and (only < 0 or only == a):
                for first in range(0, COMPONENTS, LANES):
                    part = _upwards(model, _pair(high, low), first, row(own, b), work)
                    simd.store(out, (a, first), simd.load(out, (a, first), LANES) + part)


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
    """From a lower segment to a higher is slower, and leaves out the charge's column."""
    overlaps, columns = model.overlaps, work.columns
    if source < target:
        for i in range(CHARGE):
            for first in range(0, COMPONENTS, LANES):
                part = _upwards(model, _pair(target, source), first, row(columns, (group, i)), work)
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
