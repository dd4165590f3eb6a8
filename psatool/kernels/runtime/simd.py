"""A float32 vector type for Numba.

The kernels' inner loops are only 16 to 48 long, where the auto-vectoriser's checks cost more
than the arithmetic. A `Vector` is one or more LLVM vectors of LANES floats, or one of 4 or 8, which
LLVM maps onto whatever registers the processor has. It supports + - * / with vectors and scalars.
Loads and stores check bounds only under NUMBA_BOUNDSCHECK=1.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from psatool.kernels.runtime.access import addresses, holds
from psatool.kernels.runtime.access import item as item
from psatool.kernels.runtime.access import prefetch as prefetch

LANES = 16
Vector = Any
single: Any = np.float32  # keeps a sum of scalars out of float64

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# AVX-512's registers hold 32 x LANES floats, and AVX2's or NEON's a quarter of that. A loop whose
# sums do not fit in them takes three times as long.
MANY_REGISTERS = "+avx512f" in _FEATURES

_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_FUSE = ("contract",)


class VectorType(types.Type):
    def __init__(self, width: int) -> None:
        # One wide LLVM vector would do, but unless its width is a power of two it is kept
        # lane by lane across branches.
        self.lanes = min(width, LANES)
        self.part, self.parts = ir.VectorType(_FLOAT, self.lanes), width // self.lanes
        self.llvm = ir.ArrayType(self.part, self.parts)
        super().__init__(f"Vector{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


def _vector_of(width: Any) -> VectorType | None:
    """The vector type for a constant 4, 8 or multiple of LANES, or for another vector's width."""
    if isinstance(width, types.IntegerLiteral):
        value = width.literal_value
        return VectorType(value) if value in (4, 8) or value % LANES == 0 else None
    return width if isinstance(width, VectorType) else None


def shuffle(builder: Any, value: Any, lanes: list[int], second: Any = None) -> Any:
    """Select `lanes` of LLVM vectors. The lanes of `second` are numbered after `value`'s."""
    choice = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(value, value if second is None else second, choice)


def _parts(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> list[Any]:
    """The LLVM vectors that make up a `Vector`, or a scalar broadcast to every lane."""
    if isinstance(kind, VectorType):
        return cgutils.unpack_tuple(builder, value, vector.parts)
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(vector.part, ir.Undefined), scalar, _INT(0))
    return [shuffle(builder, first, [0] * vector.lanes)] * vector.parts


_INT16 = ir.IntType(16)
_STORED = {
    types.float32: (_FLOAT, None),
    types.int8: (ir.IntType(8), "sitofp"),
}


def _loader(formats: dict[Any, tuple[Any, str | None]]) -> Any:
    """Make a load intrinsic. `formats` maps a dtype to (LLVM type, conversion to float)."""

    @intrinsic(prefer_literal=True)
    def load(_: Any, array: Any, index: Any, width: Any) -> Any:
        vector = _vector_of(width)
        if vector is None or array.dtype not in formats or array.layout != "C":
            return None
        element, convert = formats[array.dtype]

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            stored = ir.VectorType(element, vector.lanes)
            places = addresses(context, builder, signature.args, args, stored, vector.parts)
            parts = [holds(builder.load(address, align=1), array.dtype) for address in places]
            if convert:
                parts = [getattr(builder, convert)(part, vector.part) for part in parts]
            return cgutils.pack_array(builder, parts)

        return vector(array, index, width), emit

    return load


load = _loader(_STORED)
"""load(array, index, width): consecutive values from `array[index]` on: float32 or int8."""

# Loads from an array of bytes, so that one compiled kernel serves every sample type.
bytes_as_float32 = _loader({types.uint8: (_FLOAT, None)})
bytes_as_int16 = _loader({types.uint8: (_INT16, "sitofp")})
bytes_as_uint16 = _loader({types.uint8: (_INT16, "uitofp")})


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    if array.dtype != types.float32 or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = addresses(context, builder, signature.args, args, vector.part, vector.parts)
        for part, address in zip(cgutils.unpack_tuple(builder, args[2]), places, strict=True):
            holds(builder.store(part, address, align=4), array.dtype)
        return context.get_dummy_value()

    return types.none(array, index, vector), emit


@intrinsic(prefer_literal=True)
def fill(_: Any, value: Any, width: Any) -> Any:
    """A vector with `value` in every lane."""
    vector = _vector_of(width)
    if vector is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = _parts(context, builder, args[0], signature.args[0], vector)
        return cgutils.pack_array(builder, parts)

    return vector(value, width), emit


@intrinsic(prefer_literal=True)
def strip(_: Any, width: Any) -> Any:
    """A vector of zeros: `width` of them if six such sums fit in the registers, else LANES."""
    vector = _vector_of(width) if MANY_REGISTERS else VectorType(LANES)
    if vector is None:
        return None
    return vector(width), lambda *_: ir.Constant(vector.llvm, None)


@intrinsic(prefer_literal=True)
def lane_numbers(_: Any, width: Any) -> Any:
    """The vector 0, 1, 2, ..."""
    vector = _vector_of(width)
    if vector is None:
        return None
    parts = [[float(k * LANES + n) for n in range(vector.lanes)] for k in range(vector.parts)]
    numbers = ir.Constant(vector.llvm, [ir.Constant(vector.part, part) for part in parts])
    return vector(width), lambda *_: numbers


