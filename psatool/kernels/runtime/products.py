"""Several dot products at once, which then share their loads and the sums across their lanes."""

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
    """The addresses of each row's registers. They are hidden from LLVM, which would otherwise keep
    what one call has loaded for the next, and run out of registers."""
    part, each = VectorType(REGISTER).part, length // REGISTER
    first = addresses(context, builder, kinds, args, part, count * each)[0]
    first = builder.asm(ir.FunctionType(first.type, [first.type]), "", "=r,0", [first], True)
    places = [builder.gep(first, [_INT(k)]) for k in range(count * each)]
    return [places[k * each : (k + 1) * each] for k in range(count)]


def _totals(builder: Any, sums: list[Any]) -> Any:
    """Of 4 or 8 vectors. Until the last step no value leaves its group of four lanes: processors
    are slow at that."""

    def added(a: Any, b: Any, first: list[int], second: list[int]) -> Any:
        return builder.fadd(shuffle(builder, a, first, b), shuffle(builder, a, second, b))

    if sums[0].type.count > 8:
        sums = [added(each, each, [*range(8)], [*range(8, 16)]) for each in sums]
    for lanes in (
        ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        ([0, 1, 10, 11, 4, 5, 14, 15], [2, 3, 8, 9, 6, 7, 12, 13]),
    ):
        sums = [added(a, b, *lanes) for a, b in zip(sums[::2], sums[1::2], strict=True)]
    if len(sums) == 1:
        return added(sums[0], sums[0], [0, 1, 2, 3], [4, 5, 6, 7])
    return added(sums[0], sums[1], [0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11])


@intrinsic
def dot_in_eights(_: Any, a: Any, b: Any) -> Any:
    """Eight numbers that add up to the dot product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [[*range(k, k + REGISTER)] for k in range(0, simd.LANES, REGISTER)]
        ours, theirs = (
            [
                shuffle(builder, part, own)
                for part in cgutils.unpack_tuple(builder, x)
                for own in lanes
            ]
            for x in args
        )
        summed, *terms = (
            builder.fmul(x, y, flags=_FUSE) for x, y in zip(ours, theirs, strict=True)
        )
        for term in terms:
            summed = builder.fadd(summed, term, flags=_FUSE)
        if REGISTER > 8:
            summed = builder.fadd(*(shuffle(builder, summed, [*range(k, k + 8)]) for k in (0, 8)))
        return cgutils.pack_array(builder, [summed])

    return VectorType(8)(a, b), emit


@intrinsic
def row_totals(_: Any, array: Any, index: Any) -> Any:
    """Of eight rows of eight, from `array[index]` on."""
    vector = VectorType(8)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = addresses(context, builder, signature.args, args, vector.part, 8)
        rows = [holds(builder.load(place, align=4), types.float32) for place in places]
        return cgutils.pack_array(builder, [_totals(builder, rows)])

    return vector(array, index), emit


def dot_products(down: int, across: int, length: int) -> Any:
    """An intrinsic (a, i, b, j): `down` rows from a[i] on, each with `across` rows from b[j] on.

    Rows have `length` floats. There must be 4 or 8 products.
    """

    @intrinsic
    def dots(_: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            ours = _rows(context, builder, signature.args[:2], args[:2], down, length)
            theirs = _rows(context, builder, signature.args[2:], args[2:], across, length)
            sums: list[Any] = []
            for k in range(length // REGISTER):
                left, right = (
                    [holds(builder.load(row[k], align=4), types.float32) for row in rows]
                    for rows in (ours, theirs)
                )
                terms = [builder.fmul(x, y, flags=_FUSE) for x in left for y in right]
                pairs = zip(sums, terms, strict=False)
                sums = [builder.fadd(x, y, flags=_FUSE) for x, y in pairs] or terms
            return cgutils.pack_array(builder, [_totals(builder, sums)])

        return VectorType(down * across)(a, i, b, j), emit

    return dots
