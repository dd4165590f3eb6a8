"""Algebra of 4 x 4 matrices (`Square`, row by row in one SIMD vector) and 4-vectors (`Four`)."""

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.picks import mixer, picker
from psatool.kernels.runtime.simd import LANES, Vector

Four = Vector
Square = Vector

_FOUR = range(4)
_CELLS = [(i, j) for i in _FOUR for j in _FOUR]

# Shuffles, called as f(square, n) to pick row, column or lane n. A `Four` counts as row 0.
column_of = picker(lambda n: [4 * i + n for i in _FOUR])
spread = picker(lambda n: [n] * 4)
as_every_row = picker(lambda n: [4 * n + j for _, j in _CELLS])
as_every_column = picker(lambda n: [4 * n + i for i, _ in _CELLS])
_every_column_as = picker(lambda n: [4 * i + n for i, _ in _CELLS])
_columns_swapped = picker(lambda n: [4 * i + (j ^ n) for i, j in _CELLS])
_diagonal = picker(lambda _: [5 * i for i in _FOUR])
_transposed = picker(lambda _: [4 * j + i for i, j in _CELLS])

_two_rows = mixer([*_FOUR, *range(LANES, LANES + 4)])
of_halves = mixer([*range(8), *range(LANES, LANES + 8)])
of_columns = mixer([i + LANES * (j % 2) for i, j in _CELLS])
"""Make the square with columns a, b, a, b from two `Four`s."""


@inline
def of_rows(a: Four, b: Four, c: Four, d: Four) -> Square:
    return of_halves(_two_rows(a, b), _two_rows(c, d))


@inline
def unit(n: int) -> Four:
    return simd.four(n == 0, n == 1, n == 2, n == 3)


@inline
def diagonal(square: Square) -> Four:
    return _diagonal(square, 0)


@inline
def of_diagonal(values: Four) -> Square:
    return of_rows(unit(0), unit(1), unit(2), unit(3)) * as_every_row(values, 0)


@inline
def transposed(square: Square) -> Square:
    return _transposed(square, 0)


@inline
def outer(a: Four, b: Four) -> Square:
    return as_every_column(a, 0) * as_every_row(b, 0)


@inline
def _rows(squares: Array, at: int) -> tuple[Square, Square, Square, Square]:
    """Load four squares, each one row of `squares[at]` repeated. That is faster than shuffling."""
    return (
        as_every_row(simd.load(squares, (at, 0), 4), 0),
        as_every_row(simd.load(squares, (at, 4), 4), 0),
        as_every_row(simd.load(squares, (at, 8), 4), 0),
        as_every_row(simd.load(squares, (at, 12), 4), 0),
    )


@inline
def product(a: Square, squares: Array, at: int) -> Square:
    """Return a @ squares[at]."""
    w, x, y, z = _rows(squares, at)
    summed = _every_column_as(a, 3) * z + _every_column_as(a, 2) * y
    return summed + _every_column_as(a, 1) * x + _every_column_as(a, 0) * w


@inline
def less_product(start: Square, a: Square, squares: Array, at: int) -> Square:
    """Return start - aᵀ @ squares[at]."""
    w, x, y, z = _rows(squares, at)
    start = start - as_every_column(a, 3) * z - as_every_column(a, 2) * y
    return start - as_every_column(a, 1) * x - as_every_column(a, 0) * w


@inline
def totals_along_rows(square: Square) -> Square:
    """Replace every element by the sum of its row."""
    pairs = square + _columns_swapped(square, 1)
    return pairs + _columns_swapped(pairs, 2)


@inline
def sum_of_rows(square: Square) -> Four:
    upper, lower = simd.halves(square)
    first, second = simd.halves(upper + lower)
    return first + second
