"""Array access without Numba's index checks, unless NUMBA_BOUNDSCHECK=1."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

_INT = ir.IntType(32)


def holds(access: Any, what: object) -> Any:
    """Tag a load or store with the type it accesses, so LLVM knows that other types don't alias."""
    module = access.module
    kind = module.add_metadata([str(what), module.add_metadata(["psatool"]), cgutils.intp_t(0)])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, cgutils.intp_t(0)]))
    return access


def _require_within(context: Any, builder: Any, array: Any, first: Any, stop: Any) -> None:
    """Emit a bounds check. A vector may run into the next row, but not out of its array."""
    begin, end, data = (builder.ptrtoint(p, cgutils.intp_t) for p in (first, stop, array.data))
    limit = builder.add(data, builder.mul(array.nitems, array.itemsize))
    before, beyond = builder.icmp_unsigned("<", begin, data), builder.icmp_unsigned(">", end, limit)
    with cgutils.if_unlikely(builder, builder.or_(before, beyond)):
        message = f"a vector is out of bounds in {context.fndesc.qualname}"
        context.call_conv.return_user_exc(builder, IndexError, (message,))


def addresses(
    context: Any, builder: Any, kinds: Any, args: Any, part: Any, count: int
) -> list[Any]:
    """Pointers to `count` consecutive values of LLVM type `part`, from `array[index]` on.

    `array` and `index` are the first two of `args`. A `count` of 0 gives one unchecked pointer.
    """
    kind, index = kinds[:2]
    if isinstance(index, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True)
        indices = [context.cast(builder, value, part, types.intp) for value, part in parts]
    else:
        indices = [context.cast(builder, args[1], index, types.intp)]
    indices += [context.get_constant(types.intp, 0)] * (kind.ndim - len(indices))
    array = context.make_array(kind)(context, builder, args[0])
    if isinstance(kind, types.NestedArray):  # a record's, whose shape is part of its type
        steps = (
            context.get_constant(types.intp, stride // kind.strides[-1]) for stride in kind.strides
        )
        pointer = builder.gep(array.data, [reduce(builder.add, map(builder.mul, indices, steps))])
    else:
        pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    first = builder.bitcast(pointer, part.as_pointer())
    places = [builder.gep(first, [_INT(k)], source_etype=part) for k in range(count + 1)]
    if config.BOUNDSCHECK and count:
        _require_within(context, builder, array, places[0], places[-1])
    return places[: count or 1]


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` without the test for a negative index, which hot loops cannot afford."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        address = addresses(context, builder, signature.args, args, element, 1)[0]
        return holds(builder.load(address), array.dtype)

    return array.dtype(array, index), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`. An index beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = addresses(context, builder, signature.args, args, ir.IntType(8), 0)[0]
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, level 2, data
        return context.get_dummy_value()

    return types.none(array, index), emit


def _writer(adds: bool) -> Any:
    @intrinsic
    def write(_: Any, array: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            element = context.get_data_type(array.dtype)
            address = addresses(context, builder, signature.args, args, element, 1)[0]
            new = context.cast(builder, args[2], signature.args[2], array.dtype)
            if adds:
                plus = builder.add if isinstance(array.dtype, types.Integer) else builder.fadd
                new = plus(holds(builder.load(address), array.dtype), new)
            holds(builder.store(new, address), array.dtype)
            return context.get_dummy_value()

        return types.none(array, index, value), emit

    return write


put = _writer(False)
"""put(array, index, value): `array[index] = value` without the test for a negative index."""
add = _writer(True)
"""add(array, index, value): `array[index] += value` without the test for a negative index."""
