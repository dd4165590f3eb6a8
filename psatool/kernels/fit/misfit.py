"""The continuous fit's χ² and normal equations, in the compressed space.

In the terms of `anchor`, hits with the signal m leave n + g, where g = m0 - δ p + δ² q / 2 - m. So
χ² differs from the anchor's by g . (2n + g), which float32 also keeps better than the usual
s.s - 2 s.m + m.m.
"""

from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.overlap import add_others, carried
from psatool.kernels.fit.spline import interpolate
from psatool.kernels.fit.state import (
    CHARGE,
    RESIDUAL,
    SHIFT,
    Event,
    Solution,
    Work,
    charge_of,
    first_row,
    owner_of,
    position,
    row,
    segment_of,
    shift_of,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.runtime.squares import store_square, totals

PAIR = 2 * LANES


@helper
def fill_columns(model: Model, event: Event, solution: Solution, work: Work) -> None:
    for hit in range(solution.hits):
        segment, at = segment_of(event, solution, hit), position(solution, hit)
        interpolate(
            model.lattice, segment, at, charge_of(solution, hit), event.trust, work.columns, hit
        )
        put(work.owners, hit, owner_of(solution, hit))
        put(work.carried, hit, 0)


@helper
def evaluate(model: Model, event: Event, solution: Solution, work: Work) -> float:
    """χ², on the scale of one segment's COMPONENTS. Fills `work`, but for the normal equations."""
    anchor, delta, gaps, residuals = event.anchor, shift_of(solution), work.gaps, work.residuals
    fill_columns(model, event, solution, work)
    for k in range(event.count):
        series = (row(anchor.curve, k) * delta - row(anchor.slope, k)) * delta
        simd.store(gaps, k, row(anchor.signal, k) + series)
    for hit in range(solution.hits):
        k, signal = owner_of(solution, hit), row(work.columns, (hit, CHARGE))
        simd.store(gaps, k, row(gaps, k) - signal * charge_of(solution, hit))
    for k in range(event.count):
        simd.store(residuals, k, row(anchor.left, k) + row(gaps, k))
    if event.count > 1:
        add_others(model, event, gaps, residuals, -1, work)
    change = pull = simd.fill(0.0, COMPONENTS)
    for k in range(event.count):
        change += row(gaps, k) * (row(residuals, k) + row(anchor.left, k))
        pull += (row(anchor.slope, k) - row(anchor.curve, k) * (2 * delta)) * row(residuals, k)
    work.shift_pull = simd.total(pull)
    return anchor.chi2 + simd.total(change) * event.weight


@inline
def _products(down: int, across: int, work: Work) -> None:
    for i in range(4):
        column = row(work.columns, (down, i))
        for j in range(4):
            simd.store(work.products, 4 * i + j, simd.fold(column * row(work.columns, (across, j))))


@helper
def equations(model: Model, event: Event, groups: int, work: Work) -> None:
    """The normal equations of the first groups of `work.columns`, in `work.factor`."""
    weight, columns, products, out = event.weight, work.columns, work.products, work.factor
    put(out, (RESIDUAL, RESIDUAL), 0.0)
    put(out, (SHIFT, RESIDUAL), work.shift_pull * weight)
    put(out, (SHIFT, SHIFT), work.shift_stiffness * weight)
    for group in range(groups):
        k = item(work.owners, group)
        residual, slope = row(work.residuals, k), row(event.anchor.slope_of_all, k)
        for i in range(4):
            column = row(columns, (group, i))
            simd.store(products, 4 * i + RESIDUAL, simd.fold(column * residual))
            simd.store(products, 4 * i + SHIFT, simd.fold(column * slope))
            simd.store(products, 4 * i + 2, simd.fill(0.0, PAIR))
        store_square(out, (first_row(group), 0), totals(products) * weight)
    for group in range(groups):
        segment = item(event.segments, item(work.owners, group))
        for other in range(groups):
            k = item(work.owners, other)
            theirs = item(event.segments, k)
            if theirs > segment or (theirs == segment and other > group):
                continue
            ours = group if theirs == segment else carried(model, event, group, k, work)
            down, across = (ours, other) if other <= group else (other, ours)
            _products(down, across, work)
            corner = first_row(max(group, other)), first_row(min(group, other))
            store_square(out, corner, totals(products) * weight)
