"""Scratch memory as NumPy records. A kernel takes one as a single address, and knows where each
field lies, and each array's shape, when it is compiled."""

from typing import Any

import numpy as np

from psatool.core.arrays import CACHE_LINE, Array, aligned_zeros

Record = Any


def record(**fields: Any) -> np.dtype:
    """Each field is a type, a record, or the shape of a float32 array, or (type, shape)."""
    formats, offsets, size = [], [], 0
    for field in fields.values():
        is_shape = isinstance(field, tuple) and isinstance(field[0], int)
        kind = np.dtype((np.float32, field) if is_shape else field)
        start = size + -size % (CACHE_LINE if kind.itemsize >= CACHE_LINE else 8)
        formats.append(kind)
        offsets.append(start)
        size = start + kind.itemsize
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets}
    return np.dtype(layout | {"itemsize": size + -size % CACHE_LINE}, align=True)


def new(kind: np.dtype) -> Array:
    """An array of one record, all zeros."""
    return aligned_zeros((1,), kind)
