"""Read rows of a large dataset from several threads at once.

h5py holds one global lock while it reads and decompresses. For the two common layouts,
contiguous and gzip chunks, this reader does that work outside the lock.
"""

import itertools
from typing import Any

import deflate
import h5py
import numpy as np
from h5py import h5d, h5t, h5z

from psatool.core.arrays import Array
from psatool.io.lazy_array import read_into

_SMALLEST_DIRECT_CHUNK = 8 << 10  # bytes; below it, Python's cost per chunk outweighs the gain
_LARGEST_BLOCK = 128 << 20  # bytes that a block may grow to, so as to hold whole chunks
_DIRECT_PIPELINES: tuple[list[int], ...] = (
    [],
    [h5z.FILTER_DEFLATE],
    [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE],
)


def _unshuffle(planes: Array, out: Array) -> None:
    """Put each value's bytes together again. Arithmetic does it thrice as fast as copying."""
    words, higher = out.view(f"<u{len(planes)}"), planes[-1]
    for plane in planes[-2::-1]:
        higher = np.multiply(higher, 256, out=words, dtype=f"u{len(planes)}")
        words |= plane


class RowReader:
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape
        self.dtype: np.dtype = dataset.dtype
        self._chunks: tuple[int, ...] | None = dataset.chunks
        self._row_bytes = int(np.prod(self.shape[1:])) * self.dtype.itemsize
        has_descriptor = dataset.file.driver == "sec2"  # which is HDF5's usual driver
        self._file = dataset.file.id.get_vfd_handle() if has_descriptor else -1
        plist = dataset.id.get_create_plist()
        self._filters = [plist.get_filter(i)[0] for i in range(plist.get_nfilters())]
        self._chunk_rows = self._chunks[0] if self._chunks and self._filters else 1
        self.inflations = min(self._chunk_rows, self.shape[0]) * self._row_bytes / _LARGEST_BLOCK
        as_stored = dataset.id.get_type().equal(h5t.py_create(self.dtype))
        contiguous = plist.get_layout() == h5d.CONTIGUOUS and not plist.get_external_count()
        stored = has_descriptor and dataset.id.get_storage_size() > 0
        self._offset = dataset.id.get_offset() if as_stored and contiguous and stored else None
        self._direct_chunks = (
            as_stored
            and self._chunks is not None
            and self._filters in _DIRECT_PIPELINES
            and self.dtype.itemsize <= 8
            and np.prod(self._chunks) * self.dtype.itemsize >= _SMALLEST_DIRECT_CHUNK
        )

    def block_rows(self, wanted: int) -> int:
        """About `wanted` rows, in whole chunks where memory allows, so none is inflated twice."""
        most = max(_LARGEST_BLOCK // max(self._row_bytes, 1), wanted)
        return min(max(wanted // self._chunk_rows, 1) * self._chunk_rows, most)

    def read(self, rows: slice, out: Array) -> None:
        """Read these rows into `out`."""
        if self._offset is not None:
            read_into(self._file, self._offset + rows.start * self._row_bytes, out)
        elif not (self._direct_chunks and self._read_chunks(rows, out)):
            self._dataset.read_direct(out, np.s_[rows])

    def _read_chunks(self, rows: slice, out: Array) -> bool:
        """Inflate the rows' HDF5 chunks here. Returns False if one is missing or unusual."""
        assert self._chunks is not None
        chunks = self._chunks
        first = rows.start - rows.start % chunks[0]
        others = (range(0, n, size) for n, size in zip(self.shape[1:], chunks[1:], strict=True))
        for corner in itertools.product(range(first, rows.stop, chunks[0]), *others):
            stored = self._inflate(corner)
            if stored is None:
                return False
            skip = max(rows.start - corner[0], 0)
            ends = [start + size for start, size in zip(corner, chunks, strict=True)]
            target_rows = slice(corner[0] + skip - rows.start, ends[0] - rows.start)
            target = out[(target_rows, *map(slice, corner[1:], ends[1:]))]
            sizes = map(slice, target.shape[1:])
            wanted: tuple[Any, ...] = (..., slice(skip, skip + len(target)), *sizes)
            if h5z.FILTER_SHUFFLE in self._filters and self.dtype.itemsize > 1:
                _unshuffle(stored.reshape(-1, *chunks)[wanted], target)
            else:
                target[...] = stored.view(self.dtype).reshape(chunks)[wanted]
        return True

    def _inflate(self, corner: tuple[int, ...]) -> Array | None:
        assert self._chunks is not None
        size = int(np.prod(self._chunks)) * self.dtype.itemsize
        try:
            skipped_filters, data = self._dataset.id.read_direct_chunk(corner)
            if self._filters and not skipped_filters:
                data = deflate.zlib_decompress(data, size)
        except (OSError, RuntimeError, ValueError, MemoryError, deflate.DeflateError):
            return None
        return None if skipped_filters or len(data) != size else np.frombuffer(data, np.uint8)
