"""Dot products and matrix products of vectors of COMPONENTS coordinates."""

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.squares import Square
from psatool.kernels.fit.state import row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.picks import mixer
from psatool.kernels.runtime.products import dot_products
from psatool.kernels.runtime.simd import LANES

one_by_four = dot_products(1, 4, COMPONENTS)
two_by_four = dot_products(2, 4, COMPONENTS)
four_by_four = dot_products(4, 4, COMPONENTS)
sixteen_by_one = dot_products(LANES, 1, COMPONENTS)
_two_by_two = dot_products(2, 2, COMPONENTS)
_of_corner_and_half = mixer([0, 1, 0, 1, 2, 3, 2, 3, *range(LANES, LANES + 8)])


@inline
def group_products(columns: Array, down: int, across: int) -> Square:
    """The 4 x 4 dot products of two groups' columns. If the two groups are the same, only the lower
    triangle is valid."""
    # The branches share no work: LLVM would move it after them, and run out of registers.
    if down == across and not simd.MANY_REGISTERS:
        corner = _two_by_two(columns, down, columns, down)
        return _of_corner_and_half(corner, two_by_four(columns, (down, 2), columns, down))
    return four_by_four(columns, down, columns, across)


@helper
def row_times(matrices: Array, at: int, vectors: Array, k: int, out: Array, to: int) -> None:
    """out[to] = vectors[k] @ matrices[at]"""
    even = odd = simd.fill(0.0, COMPONENTS)
    for j in range(0, COMPONENTS, 2):
        even += row(matrices, (at, j)) * item(vectors, (k, j))
        odd += row(matrices, (at, j + 1)) * item(vectors, (k, j + 1))
    simd.store(out, to, even + odd)


@helper
def times_column(matrices: Array, at: int, vectors: Array, k: int, out: Array, to: int) -> None:
    """out[to] = matrices[at] @ vectors[k]; a little slower than `row_times`."""
    for j in range(0, COMPONENTS, LANES):
        simd.store(out, (to, j), sixteen_by_one(matrices, (at, j), vectors, k))
