"""Gaussian elimination on the normal equations, from the last group upwards.

They are the lower triangle of a symmetric matrix, in squares of 4 x 4, row after row. Row and
column 0 of the squares belong to the HEAD, whose lanes are the residual, the shift, and two that
do not count; group g has number g + 1. Squares on the diagonal need only their lower triangle.

`work.factor` holds the matrix, and `work.pivots` what is to be added to its diagonal. With
M D Mᵀ = P, diagonal, for a group's own square D, eliminating it leaves M in place of D, 1 / P in
`work.pivots`, and M B / P for each square B beside it. The rows above become the Schur complement.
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
# The lanes of the head's own square: by how much χ² has fallen, and the shift's equation.
RISE, SHIFT_PULL, SHIFT_STIFFNESS = 0, 4, 5
_ROUNDING = np.float32(1e-6)  # of float32 sums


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
def add_pull(matrix: Array, hit: int, pull: Four) -> None:
    add_square(matrix, hit + 1, HEAD, squares.outer(pull, squares.unit(RESIDUAL)))


@inline
def entry(matrix: Array, down: int, across: int) -> float:
    """Of the lower triangle, by single rows and columns."""
    return item(matrix, (square_at(down >> 2, across >> 2), 4 * (down & 3) + (across & 3)))


@inline
def copy_triangle(source: Array, target: Array, groups: int) -> None:
    for at in range(square_at(groups + 1, 0)):
        simd.store(target, at, simd.load(source, at, LANES))


@inline
def _inverses(p: Four, pq: Four, q: Four, least_p: Four, least_q: Four) -> tuple[Four, Four]:
    """Of the pivots of a 2 x 2 block, from q up; neither division waits for the other. A parameter
    whose pivot is lost in rounding is held."""
    q = simd.if_less(least_q, q, q, least_q * (1 / _ROUNDING))
    determinant, least = p * q - pq * pq, least_p * q
    return q / simd.if_less(least, determinant, determinant, least * (1 / _ROUNDING)), 1.0 / q


@inline
def _factors(matrix: Array, at: int, ridge: Four, least: Four) -> tuple[Square, Four]:
    """M and 1 / P."""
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
    """What is to be added to the diagonal of a group, as it now stands, when it is eliminated."""
    least = (squares.diagonal(square(work.factor, group + 1, group + 1)) + 1.0) * _ROUNDING
    simd.store(work.least, group + 1, least)
    simd.store(work.pivots, group + 1, ridge + least * 2.0)


@helper
def eliminate(first: int, stop: int, work: Work) -> None:
    """Groups `first` to `stop`, each of which has had `set_ridge`."""
    matrix, turned = work.factor, work.turned
    for last in range(stop, first, -1):
        ridge, least = simd.load(work.pivots, last, 4), simd.load(work.least, last, 4)
        turn, per_pivot = _factors(matrix, square_at(last, last), ridge, least)
        simd.store(matrix, square_at(last, last), turn)
        simd.store(work.pivots, last, per_pivot)
        for down in range(last):
            simd.store(turned, down, squares.product(turn, matrix, square_at(last, down)))
        for down in range(last):
            scaled = simd.load(turned, down, LANES) * squares.as_every_column(per_pivot, 0)
            simd.store(matrix, square_at(last, down), scaled)
            for across in range(down + 1):
                after = squares.less_product(square(matrix, down, across), scaled, turned, across)
                simd.store(matrix, square_at(down, across), after)


@inline
def substitute(groups: int, shift: float, work: Work) -> None:
    """Fill `work.move`, given the shift's, after all groups were eliminated."""
    matrix, move = work.factor, work.move
    head = simd.four(1.0, -shift, 0.0, 0.0)
    for down in range(1, groups + 1):
        terms = square(matrix, down, HEAD) * squares.as_every_row(head, 0)
        for across in range(1, down):
            known = squares.as_every_row(simd.load(move, across, 4), 0)
            terms -= square(matrix, down, across) * known
        terms = squares.totals_along_rows(terms) * square(matrix, down, down)
        simd.store(move, down, squares.sum_of_rows(terms))
