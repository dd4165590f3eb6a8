"""Several dot products at once, which share their loads and their sums across lanes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import addresses, holds
from psatool.kernels.runtime.simd import VectorType, shuffle

REGISTER = 16 if simd.MANY_REGISTERS else 8  # floats
_FUSE, _INT = ("contract",), ir.IntType(32)


def _rows(context: Any, builder: Any, kinds: Any, args: Any, count: int, length: int) -> list[Any]:
    """The addresses of the register-sized parts of `count` rows.

    They are hidden from LLVM, which would otherwise keep one call's loads for the next and run out
    of registers.
    """
    part, per_row = VectorType(REGISTER).part, length // REGISTER
    first = addresses(context, builder, kinds, args, part, count * per_row)[0]
    first = builder.asm(ir.FunctionType(first.type, [first.type]), "", "=r,0", [first], True)
    places = [builder.gep(first, [_INT(k)]) for k in range(count * per_row)]
    return [places[k * per_row : (k + 1) * per_row] for k in range(count)]


def _totals(builder: Any, sums: list[Any]) -> Any:
    """Sum the lanes of each of 4, 8 or 16 vectors, giving one vector of the totals.

    The vectors need at least that many lanes. The first shuffles stay within groups of four lanes,
    where processors are fastest.
    """
    width = sums[0].type.count

    def added(vectors: list[Any], first: list[int], second: list[int]) -> list[Any]:
        return [
            builder.fadd(shuffle(builder, a, first, b), shuffle(builder, a, second, b))
            for a, b in zip(vectors[::2], vectors[1::2] or vectors, strict=True)
        ]

    count, w = len(sums), width
    for both in (
        ([0, w, 1, w + 1], [2, w + 2, 3, w + 3]),
        ([0, 1, w + 2, w + 3], [2, 3, w, w + 1]),
    ):
        sums = added(sums, *([k + lane for k in range(0, w, 4) for lane in ids] for ids in both))
    while sums[1:] or sums[0].type.count > count:  # groups of four, with their neighbours
        lanes = range(sums[0].type.count * min(len(sums), 2))
        sums = added(sums, [k for k in lanes if not k & 4], [k for k in lanes if k & 4])
    return sums[0]


@intrinsic
def dot_in_eights(_: Any, a: Any, b: Any) -> Any:
    """A vector of eight partial sums of the dot product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [[*range(k, k + REGISTER)] for k in range(0, simd.LANES, REGISTER)]
        a_parts, b_parts = (
            [
                shuffle(builder, part, ids)
                for part in cgutils.unpack_tuple(builder, x)
                for ids in lanes
            ]
            for x in args
        )
        summed, *terms = (
            builder.fmul(x, y, flags=_FUSE) for x, y in zip(a_parts, b_parts, strict=True)
        )
        for term in terms:
            summed = builder.fadd(summed, term, flags=_FUSE)
        if REGISTER > 8:
            summed = builder.fadd(*(shuffle(builder, summed, [*range(k, k + 8)]) for k in (0, 8)))
        return cgutils.pack_array(builder, [summed])

    return VectorType(8)(a, b), emit


@intrinsic
def row_totals(_: Any, array: Any, index: Any) -> Any:
    """The sum of each of eight rows of eight floats, from `array[index]` on."""
    vector = VectorType(8)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = addresses(context, builder, signature.args, args, vector.part, 8)
        rows = [holds(builder.load(place, align=4), types.float32) for place in places]
        return cgutils.pack_array(builder, [_totals(builder, rows)])

    return vector(array, index), emit


def _sums(builder: Any, a_parts: list[Any], b_parts: list[Any]) -> list[Any]:
    sums: list[Any] = []
    for k in range(len(a_parts[0])):
        left, right = (
            [holds(builder.load(row[k], align=4), types.float32) for row in rows]
            for rows in (a_parts, b_parts)
        )
        terms = [builder.fmul(x, y, flags=_FUSE) for x in left for y in right]
        sums = [builder.fadd(x, y, flags=_FUSE) for x, y in zip(sums, terms, strict=False)] or terms
    return sums


def dot_products(down: int, across: int, length: int) -> Any:
    """Make an intrinsic (a, i, b, j) for the dot products of a[i:i + down] with b[j:j + across].

    Rows have `length` floats. There must be 4, 8 or 16 products.
    """

    @intrinsic
    def dots(_: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            step, totals = min(REGISTER // across, down), []  # rows whose sums fit in registers
            for top in range(0, down, step):
                a_parts = _rows(context, builder, signature.args[:2], args[:2], down, length)
                b_parts = _rows(context, builder, signature.args[2:], args[2:], across, length)
                totals.append(_totals(builder, _sums(builder, a_parts[top : top + step], b_parts)))
            whole = shuffle(builder, totals[0], [*range(down * across)], totals[-1])
            return cgutils.pack_array(builder, [whole])

        return VectorType(down * across)(a, i, b, j), emit

    return dots
