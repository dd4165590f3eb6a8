"""Scratch memory as NumPy records.

A kernel takes a record as one address, and knows every field's offset and shape when compiled.
"""

from typing import Any

import numpy as np

from psatool.core.arrays import CACHE_LINE, Array, aligned_zeros

Record = Any


def record(**fields: Any) -> np.dtype:
    """Make an aligned dtype. A field is a type, a record, a float32 shape, or (type, shape)."""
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
