"""The continuous fit's χ² and normal equations, in the compressed space.

In the terms of `anchor`, hits with the signal m leave n + g, where g = m0 - δ p + δ² q / 2 - m. So
χ² differs from the anchor's by g . (2n + g), which float32 also keeps better than the usual
s.s - 2 s.m + m.m.
"""

from psatool.kernels.fit import squares
from psatool.kernels.fit.algebra import group_products, one_by_four
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import HEAD, square_at
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.overlap import add_others, carried
from psatool.kernels.fit.state import (
    CHARGE,
    Event,
    Solution,
    Work,
    charge_of,
    owner_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper


@helper
def evaluate(model: Model, event: Event, solution: Solution, work: Work) -> float:
    """χ², on the scale of one segment's COMPONENTS. Fills `work`, but for the normal equations."""
    anchor, delta, gaps, residuals = event.anchor, solution.shift, work.gaps, work.residuals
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
        add_others(model, event, gaps, residuals, work)
    change = pull = simd.fill(0.0, COMPONENTS)
    for k in range(event.count):
        change += row(gaps, k) * (row(residuals, k) + row(anchor.left, k))
        pull += (row(anchor.slope, k) - row(anchor.curve, k) * (2 * delta)) * row(residuals, k)
    work.shift_pull = simd.total(pull)
    return anchor.chi2 + simd.total(change) * event.weight


@helper
def equations(model: Model, event: Event, groups: int, work: Work) -> None:
    """The normal equations of the first groups of `work.columns`, in `work.factor`."""
    weight, columns, out = event.weight, work.columns, work.factor
    shift, zeros = simd.four(work.shift_pull, work.shift_stiffness, 0.0, 0.0), simd.fill(0.0, 4)
    simd.store(out, HEAD, squares.of_rows(zeros, shift * weight, zeros, zeros))
    for group in range(groups):
        k = item(work.owners, group)
        pulls = one_by_four(work.residuals, k, columns, group) * weight
        slopes = one_by_four(event.anchor.slope_of_all, k, columns, group) * weight
        simd.store(out, square_at(group + 1, HEAD), squares.of_columns(pulls, slopes))
    crowds = 0  # a byte for each hit segment
    for group in range(groups):
        crowds += 1 << 8 * item(work.owners, group)
    for group in range(groups):
        ours = item(work.owners, group)
        for other in range(group + 1):
            theirs, down, across = item(work.owners, other), group, other
            if theirs != ours:
                # The segment with fewer groups goes to the other's axes; or else the easier way.
                more = (crowds >> 8 * ours & 255) - (crowds >> 8 * theirs & 255)
                downwards = item(event.segments, ours) > item(event.segments, theirs)
                if more < 0 or (more == 0 and downwards):
                    down = carried(model, event, group, theirs, work)
                else:
                    across = carried(model, event, other, ours, work)
            square = group_products(columns, down, across)
            simd.store(out, square_at(group + 1, other + 1), square * weight)
