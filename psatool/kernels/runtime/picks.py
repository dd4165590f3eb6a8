"""Vectors of 4, 8 or LANES that are made of chosen lanes of others."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from psatool.kernels.runtime.simd import LANES, VectorType, shuffle


def _picked(builder: Any, vectors: Any, lanes: list[int]) -> Any:
    parts = (builder.extract_value(vector, 0) for vector in vectors)
    first, *second = (shuffle(builder, p, [k % p.type.count for k in range(LANES)]) for p in parts)
    return cgutils.pack_array(builder, [shuffle(builder, first, lanes, *second)])


def picker(lanes: Callable[[int], list[int]]) -> Any:
    """An intrinsic (vector, n) that takes `lanes(n)`, for a constant n."""

    @intrinsic(prefer_literal=True)
    def pick(_: Any, vector: Any, n: Any) -> Any:
        if not isinstance(n, types.IntegerLiteral):
            return None
        own = lanes(n.literal_value)
        return VectorType(len(own))(vector, n), lambda _, to, __, args: _picked(to, args[:1], own)

    return pick


def mixer(lanes: list[int]) -> Any:
    """An intrinsic (a, b) that takes these lanes. Those of `b` are counted from LANES."""

    @intrinsic
    def mix(_: Any, a: Any, b: Any) -> Any:
        return VectorType(len(lanes))(a, b), lambda _, to, __, args: _picked(to, args, lanes)

    return mix
