"""Project signals from one segment's principal axes onto another's, by their overlap matrix."""

from psatool.core.arrays import Array
from psatool.kernels.fit.algebra import row_times, sixteen_by_one, times_column
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.state import MAX_GROUPS, Event, Work, row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.products import dot_in_eights, row_totals
from psatool.kernels.runtime.simd import LANES, Vector


@inline
def _pair(high: int, low: int) -> int:
    """Index into `model.overlaps` for two segments, `high` > `low`."""
    return (high * (high - 1) >> 1) + low


@helper
def add_others(model: Model, event: Event, signals: Array, out: Array, work: Work) -> None:
    """Add to each `out[k]` the other segments' `signals`, projected onto the axes of rank k."""
    for first in range(1, event.count):
        for second in range(first):
            is_higher = item(event.segments, first) > item(event.segments, second)
            a, b = (first, second) if is_higher else (second, first)
            # Both ways in one pass, since fetching the matrix takes as long as either.
            pair = _pair(item(event.segments, a), item(event.segments, b))
            lower, summed = row(signals, b), row(out, b)
            for j in range(COMPONENTS):
                shared = row(model.overlaps, (pair, j))
                simd.store(work.terms, j, dot_in_eights(shared, lower))
                summed += shared * item(signals, (a, j))
            simd.store(out, b, summed)
            for j in range(0, COMPONENTS, 8):
                simd.store(out, (a, j), simd.load(out, (a, j), 8) + row_totals(work.terms, j))


@inline
def others_in(model: Model, event: Event, signals: Array, k: int, work: Work) -> Vector:
    """Return the sum of the other segments' `signals`, projected onto the axes of rank `k`."""
    summed, target = simd.fill(0.0, COMPONENTS), item(event.segments, k)
    for other in range(event.count):
        source = item(event.segments, other)
        if source > target:
            row_times(model.overlaps, _pair(source, target), signals, other, work.spare, 0)
        elif source < target:
            times_column(model.overlaps, _pair(target, source), signals, other, work.spare, 0)
        else:
            continue
        summed += row(work.spare, 0)
    return summed


@inline
def projected_group(model: Model, event: Event, group: int, k: int, work: Work) -> int:
    """Return the index in `work.columns` of a group's projection onto the axes of rank `k`, and
    compute that projection if it is missing."""
    to, done = MAX_GROUPS * (k + 1) + group, item(work.projected, group)
    if not done >> k & 1:
        source = item(event.segments, item(work.ranks, group))
        _project_group(model, source, item(event.segments, k), group, to, work)
        put(work.projected, group, done | 1 << k)
    return to


@helper
def _project_group(model: Model, source: int, target: int, group: int, to: int, work: Work) -> None:
    """Project a group from the axes of `source` onto those of `target`, into group `to`. It is
    slower from a lower segment to a higher, since only one triangle of overlaps is stored."""
    overlaps, columns = model.overlaps, work.columns
    if source < target:
        pair = _pair(target, source)
        for first in range(0, COMPONENTS, LANES):
            for i in range(4):
                part = sixteen_by_one(overlaps, (pair, first), columns, (group, i))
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
