"""Vector instructions on bytes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from psatool.kernels.runtime.access import addresses

_BYTES = ir.VectorType(ir.IntType(8), 64)


@intrinsic(prefer_literal=True)
def copy_reversed(_: Any, source: Any, at: Any, target: Any, to: Any, word: Any) -> Any:
    """Copy 64 bytes from `source[at:]` to `target[to:]`, reversing each group of `word` bytes."""
    if not isinstance(word, types.IntegerLiteral):
        return None
    lanes = [k ^ word.literal_value - 1 for k in range(64)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        read, write = (
            addresses(context, builder, signature.args[k:], args[k:], _BYTES, 1)[0] for k in (0, 2)
        )
        value = builder.load(read, align=1)
        choice = ir.Constant(ir.VectorType(ir.IntType(32), 64), lanes)
        builder.store(builder.shuffle_vector(value, value, choice), write, align=1)
        return context.get_dummy_value()

    return types.none(source, at, target, to, word), emit
