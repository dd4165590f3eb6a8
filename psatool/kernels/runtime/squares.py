"""Transposing LANES vectors."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from psatool.kernels.runtime.access import addresses
from psatool.kernels.runtime.simd import LANES, VectorType, shuffle


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """In place, the LANES x LANES values from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = addresses(context, builder, signature.args, args, VectorType(LANES).part, LANES)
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