@intrinsic
def width(_: Any, vector: Any) -> Any:
    lanes = vector.parts * vector.lanes
    return types.intp(vector), lambda context, *_: context.get_constant(types.intp, lanes)


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    """Concatenate two vectors, each of at least LANES floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [part for vector in args for part in cgutils.unpack_tuple(builder, vector)]
        return cgutils.pack_array(builder, parts)

    return VectorType((low.parts + high.parts) * LANES)(low, high), emit


def _emitter(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Make the code generator of a lane-wise `operation`. Scalar operands are broadcast."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, vector = zip(args, signature.args, strict=True), signature.return_type
        operands = zip(*(_parts(context, builder, *pair, vector) for pair in pairs), strict=True)
        return cgutils.pack_array(builder, [operation(builder, *parts) for parts in operands])

    return emit


def _signature(*kinds: Any) -> Any:
    return next((kind(*kinds) for kind in kinds if isinstance(kind, VectorType)), None)


def _lanewise(operation: Callable[..., Any]) -> Any:
    """Make a lane-wise intrinsic of one, two or four operands."""
    emit = _emitter(operation)
    if operation.__code__.co_argcount == 2:
        return intrinsic(lambda _, a: (_signature(a), emit))
    if operation.__code__.co_argcount == 3:
        return intrinsic(lambda _, a, b: (_signature(a, b), emit))
    return intrinsic(lambda _, a, b, c, d: (_signature(a, b, c, d), emit))


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FUSE)


minimum = _lanewise(_smaller)
"""`minimum` and `maximum` work lane by lane, and give the second operand if the first is NaN."""
maximum = _lanewise(_larger)
if_less = _lanewise(lambda ir_, a, b, yes, no: ir_.select(ir_.fcmp_ordered("<", a, b), yes, no))
"""if_less(a, b, yes, no), lane by lane."""


def _overload_operator(operators: list[Any], operation: Callable[..., Any]) -> None:
    for symbol in operators:
        type_callable(symbol)(lambda _: lambda a, b: _signature(a, b))
        for kinds in ((VectorType, types.Number), (types.Number, VectorType), (VectorType,) * 2):
            lower_builtin(symbol, *kinds)(_emitter(operation))


_overload_operator([operator.add, operator.iadd], _sum)
_overload_operator([operator.sub, operator.isub], lambda ir_, a, b: ir_.fsub(a, b, flags=_FUSE))
_overload_operator([operator.mul, operator.imul], lambda ir_, a, b: ir_.fmul(a, b, flags=_FUSE))
_overload_operator([operator.truediv, operator.itruediv], lambda ir_, a, b: ir_.fdiv(a, b))


def _function(name: str) -> Any:
    def call(builder: Any, a: Any) -> Any:
        kind, full = ir.FunctionType(a.type, [a.type]), f"llvm.{name}.v{a.type.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [a])

    return _lanewise(call)


sqrt, floor, absolute = _function("sqrt"), _function("floor"), _function("fabs")


def _reduction(operation: Callable[..., Any]) -> Any:
    """Make an intrinsic that folds the lanes in a fixed order, whatever the register width."""

    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, *others = cgutils.unpack_tuple(builder, args[0])
            for part in others:
                value = operation(builder, value, part)
            while half := value.type.count // 2:
                low, high = (shuffle(builder, value, [*range(k, k + half)]) for k in (0, half))
                value = operation(builder, low, high)
            return builder.extract_element(value, _INT(0))

        return types.float32(vector), emit

    return reduce


total = _reduction(_sum)
least = _reduction(_smaller)
greatest = _reduction(_larger)


@intrinsic
def four(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A vector of four numbers."""
    vector = VectorType(4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        part = ir.Constant(vector.part, ir.Undefined)
        for k, pair in enumerate(zip(args, signature.args, strict=True)):
            part = builder.insert_element(
                part, context.cast(builder, *pair, types.float32), _INT(k)
            )
        return cgutils.pack_array(builder, [part])

    return vector(a, b, c, d), emit


@intrinsic
def lane(_: Any, vector: Any, number: Any) -> Any:
    """The value in lane `number`, which must be below LANES."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(builder.extract_value(args[0], 0), args[1])

    return types.float32(vector, number), emit


@intrinsic
def halves(_: Any, vector: Any) -> Any:
    """Split a vector of 8 or LANES into its lower and upper half."""
    half = VectorType(vector.lanes // 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, size = builder.extract_value(args[0], 0), half.lanes
        both = (shuffle(builder, whole, [*range(k, k + size)]) for k in (0, size))
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, [part]) for part in both])

    return types.UniTuple(half, 2)(vector), emit


@intrinsic
def pair_sums(_: Any, low: Any, high: Any) -> Any:
    """The sums of neighbouring lanes of two vectors of LANES, first those of `low`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (builder.extract_value(vector, 0) for vector in args)
        even, odd = (shuffle(builder, a, [*range(k, 2 * LANES, 2)], b) for k in (0, 1))
        return cgutils.pack_array(builder, [builder.fadd(even, odd)])

    return low(low, high), emit


@intrinsic
def at_most(_: Any, vector: Any, limit: Any) -> Any:
    """An integer with a bit set for each of the first LANES lanes where `vector <= limit`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (
            _parts(context, builder, value, kind, vector)[0]
            for value, kind in zip(args, signature.args, strict=True)
        )
        bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector, limit), emit


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The lowest lane set in a mask from `at_most`. `bits & (bits - 1)` clears it."""
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], cgutils.false_bit)
