"""Shuffles: vectors of 4, 8 or LANES floats made from chosen lanes of other vectors."""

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
    """Make an intrinsic (vector, n) that selects the lanes `lanes(n)`, for a constant n."""

    @intrinsic(prefer_literal=True)
    def pick(_: Any, vector: Any, n: Any) -> Any:
        if not isinstance(n, types.IntegerLiteral):
            return None
        ids = lanes(n.literal_value)
        return VectorType(len(ids))(vector, n), lambda _, to, __, args: _picked(to, args[:1], ids)

    return pick


def mixer(lanes: list[int]) -> Any:
    """Make an intrinsic (a, b) that selects `lanes`, where b's lanes are numbered from LANES."""

    @intrinsic
    def mix(_: Any, a: Any, b: Any) -> Any:
        return VectorType(len(lanes))(a, b), lambda _, to, __, args: _picked(to, args, lanes)

    return mix
