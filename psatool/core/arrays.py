"""Array type names and allocation."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Table = dict[str, Array]
"""Equally long columns, by name."""

CACHE_LINE, PAGE = 64, 4096
_M_MMAP_THRESHOLD = -3


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return np.ndarray(shape, dtype, memory, start)


def aligned(values: Array, dtype: DTypeLike = np.float32) -> Array:
    copy = aligned_zeros(values.shape, dtype)
    copy[...] = values
    return copy


def placed_like(memory: Array, size: int, offset: int) -> Array:
    """`size` bytes of `memory`, which has a PAGE to spare, to read a file into from `offset` on.

    AMD's Zen 3 copies four times slower to a place in a page that is just after the source's, which
    is where a large array usually starts.
    """
    start = (offset - offset % CACHE_LINE - memory.ctypes.data) % PAGE
    return memory[start : start + size]


def return_large_arrays_at_once() -> None:
    """To the system, from now on. Left alone, glibc keeps up to 32 MiB each for reuse, which is
    faster, but leaves gaps of hundreds of MiB between the bases of a whole array."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_THRESHOLD, 2 << 20)


def concatenate_tables(tables: list[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def take(table: Table, rows: Array | slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


def groups(keys: Array) -> dict[int, Array]:
    """The rows of each distinct key, in order."""
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))
