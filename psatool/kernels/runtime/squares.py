"""Operations on LANES vectors at once."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from psatool.kernels.runtime.access import addresses, holds
from psatool.kernels.runtime.simd import LANES, PART, VectorType, shuffle


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """In place, the LANES x LANES values from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = addresses(context, builder, signature.args, args, PART, LANES)
        rows = [builder.load(address, align=4) for address in places]
        for bit in (1, 2, 4, 8):  # trade this bit of the row's number for that of the lane's
            for i in (i for i in range(LANES) if not i & bit):
                low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
                a, b = rows[i], rows[i + bit]
                rows[i] = shuffle(builder, a, low, b)
                rows[i + bit] = shuffle(builder, a, [lane + bit for lane in low], b)
        for row, address in zip(rows, places, strict=True):
            builder.store(row, address, align=4)
        return context.get_dummy_value()

    return types.none(array, index), emit


@intrinsic
def totals(_: Any, array: Any) -> Any:
    """Of each row of a (LANES, LANES) array, at a third of the cost of as many `simd.total`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = (array, types.intp), (args[0], context.get_constant(types.intp, 0))
        rows = [
            builder.load(at, align=4) for at in addresses(context, builder, *first, PART, LANES)
        ]
        for bit in (8, 4, 2, 1):  # as in `transpose`, but the two halves are added
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            halves = low, [lane + bit for lane in low]
            pairs = zip(rows[:bit], rows[bit:], strict=True)
            rows = [builder.fadd(*(shuffle(builder, a, k, b) for k in halves)) for a, b in pairs]
        return cgutils.pack_array(builder, rows)

    return VectorType(LANES)(array), emit


@intrinsic
def store_square(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The LANES values as four rows of four, with the first at `array[index]` of a record."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quarter, (value,) = ir.VectorType(ir.FloatType(), 4), cgutils.unpack_tuple(builder, args[2])
        step = array.shape[1] // 4
        places = addresses(context, builder, signature.args, args, quarter, 3 * step + 1)[::step]
        for i, address in enumerate(places):
            part = shuffle(builder, value, [*range(4 * i, 4 * i + 4)])
            holds(builder.store(part, address, align=4), array.dtype)
        return context.get_dummy_value()

    return types.none(array, index, vector), emit
