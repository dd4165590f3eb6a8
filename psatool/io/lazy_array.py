"""Arrays that stay in a file, and of which any consecutive rows can be read."""

import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.recording import blocks
from psatool.io.files.atomic import write_error

PIECE_BYTES = 2 << 20  # read at once in a pass over a file, which then stays in the cache


@dataclass
class LazyArray:
    """Offers as much of an HDF5 dataset as the readers use. Threads may share it.

    `read` is given a slice of at least one row, all within the array.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice], Array]
    attrs: Any = field(default_factory=dict)
    name: str = "the array"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        if start >= stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        return np.ascontiguousarray(self.read(slice(start, stop)), self.dtype)


def _piece_rows(array: Any) -> int:
    return max(PIECE_BYTES // max(array.dtype.itemsize * math.prod(array.shape[1:]), 1), 1)


def pieces(array: Any) -> Iterator[tuple[slice, Array]]:
    """Read a whole dataset or `LazyArray` in little memory. Yields rows and their values."""
    return ((rows, array[rows]) for rows in blocks(len(array), _piece_rows(array)))


def field_of(records: Any, name: str, **attrs: str) -> LazyArray:
    """One field of an array of records."""
    kind = records.dtype[name]
    shape, native = (*records.shape, *kind.shape), kind.base.newbyteorder("=")
    return LazyArray(shape, native, lambda rows: records[rows][name], attrs, name)


def rows_of(array: Any, places: Any) -> LazyArray:
    """The rows `places` of an array, which is read a piece at a time. They must rise."""

    def read(rows: slice) -> Array:
        wanted = places[rows]
        nearby = np.split(wanted, np.flatnonzero(np.diff(wanted // _piece_rows(array))) + 1)
        return np.concatenate([array[p[0] : p[-1] + 1][p - p[0]] for p in nearby])

    return LazyArray((len(places), *array.shape[1:]), array.dtype, read, array.attrs, array.name)


def read_into(descriptor: int, offset: int, out: Array) -> Array:
    """Fill the contiguous array `out` with an open file's bytes from `offset` on."""
    view = out.reshape(-1).view(np.uint8).data
    while len(view):
        if not (got := os.preadv(descriptor, [view], offset)):
            raise OSError("the file ends before its data do")
        view, offset = view[got:], offset + got
    return out


def stored_array(
    descriptor: int, offset: int, shape: tuple[int, ...], dtype: np.dtype
) -> LazyArray:
    """The array that an open file holds from `offset` on, row after row."""
    row_bytes = dtype.itemsize * math.prod(shape[1:])

    def read(rows: slice) -> Array:
        out = np.empty((rows.stop - rows.start, *shape[1:]), dtype)
        return read_into(descriptor, offset + rows.start * row_bytes, out)

    return LazyArray(shape, dtype.newbyteorder("="), read)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(Path(os.environ.get("TMPDIR", "/tmp")), error) from error


def temporary_copy(parts: Iterable[Any], opened: ExitStack) -> tuple[int, int]:
    """Write bytes or arrays to a nameless file in TMPDIR, which lasts until `opened` is closed.
    Returns its descriptor and its size."""
    with _writing():
        file = opened.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
    for part in parts:
        left = np.frombuffer(part, np.uint8).data
        with _writing():
            while len(left):
                left = left[file.write(left) :]
    return file.fileno(), file.tell()


def gathered(parts: Iterable[Array], dtype: np.dtype, opened: ExitStack) -> LazyArray:
    """Join arrays of one dimension: in memory if they are small, and else in a temporary file."""
    held, size, parts = [np.empty(0, dtype)], 0, iter(parts)
    for part in parts:
        held.append(part)
        if (size := size + part.nbytes) > PIECE_BYTES:
            descriptor, size = temporary_copy(chain(held, parts), opened)
            return stored_array(descriptor, 0, (size // dtype.itemsize,), dtype)
    whole = np.concatenate(held)
    return LazyArray(whole.shape, dtype, whole.__getitem__)
