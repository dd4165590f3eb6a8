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
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "iu":  # quicker than indexing
        return {name: column.take(rows, 0) for name, column in table.items()}
    return {name: column[rows] for name, column in table.items()}


def members(counts: Array, rows: Array) -> Array:
    """Where the members of these rows are, if each row's `counts` follow the last one's."""
    ends, own = np.cumsum(counts).take(rows), counts.take(rows)
    moved = np.repeat(ends - np.cumsum(own), own)
    return moved + np.arange(len(moved))


def groups(keys: Array) -> dict[int, Array]:
    """The rows of each distinct key, in order."""
    small = keys.dtype.kind in "iu" and keys.size and -(2**15) <= keys.min() <= keys.max() < 2**15
    order = np.argsort(keys.astype(np.int16) if small else keys, kind="stable")  # by radix, if so
    ordered = keys.take(order)
    firsts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]][: len(keys)])
    return dict(zip(ordered[firsts].tolist(), np.split(order, firsts[1:]), strict=False))
