"""Traces in HDF5 and LH5: events, references, and the signals that a basis is built from."""

import posixpath
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.recording import require_sane_size
from psatool.io.hdf5 import lh5
from psatool.io.hdf5.links import sources_of
from psatool.io.hdf5.reading import open_hdf5, require_kind, require_stored
from psatool.io.hdf5.rows import RowReader
from psatool.io.lazy_array import LazyArray
from psatool.io.row_file import RowFile, require_traces
from psatool.io.source import InputLayout, Pending

_TABLES_LISTED = 12


def _find_traces(file: h5py.File, name: str | None) -> str:
    """The path of a dataset, or of the `values` of an LH5 waveform table.

    An object behind an external link knows only its name in the other file, which here may be
    another detector's. So everything is reached by its path in this one.
    """
    path = posixpath.normpath("/" + (name or "waveforms" * ("waveforms" in file)).lstrip("/"))
    lh5.refuse_views(file, path)
    if (node := file.get(path)) is None:
        others = ", ".join(lh5.waveform_tables(file)[:_TABLES_LISTED]) or "see psatool info"
        raise PsaError(f"there is no {name or path!r}; name the traces with --dataset ({others})")
    if isinstance(node, h5py.Datatype):
        raise PsaError(f"{path} is a type, not traces; name them with --dataset")
    if isinstance(node, h5py.Dataset) or path.endswith("/values"):
        return path
    tables = lh5.waveform_tables(file, path)
    for table in tables:
        lh5.refuse_views(file, posixpath.join(table, "values"))
    if not tables:
        raise PsaError(
            "there is no /waveforms and no LH5 waveform table; name the traces with --dataset"
        )
    if len(tables) > 1:
        more = f" and {len(tables) - _TABLES_LISTED} more" if len(tables) > _TABLES_LISTED else ""
        raise PsaError(
            f"there are {len(tables)} waveform tables; choose one with --dataset: "
            f"{', '.join(tables[:_TABLES_LISTED])}{more}"
        )
    return posixpath.join(tables[0], "values")


def _read_rows(reader: RowReader | lh5.EncodedReader, rows: slice) -> Array:
    reader.read(rows, values := np.empty((rows.stop - rows.start, *reader.shape[1:]), reader.dtype))
    return values


def _datasets(nodes: dict[str, Any]) -> dict[str, h5py.Dataset]:
    return {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset)}


class TraceFile(RowFile):
    """Traces in an HDF5 or LH5 file."""

    title = "HDF5"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return h5py.is_hdf5(path)

    def _open(self, layout: InputLayout) -> None:
        with self.identity.checked():
            file = self._file = self._opened.enter_context(open_hdf5(self.path))
        require_kind(
            file, "traces", "give a file with /waveforms", "events", "signals", "corrected"
        )
        borrowed = name if (name := layout.fallback_dataset) and name in file else None
        path = _find_traces(file, layout.dataset or borrowed)
        node, group = file[path], file[posixpath.dirname(path)]
        table = group if lh5.is_waveform_table(group) else None
        lh5.require_filters(node if table is None else table)
        self._reader: RowReader | lh5.EncodedReader
        if isinstance(node, h5py.Dataset):
            require_traces(node)
            require_sane_size(node.shape)
            require_stored(node)
            for part in sources_of(node):
                if not part.exists():  # HDF5 would read zeros
                    raise PsaError(
                        f"part of {node.name} is in {part}, which is missing; restore it"
                    )
            self._reader = RowReader(node)
            if self._reader.inflations > 2:
                self.notes.append("its chunks span too many rows, which is slow; use h5repack")
        else:
            self._reader = lh5.EncodedReader(node)

        def holder_of(name: str) -> h5py.HLObject:
            return next(
                (place for place in (node, group, node.parent) if name in place.attrs), file
            )

        read = partial(_read_rows, self._reader)
        traces = LazyArray(self._reader.shape, self._reader.dtype, read, node.attrs, node.name)
        if table is None:
            missing = "the attribute sample_period_ns is missing"
            self._take_traces(traces, layout, None, holder_of, missing)
            self._take_columns(_datasets(dict(group.items())))
        else:
            period_ns = partial(lh5.sample_period_ns, table)
            self._take_traces(traces, layout, period_ns, holder_of, "dt is empty")
            parent = file[posixpath.dirname(posixpath.dirname(path))]
            listed = lh5.sibling_columns(table, parent)
            self._take_columns(_datasets(dict(parent.items()) | listed))
            self.carried |= listed
        for column in (self.carried | self._columns).values():
            lh5.require_filters(column)

    def block_rows(self, itemsize: int = 0) -> int:
        return self._reader.block_rows(super().block_rows(itemsize))

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        stored_together = self._reader.block_rows(1)  # the rows of one compressed HDF5 chunk
        if rows % stored_together:
            # An HDF5 chunk that two blocks share is inflated twice, so a block is several long.
            rows *= max(self._reader.block_rows(3 * stored_together + rows - 1) // rows, 1)
        return super().blocks(rows)

    def _array_named(self, name: str) -> Any:
        return self._file.get(name)
