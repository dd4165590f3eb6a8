"""Array type names and allocation."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Table = dict[str, Array]
"""Equally long columns, by name."""

CACHE_LINE = 64
# M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_MAX; and M_ARENA_MAX, or each thread would keep its own.
_KEEPING_MEMORY = {-1: 1 << 30, -2: 64 << 20, -4: 0, -8: 1}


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


def reuse_freed_memory() -> None:
    """Make glibc keep the memory of large arrays when they are freed, and use it again.

    Left alone it gives that memory back to the system, which clears it when it is next needed. That
    can take a tenth of a run's time. It holds for the whole process, so only the commands ask.
    """
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _KEEPING_MEMORY.items():
            set_option(option, value)


def concatenate_tables(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def take(table: Table, rows: Array | slice) -> Table:
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "iu":  # quicker than indexing
        return {name: column.take(rows, 0) for name, column in table.items()}
    return {name: column[rows] for name, column in table.items()}


def members(counts: Array, rows: Array) -> Array:
    """The indices of the hits of the events `rows`, where event k has `counts[k]` hits in turn."""
    ends, sizes = np.cumsum(counts).take(rows), counts.take(rows)
    moved = np.repeat(ends - np.cumsum(sizes), sizes)
    return moved + np.arange(len(moved))


def groups(keys: Array) -> dict[int, Array]:
    """The rows of each distinct key, in order."""
    small = keys.dtype.kind in "iu" and keys.size and -(2**15) <= keys.min() <= keys.max() < 2**15
    order = np.argsort(keys.astype(np.int16) if small else keys, kind="stable")  # by radix, if so
    ordered = keys.take(order)
    firsts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]][: len(keys)])
    return dict(zip(ordered[firsts].tolist(), np.split(order, firsts[1:]), strict=False))


def value_counts(values: Array) -> dict[int, int]:
    """How often each distinct value occurs."""
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))


def median_and_sigma(values: Array) -> tuple[float, float]:
    """The median of the finite values, and the σ that their quartiles imply; NaN without any."""
    finite = values[np.isfinite(values)]
    low, median, high = np.quantile(finite, [0.25, 0.5, 0.75]) if len(finite) else [np.nan] * 3
    return float(median), float(high - low) / 1.35


def positions(hits: Table, prefix: str = "") -> Array:
    """The columns `x_mm`, `y_mm` and `z_mm` of a table, after any `prefix`, as (rows, 3)."""
    return np.column_stack([hits[f"{prefix}{axis}_mm"] for axis in "xyz"])
