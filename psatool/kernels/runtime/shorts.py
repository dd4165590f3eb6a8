"""A vector of LANES 16-bit integers, which needs half as many instructions as one of floats.

They support + and -, which wrap round, and `*`, which keeps the upper half of the product: a factor
stands for a fraction of 2¹⁶, and the result is rounded down.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from psatool.kernels.runtime.access import addresses, holds
from psatool.kernels.runtime.simd import LANES, VectorType, shuffle

Shorts = Any

_SHORT = ir.IntType(16)
_NARROW, _WIDE = ir.VectorType(_SHORT, LANES), ir.VectorType(ir.IntType(32), LANES)


class _ShortsType(types.Type):
    pass


@register_model(_ShortsType)
class _ShortsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _ShortsType) -> None:
        super().__init__(manager, kind, _NARROW)


_SHORTS = _ShortsType("Shorts")


def _upper_half(builder: Any, a: Any, b: Any) -> Any:
    product = builder.mul(builder.sext(a, _WIDE), builder.sext(b, _WIDE))
    return builder.trunc(builder.lshr(product, ir.Constant(_WIDE, 16)), _NARROW)


def _overload(symbol: Any, operation: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _SHORTS if a == b == _SHORTS else None)
    lower_builtin(symbol, _SHORTS, _SHORTS)(lambda _, builder, __, args: operation(builder, *args))


_overload(operator.add, ir.IRBuilder.add)
_overload(operator.sub, ir.IRBuilder.sub)
_overload(operator.mul, _upper_half)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (address,) = addresses(context, builder, signature.args, args, _NARROW, 1)
        return holds(builder.load(address, align=2), types.int16)

    return (_SHORTS(array, index), emit) if array.dtype == types.int16 else None


@intrinsic(prefer_literal=True)
def spread(_: Any, vector: Any, lane: Any) -> Any:
    """Broadcast the integer part of a float vector's `lane`, a constant, to 16-bit integers."""
    if not isinstance(lane, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(
            builder.extract_value(args[0], 0), ir.VectorType(cgutils.int32_t, vector.lanes)
        )
        # Spread as pairs: given single shorts, LLVM widens them for `*` and narrows them again.
        low = builder.and_(whole, ir.Constant(whole.type, 0xFFFF))
        pairs = builder.or_(low, builder.shl(whole, ir.Constant(whole.type, 16)))
        spread = shuffle(builder, pairs, [lane.literal_value] * (LANES // 2))
        return builder.bitcast(spread, _NARROW)

    return _SHORTS(vector, lane), emit


@intrinsic
def floats(_: Any, values: Any, more: Any) -> Any:
    """Add the integer `more` to 16-bit `values`, and convert them to a float vector."""
    vector = VectorType(LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(
            ir.Constant(_NARROW, None), builder.trunc(args[1], _SHORT), cgutils.int32_t(0)
        )
        summed = builder.add(args[0], shuffle(builder, first, [0] * LANES))
        return cgutils.pack_array(builder, [builder.sitofp(summed, vector.part)])

    return vector(values, more), emit
