"""Move arrays that last a whole run out of the heap, into huge pages of their own.

The system supplies those faster than small pages, and the heap is left free for the next crystal's
temporary arrays, without gaps.
"""

import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from psatool.core.arrays import CACHE_LINE, Array

Record = TypeVar("Record")

_HUGE_PAGE = 2 << 20  # bytes


def _for_each_array(change: Callable[[Array], Any], record: Any) -> Any:
    if isinstance(record, np.ndarray):
        return change(record)
    return record._make(_for_each_array(change, field) for field in record)


def in_huge_pages(record: Record) -> Record:
    """Copy a named tuple of arrays, or of such tuples. Each array starts on a cache line."""
    sizes: list[int] = []
    _for_each_array(lambda array: sizes.append(array.nbytes + -array.nbytes % CACHE_LINE), record)
    memory = mmap.mmap(-1, sum(sizes) + _HUGE_PAGE, mmap.MAP_PRIVATE)
    first = -np.frombuffer(memory, np.uint8).ctypes.data % _HUGE_PAGE
    with suppress(AttributeError, OSError):  # the system has no huge pages
        memory.madvise(mmap.MADV_HUGEPAGE, first, sum(sizes))
    starts = iter(np.cumsum([first, *sizes]).tolist())

    def moved(array: Array) -> Array:
        copy: Array = np.ndarray(array.shape, array.dtype, memory, next(starts))
        copy[...] = array
        return copy

    return _for_each_array(moved, record)
