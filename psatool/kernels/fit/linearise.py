"""The linearisation point: the one solution to which the time shift is applied exactly.

Shifting every trial signal would cost more than the rest of the fit. Instead one solution is
shifted, and its residual n is shifted back. With m0 that solution's signal, and p and q its time
derivatives, the event as the unshifted basis sees it at a further shift δ is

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
    rank_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline

_SMALL_SHIFT = 0.25  # samples: below it the series' last term is negligible
_SPREAD_ERROR = 0.2  # share of the spline's error variance that has no main direction: it is noise


@inline
def _weigh_axes(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """Add the spline's error to the noise of each axis, through `event.axis_weights`. Applies to
    single-segment events only."""
    point, lattice = event.linearisation, model.lattice
    segment, roughness = item(event.segments, 0), 0.0
    for hit in range(solution.hits):
        at_hit = scalar_field(lattice, lattice.roughness, segment, hit_of(solution, hit))[0]
        roughness += at_hit * charge_of(solution, hit) ** 2
    variances = row(model.errors, segment) * (_SPREAD_ERROR * roughness * event.weight)
    axis_weights = 1.0 / simd.sqrt(variances + 1.0)
    change = axis_weights / row(event.axis_weights, 0)
    residual = row(work.residuals, 0) * axis_weights
    simd.store(event.axis_weights, 0, axis_weights)
    for vectors in (point.signal, point.slope, point.curve, point.total_slope, point.residual):
        simd.store(vectors, 0, row(vectors, 0) * axis_weights)
    for hit in range(solution.hits):
        for i in range(4):
            simd.store(work.columns, (hit, i), row(work.columns, (hit, i)) * change)
    forget_columns(work, solution.hits, MAX_HITS)
    point.chi2 = simd.total(residual * residual) * event.weight


@helper
def linearise(model: Model, event: Event, solution: Solution, work: Work) -> None:
    """Make `solution` the linearisation point, which sets its relative shift to 0. `work` must hold
    its columns, and afterwards describes it."""
    point, signal = event.linearisation, event.linearisation.signal
    shifted, residuals = work.differences, work.residuals
    delta = point.shift = point.shift + solution.shift
    solution.shift, spare = 0.0, work.spare
    for k in range(event.count):
        simd.store(signal, k, simd.fill(0.0, COMPONENTS))
    for hit in range(solution.hits):
        k, weighted = rank_of(solution, hit), row(work.columns, (hit, CHARGE))
        part = weighted * charge_of(solution, hit) / row(event.axis_weights, 0)
        simd.store(signal, k, row(signal, k) + part)
    for k in range(event.count):
        segment = item(event.segments, k)
        row_times(model.derivatives, 2 * segment, signal, k, point.slope, k)
        row_times(model.derivatives, 2 * segment + 1, signal, k, spare, 0)
        p, q = row(point.slope, k), row(spare, 0) * 0.5
        change = p + q * delta
        if abs(delta) > _SMALL_SHIFT:
            row_times(model.derivatives, 2 * segment, spare, 0, spare, 1)
            change += row(spare, 1) * (delta * delta / 6)
        simd.store(shifted, k, change * -delta - row(signal, k))  # minus the shifted signal
        simd.store(residuals, k, row(event.coordinates, k) + row(shifted, k))
        simd.store(point.total_slope, k, p)
        simd.store(point.curve, k, q)
    if event.count > 1:
        add_others(model, event, shifted, residuals, work)
        add_others(model, event, point.slope, point.total_slope, work)
    explained = worst = 0.0
    for k in range(event.count):
        segment, residual = item(event.segments, k), row(residuals, k)
        explained -= simd.total(row(shifted, k) * (row(event.coordinates, k) + residual))
        worst = max(worst, simd.total(residual * residual))
        times_column(model.derivatives, 2 * segment, residuals, k, spare, 0)
        residual += row(spare, 0) * delta
        if abs(delta) > _SMALL_SHIFT:
            times_column(model.derivatives, 2 * segment + 1, residuals, k, spare, 1)
            residual += row(spare, 1) * (delta * delta / 2)
        simd.store(point.residual, k, residual)
        simd.store(shifted, k, simd.fill(0.0, COMPONENTS))
    point.explained = explained
    point.chi2 = point.unweighted_chi2 = worst * event.weight
    if event.count == 1:
        _weigh_axes(model, event, solution, work)
    work.shift_rhs = work.shift_curvature = 0.0
    for k in range(event.count):
        simd.store(residuals, k, row(point.residual, k))
        work.shift_rhs += simd.total(row(point.slope, k) * row(residuals, k))
        work.shift_curvature += simd.total(row(point.slope, k) * row(point.total_slope, k))
    solution.chi2 = point.chi2
