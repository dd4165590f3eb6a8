"""The fit's χ² and normal equations, in coordinates on the principal axes.

In the notation of `linearise`, hits with the signal m leave the residual n + g, where g = m0 - δ p
+ δ² q / 2 - m. Their χ² differs from the linearisation point's by g . (2n + g), which loses less
precision in float32 than s.s - 2 s.m + m.m.
"""

from psatool.kernels.fit import squares
from psatool.kernels.fit.algebra import group_products, one_by_four
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import HEAD, square_at
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.overlap import add_others, projected_group
from psatool.kernels.fit.state import (
    CHARGE,
    Event,
    Solution,
    Work,
    charge_of,
    rank_of,
    row,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper


@helper
def evaluate(model: Model, event: Event, solution: Solution, work: Work) -> float:
    """Return χ², and make `work` describe `solution`, except for the normal equations. A good fit
    has a χ² near COMPONENTS, however many segments are hit."""
    point, delta = event.linearisation, solution.shift
    differences, residuals = work.differences, work.residuals
    fill_columns(model, event, solution, work)
    for k in range(event.count):
        series = (row(point.curve, k) * delta - row(point.slope, k)) * delta
        simd.store(differences, k, row(point.signal, k) + series)
    for hit in range(solution.hits):
        k, signal = rank_of(solution, hit), row(work.columns, (hit, CHARGE))
        simd.store(differences, k, row(differences, k) - signal * charge_of(solution, hit))
    for k in range(event.count):
        simd.store(residuals, k, row(point.residual, k) + row(differences, k))
    if event.count > 1:
        add_others(model, event, differences, residuals, work)
    change = rhs = simd.fill(0.0, COMPONENTS)
    for k in range(event.count):
        change += row(differences, k) * (row(residuals, k) + row(point.residual, k))
        rhs += (row(point.slope, k) - row(point.curve, k) * (2 * delta)) * row(residuals, k)
    work.shift_rhs = simd.total(rhs)
    return point.chi2 + simd.total(change) * event.weight


@helper
def equations(model: Model, event: Event, groups: int, work: Work) -> None:
    """Put the normal equations of the first `groups` groups in `work.factor`."""
    weight, columns, out = event.weight, work.columns, work.factor
    shift, zeros = simd.four(work.shift_rhs, work.shift_curvature, 0.0, 0.0), simd.fill(0.0, 4)
    simd.store(out, HEAD, squares.of_rows(zeros, shift * weight, zeros, zeros))
    for group in range(groups):
        k = item(work.ranks, group)
        rhs = one_by_four(work.residuals, k, columns, group) * weight
        slopes = one_by_four(event.linearisation.total_slope, k, columns, group) * weight
        simd.store(out, square_at(group + 1, HEAD), squares.of_columns(rhs, slopes))
    counts = 0  # the number of groups in each hit segment, one byte each
    for group in range(groups):
        counts += 1 << 8 * item(work.ranks, group)
    for group in range(groups):
        rank = item(work.ranks, group)
        for other in range(group + 1):
            other_rank, down, across = item(work.ranks, other), group, other
            if other_rank != rank:
                # Project the segment with fewer groups; in a tie, take the faster direction.
                more = (counts >> 8 * rank & 255) - (counts >> 8 * other_rank & 255)
                downwards = item(event.segments, rank) > item(event.segments, other_rank)
                if more < 0 or (more == 0 and downwards):
                    down = projected_group(model, event, group, other_rank, work)
                else:
                    across = projected_group(model, event, other, rank, work)
            square = group_products(columns, down, across)
            simd.store(out, square_at(group + 1, other + 1), square * weight)
