"""Products of 16-bit integers, two components at a time, which x86 does twice as fast as floats.

A *node* is a group of LANES points, stored as (components / 2, LANES, 2). Their norms, and those of
the vectors that they are multiplied by, must not exceed FULL_SCALE, so that no sum overflows.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from psatool.kernels.runtime.access import addresses, holds
from psatool.kernels.runtime.simd import LANES, VectorType, shuffle

FULL_SCALE = 32_700
_SHORT, _INT = ir.IntType(16), ir.IntType(32)
_PAIRS, _SUMS = ir.VectorType(_SHORT, 2 * LANES), ir.VectorType(_INT, LANES)
_FLOATS = VectorType(LANES)


def _products(builder: Any, a: Any, b: Any) -> Any:
    terms = builder.mul(*(builder.sext(x, ir.VectorType(_INT, 2 * LANES)) for x in (a, b)))
    return builder.add(*(shuffle(builder, terms, [*range(k, 2 * LANES, 2)]) for k in (0, 1)))


def _as_vector(builder: Any, sums: Any) -> Any:
    return cgutils.pack_array(builder, [builder.sitofp(sums, _FLOATS.part)])


@intrinsic
def store_whole(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a float vector of whole numbers into an int16 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(_SHORT, LANES)
        places = addresses(context, builder, signature.args, args, stored, vector.parts)
        for part, address in zip(cgutils.unpack_tuple(builder, args[2]), places, strict=True):
            holds(builder.store(builder.fptosi(part, stored), address, align=2), types.int16)
        return context.get_dummy_value()

    return types.none(array, index, vector), emit


@intrinsic
def pair_squares(_: Any, nodes: Any, index: Any) -> Any:
    """The sum of squares of the two components in `nodes[node, pair]`, for each point."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (address,) = addresses(context, builder, signature.args, args, _PAIRS, 1)
        values = holds(builder.load(address, align=2), types.int16)
        return _as_vector(builder, _products(builder, values, values))

    return _FLOATS(nodes, index), emit


@intrinsic
def three_dots(_: Any, nodes: Any, chosen: Any, vectors: Any, first: Any) -> Any:
    """Dot products of the points of the `chosen` nodes with `vectors[first : first + 3]`.

    `vectors` is an int16 array in a record. Returns three vectors of LANES for each node.
    """
    pairs, three = vectors.shape[1] // 2, types.UniTuple(_FLOATS, 3)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        points = [
            addresses(context, builder, (nodes, chosen.dtype), (args[0], node), _PAIRS, pairs)[0]
            for node in cgutils.unpack_tuple(builder, args[1])
        ]
        rows = addresses(context, builder, signature.args[2:], args[2:], _INT, 3 * pairs)[::pairs]
        zeros = ir.Constant(_SUMS, None)
        sums = [[cgutils.alloca_once_value(builder, zeros) for _ in rows] for _ in points]
        with cgutils.for_range(builder, cgutils.intp_t(pairs)) as loop:

            def load(address: Any) -> Any:
                return holds(builder.load(builder.gep(address, [loop.index]), align=2), types.int16)

            loaded = [load(address) for address in points]
            for k, row in enumerate(rows):
                pair = builder.insert_element(ir.Constant(_SUMS, ir.Undefined), load(row), _INT(0))
                spread = builder.bitcast(shuffle(builder, pair, [0] * LANES), _PAIRS)
                for values, totals in zip(loaded, sums, strict=True):
                    more = _products(builder, values, spread)
                    builder.store(builder.add(builder.load(totals[k]), more), totals[k])
        dots = ([_as_vector(builder, builder.load(total)) for total in node] for node in sums)
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, row) for row in dots])

    return types.UniTuple(three, len(chosen))(nodes, chosen, vectors, first), emit
