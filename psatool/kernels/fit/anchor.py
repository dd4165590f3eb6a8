"""The one solution that is shifted in time exactly.

Shifting every trial signal would cost more than all the rest. So one solution, the *anchor*, is
shifted once, and what it leaves of the event, n, is shifted back. With m0 its signal and p, q that
signal's time derivatives, the event as the unshifted basis sees it at a further shift δ is

    n + m0 - δ p + δ² q / 2
"""

from psatool.kernels.fit.algebra import row_times, times_column
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.overlap import add_others
from psatool.kernels.fit.spline import scalar_field
from psatool.kernels.fit.state import (
    CHARGE,
    MAX_HITS,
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
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline

_SMALL_SHIFT = 0.25  # samples; below it, the series can do with one term less
_SPREAD_ERROR = 0.2  # the share of the spline's error that lies in no particular direction


@inline
def _weigh_axes(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """In an event of one segment, count each axis for less as the spline errs along it."""
    anchor, lattice, segment, roughness = event.anchor, model.lattice, item(event.segments, 0), 0.0
    for hit in range(solution.hits):
        own = scalar_field(lattice, lattice.roughness, segment, hit_of(solution, hit))[0]
        roughness += own * charge_of(solution, hit) ** 2
    variances = row(model.errors, segment) * (_SPREAD_ERROR * roughness * event.weight)
    trust = 1.0 / simd.sqrt(variances + 1.0)
    change, left = trust / row(event.trust, 0), row(work.residuals, 0) * trust
    simd.store(event.trust, 0, trust)
    for vectors in (anchor.signal, anchor.slope, anchor.curve, anchor.slope_of_all, anchor.left):
        simd.store(vectors, 0, row(vectors, 0) * trust)
    for hit in range(solution.hits):
        for i in range(4):
            simd.store(work.columns, (hit, i), row(work.columns, (hit, i)) * change)
    forget_columns(work, solution.hits, MAX_HITS)
    anchor.chi2 = simd.total(left * left) * event.weight


@helper
def drop_anchor(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """At this solution, whose columns `work` holds. Its shift becomes 0, and `work` is left as
    by `misfit.evaluate`."""
    anchor, signal, shifted, left = event.anchor, event.anchor.signal, work.gaps, work.residuals
    delta = anchor.shift = anchor.shift + solution.shift
    solution.shift, spare = 0.0, work.spare
    for k in range(event.count):
        simd.store(signal, k, simd.fill(0.0, COMPONENTS))
    for hit in range(solution.hits):
        own = row(work.columns, (hit, CHARGE)) * charge_of(solution, hit) / row(event.trust, 0)
        simd.store(signal, owner_of(solution, hit), row(signal, owner_of(solution, hit)) + own)
    for k in range(event.count):
        segment = item(event.segments, k)
        row_times(model.derivatives, 2 * segment, signal, k, anchor.slope, k)
        row_times(model.derivatives, 2 * segment + 1, signal, k, spare, 0)
        p, q = row(anchor.slope, k), row(spare, 0) * 0.5
        change = p + q * delta
        if abs(delta) > _SMALL_SHIFT:
            row_times(model.derivatives, 2 * segment, spare, 0, spare, 1)
            change += row(spare, 1) * (delta * delta / 6)
        simd.store(shifted, k, change * -delta - row(signal, k))  # negative, to be added
        simd.store(left, k, row(event.coordinates, k) + row(shifted, k))
        simd.store(anchor.slope_of_all, k, p)
        simd.store(anchor.curve, k, q)
    if event.count > 1:
        add_others(model, event, shifted, left, work)
        add_others(model, event, anchor.slope, anchor.slope_of_all, work)
    explained = worst = 0.0
    for k in range(event.count):
        segment, own = item(event.segments, k), row(left, k)
        explained -= simd.total(row(shifted, k) * (row(event.coordinates, k) + own))
        worst = max(worst, simd.total(own * own))
        times_column(model.derivatives, 2 * segment, left, k, spare, 0)
        own += row(spare, 0) * delta
        if abs(delta) > _SMALL_SHIFT:
            times_column(model.derivatives, 2 * segment + 1, left, k, spare, 1)
            own += row(spare, 1) * (delta * delta / 2)
        simd.store(anchor.left, k, own)
        simd.store(shifted, k, simd.fill(0.0, COMPONENTS))
    anchor.explained = explained
    anchor.chi2 = anchor.plain_chi2 = worst * event.weight
    if event.count == 1:
        _weigh_axes(model, event, solution, work)
    work.shift_pull = work.shift_stiffness = 0.0
    for k in range(event.count):
        simd.store(left, k, row(anchor.left, k))
        work.shift_pull += simd.total(row(anchor.slope, k) * row(left, k))
        work.shift_stiffness += simd.total(row(anchor.slope, k) * row(anchor.slope_of_all, k))
    solution.chi2 = anchor.chi2
