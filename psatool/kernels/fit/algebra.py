"""Products of the fit's vectors, with each other and with square matrices."""

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.state import row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.products import dot_products
from psatool.kernels.runtime.simd import Vector

one_by_four = dot_products(1, 4, COMPONENTS)
two_by_two = dot_products(2, 2, COMPONENTS)
two_by_four = dot_products(2, 4, COMPONENTS)
eight_by_one = dot_products(8, 1, COMPONENTS)

Square = tuple[Vector, Vector, Vector, Vector]
"""Four rows of four."""


@inline
def group_products(columns: Array, down: int, across: int) -> Square:
    """Of two groups' columns. For a group with itself, only the lower triangle is right."""
    # Work that both branches shared would be put off until after them, and its loads spilt.
    if down == across:
        corner = two_by_two(columns, down, columns, down)
        c, d = simd.halves(two_by_four(columns, (down, 2), columns, down))
        return corner, simd.rotated(corner, 2), c, d
    a, b = simd.halves(two_by_four(columns, down, columns, across))
    c, d = simd.halves(two_by_four(columns, (down, 2), columns, across))
    return a, b, c, d


@inline
def store_square(out: Array, down: int, across: int, square: Square, factor: float) -> None:
    simd.store(out, (down, across), square[0] * factor)
    simd.store(out, (down + 1, across), square[1] * factor)
    simd.store(out, (down + 2, across), square[2] * factor)
    simd.store(out, (down + 3, across), square[3] * factor)


@inline
def store_column(out: Array, down: int, across: int, values: Vector) -> None:
    for i in range(4):
        put(out, (down + i, across), simd.lane(values, i))


@helper
def times(matrices: Array, segment: int, which: int, vectors: Array, k: int) -> Vector:
    """vectors[k] @ matrices[segment, which]"""
    even = odd = simd.fill(0.0, COMPONENTS)
    for j in range(0, COMPONENTS, 2):
        even += row(matrices, (segment, which, j)) * item(vectors, (k, j))
        odd += row(matrices, (segment, which, j + 1)) * item(vectors, (k, j + 1))
    return even + odd


@helper
def add_product(
    matrices: Array, at: tuple[int, int], vectors: Array, k: int, by: float, out: Array, to: int
) -> None:
    """out[to] += by * matrices[at] @ vectors[k]"""
    for j in range(0, COMPONENTS, 8):
        part = eight_by_one(matrices, (at[0], at[1], j), vectors, k)
        simd.store(out, (to, j), simd.load(out, (to, j), 8) + part * by)
