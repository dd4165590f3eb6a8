"""Block Gaussian elimination of the normal equations, from the last group upwards.

The symmetric matrix is stored as its lower triangle of 4 x 4 squares, row after row. Row and column
0, the HEAD, hold the residual (the right-hand side), the shift, and two unused lanes. Group g has
row g + 1. Squares on the diagonal need only their own lower triangle.

`work.factor` holds the matrix, and `work.pivots` what is to be added to its diagonal. Let D be a
group's diagonal square, and M D Mᵀ = P be diagonal. Eliminating the group leaves M in place of D, 1
/ P in `work.pivots`, and M B / P in place of each square B beside D. The rows above become the
Schur complement.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit import squares
from psatool.kernels.fit.squares import Four, Square, spread
from psatool.kernels.fit.state import Work
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES

HEAD = 0
RESIDUAL, SHIFT = range(2)
# Lanes of the square (HEAD, HEAD): the change in χ² so far, and the shift's equation.
CHI2_CHANGE, SHIFT_RHS, SHIFT_CURVATURE = 0, 4, 5
_ROUNDING = np.float32(1e-6)  # relative error of a float32 sum


@inline
def square_at(down: int, across: int) -> int:
    return (down * (down + 1) >> 1) + across


@inline
def square(matrix: Array, down: int, across: int) -> Square:
    return simd.load(matrix, square_at(down, across), LANES)


@inline
def add_square(matrix: Array, down: int, across: int, more: Square) -> None:
    simd.store(matrix, square_at(down, across), square(matrix, down, across) + more)


@inline
def add_rhs(matrix: Array, hit: int, rhs: Four) -> None:
    add_square(matrix, hit + 1, HEAD, squares.outer(rhs, squares.unit(RESIDUAL)))


@inline
def entry(matrix: Array, down: int, across: int) -> float:
    """One element of the lower triangle, by scalar row and column."""
    return item(matrix, (square_at(down >> 2, across >> 2), 4 * (down & 3) + (across & 3)))


@inline
def copy_triangle(source: Array, target: Array, groups: int) -> None:
    for at in range(square_at(groups + 1, 0)):
        simd.store(target, at, simd.load(source, at, LANES))


@inline
def _inverses(p: Four, pq: Four, q: Four, least_p: Four, least_q: Four) -> tuple[Four, Four]:
    """Return the inverse pivots of the matrix [[p, pq], [pq, q]], with q eliminated first. A pivot
    that is lost in rounding is made huge, which fixes its parameter."""
    q = simd.if_less(least_q, q, q, least_q * (1 / _ROUNDING))
    determinant, least = p * q - pq * pq, least_p * q
    return q / simd.if_less(least, determinant, determinant, least * (1 / _ROUNDING)), 1.0 / q


@inline
def _factors(matrix: Array, at: int, ridge: Four, least: Four) -> tuple[Square, Four]:
    """Return M and 1 / P for the diagonal square `matrix[at]` plus `ridge`."""
    of_a, of_b, of_c, of_d = squares.unit(0), squares.unit(1), squares.unit(2), squares.unit(3)
    a, b = simd.load(matrix, at, 4) + ridge, simd.load(matrix, (at, 4), 4) + ridge * of_b
    c = simd.load(matrix, (at, 8), 4) + ridge * of_c
    d = simd.load(matrix, (at, 12), 4) + ridge * of_d
    per_c, per_d = _inverses(
        spread(c, 2), spread(d, 2), spread(d, 3), spread(least, 2), spread(least, 3)
    )
    c, of_c = c - d * spread(d, 2) * per_d, of_c - of_d * spread(d, 2) * per_d
    a = a - d * spread(d, 0) * per_d - c * spread(c, 0) * per_c
    b = b - d * spread(d, 1) * per_d - c * spread(c, 1) * per_c
    of_a = of_a - of_d * spread(d, 0) * per_d - of_c * spread(c, 0) * per_c
    of_b = of_b - of_d * spread(d, 1) * per_d - of_c * spread(c, 1) * per_c
    per_a, per_b = _inverses(
        spread(a, 0), spread(b, 0), spread(b, 1), spread(least, 0), spread(least, 1)
    )
    of_a -= of_b * spread(b, 0) * per_b
    per_pivot = squares.diagonal(squares.of_rows(per_a, per_b, per_c, per_d))
    return squares.of_rows(of_a, of_b, of_c, of_d), per_pivot


@inline
def set_ridge(group: int, ridge: Four, work: Work) -> None:
    """Set what `eliminate` adds to a group's diagonal: `ridge`, and a guard against rounding."""
    least = (squares.diagonal(square(work.factor, group + 1, group + 1)) + 1.0) * _ROUNDING
    simd.store(work.least, group + 1, least)
    simd.store(work.pivots, group + 1, ridge + least * 2.0)


@helper
def eliminate(first: int, stop: int, work: Work) -> None:
    """Eliminate groups `first` to `stop`. Call `set_ridge` for each of them first."""
    matrix, transformed = work.factor, work.transformed
    for last in range(stop, first, -1):
        ridge, least = simd.load(work.pivots, last, 4), simd.load(work.least, last, 4)
        m, per_pivot = _factors(matrix, square_at(last, last), ridge, least)
        simd.store(matrix, square_at(last, last), m)
        simd.store(work.pivots, last, per_pivot)
        for down in range(last):
            simd.store(transformed, down, squares.product(m, matrix, square_at(last, down)))
        for down in range(last):
            scaled = simd.load(transformed, down, LANES) * squares.as_every_column(per_pivot, 0)
            simd.store(matrix, square_at(last, down), scaled)
            for across in range(down + 1):
                after = squares.less_product(
                    square(matrix, down, across), scaled, transformed, across
                )
                simd.store(matrix, square_at(down, across), after)


@inline
def substitute(groups: int, shift: float, work: Work) -> None:
    """Back-substitute into `work.move`, given the step in the shift."""
    matrix, move = work.factor, work.move
    head = simd.four(1.0, -shift, 0.0, 0.0)
    for down in range(1, groups + 1):
        terms = square(matrix, down, HEAD) * squares.as_every_row(head, 0)
        for across in range(1, down):
            solved = squares.as_every_row(simd.load(move, across, 4), 0)
            terms -= square(matrix, down, across) * solved
        terms = squares.totals_along_rows(terms) * square(matrix, down, down)
        simd.store(move, down, squares.sum_of_rows(terms))
