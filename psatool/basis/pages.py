"""Keep arrays that last a whole run in one block of memory, outside the heap.

The block is in huge pages, which the system supplies faster than small ones. The heap is left free
for the next crystal's temporary arrays, without gaps.
"""

import mmap
from contextlib import suppress
from typing import Any

import numpy as np

from psatool.core.arrays import CACHE_LINE, Array
from psatool.io.hdf5.records import assemble, flatten

_HUGE_PAGE = 2 << 20  # bytes

Contents = dict[str, tuple[tuple[int, ...], str, int]]
"""The shape, the type and the offset of each array in a block, by its path of field names."""


def new_block(size: int) -> Array:
    """Allocate so many bytes."""
    memory = mmap.mmap(-1, size + _HUGE_PAGE, mmap.MAP_PRIVATE)
    first = -np.frombuffer(memory, np.uint8).ctypes.data % _HUGE_PAGE
    with suppress(AttributeError, OSError):  # the system has no huge pages
        memory.madvise(mmap.MADV_HUGEPAGE, first, size)
    return np.frombuffer(memory, np.uint8, size, first)


def as_block(record: Any) -> tuple[Array, Contents]:
    """Copy an array, or nested named tuples of arrays. Each starts on a cache line."""
    arrays, contents, size = flatten(all=record), Contents(), 0
    for path, array in arrays.items():
        contents[path] = array.shape, array.dtype.str, size
        size += array.nbytes + -array.nbytes % CACHE_LINE
    block = new_block(size)
    for path, (shape, dtype, offset) in contents.items():
        np.ndarray(shape, dtype, block, offset)[...] = arrays[path]
    return block, contents


def from_block(kind: Any, block: Array, contents: Contents) -> Any:
    """Undo `as_block`, without a copy. `kind` is the type of the record."""
    views = {
        path: np.ndarray(shape, dtype, block, at) for path, (shape, dtype, at) in contents.items()
    }
    return assemble(kind, views, "all")


def in_huge_pages(record: Any) -> Any:
    return from_block(type(record), *as_block(record))
