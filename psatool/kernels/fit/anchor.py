"""The one solution that is shifted in time exactly.

Shifting every trial signal would cost more than all the rest. So one solution, the *anchor*, is
shifted once, and what it leaves of the event, n, is shifted back. With m0 its signal and p, q that
signal's time derivatives, the event as the unshifted basis sees it at a further shift δ is

    n + m0 - δ p + δ² q / 2
"""

from psatool.kernels.fit.algebra import add_product, times
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.overlap import add_others
from psatool.kernels.fit.spline import scalar_field
from psatool.kernels.fit.state import (
    CHARGE,
    MAX_HITS,
    SHIFT,
    Event,
    Solution,
    Work,
    charge_of,
    forget_columns,
    owner_of,
    position,
    row,
    shift_of,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline

_SMALL_SHIFT = 0.3  # samples; below it, the series can do with one term less
_SPREAD_ERROR = 0.15  # the share of the spline's error that lies in no particular direction


@inline
def _weigh_axes(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """In an event of one segment, count each axis for less as the spline errs along it."""
    anchor, lattice, segment, roughness = event.anchor, model.lattice, item(event.segments, 0), 0.0
    for hit in range(solution.hits):
        own = scalar_field(lattice, lattice.roughness, segment, position(solution, hit))[0]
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
    delta = anchor.shift = anchor.shift + shift_of(solution)
    put(solution.parameters, SHIFT, 0.0)
    for k in range(event.count):
        simd.store(signal, k, simd.fill(0.0, COMPONENTS))
    for hit in range(solution.hits):
        own = row(work.columns, (hit, CHARGE)) * charge_of(solution, hit) / row(event.trust, 0)
        simd.store(signal, owner_of(solution, hit), row(signal, owner_of(solution, hit)) + own)
    for k in range(event.count):
        segment = item(event.segments, k)
        p = times(model.derivatives, segment, 0, signal, k)
        q = times(model.derivatives, segment, 1, signal, k) * 0.5
        change = p + q * delta
        if abs(delta) > _SMALL_SHIFT:
            change += times(model.derivatives, segment, 2, signal, k) * (delta * delta / 6)
        simd.store(shifted, k, change * -delta - row(signal, k))  # negative, to be added
        simd.store(left, k, row(event.coordinates, k) + row(shifted, k))
        simd.store(anchor.slope, k, p)
        simd.store(anchor.slope_of_all, k, p)
        simd.store(anchor.curve, k, q)
    if event.count > 1:
        add_others(model, event, shifted, left, -1)
        add_others(model, event, anchor.slope, anchor.slope_of_all, -1)
    explained = worst = 0.0
    for k in range(event.count):
        segment, own = item(event.segments, k), row(left, k)
        explained -= simd.total(row(shifted, k) * (row(event.coordinates, k) + own))
        worst = max(worst, simd.total(own * own))
        simd.store(anchor.left, k, own)
        add_product(model.derivatives, (segment, 0), left, k, delta, anchor.left, k)
        if abs(delta) > _SMALL_SHIFT:
            add_product(model.derivatives, (segment, 1), left, k, delta**2 / 2, anchor.left, k)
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
