"""Traces in HDF5 and LH5: events, references, and the signals that a basis is built from."""

import posixpath
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.recording import Recording, blocks, require_sane_size
from psatool.core.threads import ordered_map
from psatool.io import lh5
from psatool.io.hdf5 import (
    attribute,
    number_attribute,
    open_hdf5,
    reading,
    require_kind,
    require_stored,
)
from psatool.io.links import sources_of
from psatool.io.rows import RowReader
from psatool.io.sources import InputLayout, Pending, TraceBlock, TraceSource

_TABLES_LISTED = 12


def _find_traces(file: h5py.File, name: str | None) -> h5py.HLObject:
    """A dataset, or the `values` of an LH5 waveform table."""
    node = file.get(name) if name else file.get("waveforms", file)
    if node is None:
        others = ", ".join(lh5.waveform_tables(file)[:_TABLES_LISTED]) or "see psatool info"
        raise PsaError(f"there is no {name!r}; name the traces with --dataset ({others})")
    if isinstance(node, h5py.Datatype):
        raise PsaError(f"{node.name} is a type, not traces; name them with --dataset")
    if isinstance(node, h5py.Dataset) or node.name.endswith("/values"):
        return node
    tables = lh5.waveform_tables(node)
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
    return file[tables[0]]["values"]


class TraceFile(TraceSource):
    """Unlike a stream it can be read anywhere, by several threads at once.

    A reference is opened `like` the events: it has their dataset if it can, and their given period.
    """

    title = "HDF5"
    rows: int

    def __init__(self, path: Path, layout: InputLayout, like: InputLayout | None = None) -> None:
        super().__init__(path, layout)
        self._file = open_hdf5(path)
        try:
            with reading(path):
                self._inspect(layout, like or InputLayout())
        except PsaError:
            self._file.close()
            raise

    def _inspect(self, layout: InputLayout, like: InputLayout) -> None:
        require_kind(
            self._file, "traces", "give a file with /waveforms", "events", "signals", "corrected"
        )
        borrowed = like.dataset if like.dataset and like.dataset in self._file else None
        node = _find_traces(self._file, layout.dataset or borrowed)
        table = node.parent if lh5.is_waveform_table(node.parent) else None
        lh5.require_filters(node if table is None else table)
        if isinstance(node, h5py.Dataset) and (
            node.ndim not in (2, 3) or node.dtype.kind not in "iuf" or 0 in node.shape[1:]
        ):
            raise PsaError(
                f"{node.name} is {node.dtype} of shape {node.shape}; "
                "store numbers of shape (rows, channels, samples) or (rows, samples)"
            )
        self._reader = (
            RowReader(node) if isinstance(node, h5py.Dataset) else lh5.EncodedReader(node)
        )
        self.shape, self.dtype = self._reader.shape, self._reader.dtype
        self.rows = self.shape[0]
        require_sane_size(self.shape)
        if isinstance(node, h5py.Dataset):
            require_stored(node)
            for part in sources_of(node):
                if not part.exists():  # HDF5 would read zeros
                    raise PsaError(
                        f"part of {node.name} is in {part}, which is missing; restore it"
                    )

        def setting(name: str) -> float | None:
            holders = [each for each in (node, node.parent, self._file) if name in each.attrs]
            return number_attribute(holders[0], name) if holders else None

        period = layout.sample_period_ns or like.sample_period_ns
        if period is None:
            period = setting("sample_period_ns") if table is None else lh5.sample_period_ns(table)
        if period is None:
            missing = (
                "the attribute sample_period_ns is missing" if table is None else "dt is empty"
            )
            raise PsaError(f"{missing}; give --sample-period-ns")
        self.recording = Recording(
            self.shape[1] if len(self.shape) == 3 else 1,
            self.shape[-1],
            period,
            bool(setting("baseline_subtracted")),
            setting("kev_per_count"),
        )
        holder = node.parent if table is None else table.parent
        if table is None and node.file != self._file:  # its siblings are those of the link
            holder = self._file[posixpath.dirname(layout.dataset or borrowed or "") or "/"]
        siblings = {name: holder.get(name) for name in holder}
        self.carried = {
            name: sibling
            for name, sibling in siblings.items()
            if isinstance(sibling, h5py.Dataset) and sibling.shape == (self.rows,)
        } | ({} if table is None else lh5.sibling_columns(table))
        for column in self.carried.values():
            lh5.require_filters(column)
        if isinstance(self._reader, RowReader) and self._reader.inflations > 2:
            self.notes.append("its chunks span too many rows, which is slow; use h5repack")

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return h5py.is_hdf5(path)

    def close(self) -> None:
        self._file.close()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.shape[1:]

    def block_rows(self, itemsize: int = 0) -> int:
        return self._reader.block_rows(super().block_rows(max(itemsize, self.dtype.itemsize)))

    def blocks(self, rows: int) -> Iterator[Pending]:
        return (partial(self._block, piece) for piece in blocks(self.rows, rows))

    def _block(self, rows: slice) -> TraceBlock:
        ticks = self.timestamps(rows)
        return TraceBlock(
            rows.start, self.read(rows), {} if ticks is None else {"timestamp": ticks}
        )

    def event(self, row: int) -> Array:
        return self.read(slice(row, row + 1)).copy()

    def read(self, rows: slice, out: Array | None = None) -> Array:
        """(rows, channels, samples). Without `out`, valid until this thread's next read."""
        with reading(self.path):
            values = self._reader.read(rows, out)
        return values if values.ndim == 3 else values[:, None, :]

    def read_all(self, threads: int | None) -> Array:
        values = np.empty(self.shape, self.dtype)
        pieces = blocks(self.rows, self.block_rows())
        list(ordered_map(lambda rows: self.read(rows, values[rows]), pieces, threads))
        return values

    def timestamps(self, rows: slice) -> Array | None:
        """Ticks of 10 ns if they have a unit of time, else as stored."""
        column = self.carried.get("timestamp")
        if (
            not isinstance(column, h5py.Dataset)
            or column.ndim != 1
            or column.dtype.kind not in "iuf"
        ):
            return None
        with reading(self.path):
            values, unit_ns = column[rows], lh5.NS_PER_UNIT.get(str(attribute(column, "units")), 10)
        if values.dtype.kind == "f":
            return np.round(np.nan_to_num(values.astype(float) * (unit_ns / 10))).astype(np.int64)
        if unit_ns < 10:
            return values.astype(np.int64) // round(10 / unit_ns)
        return values.astype(np.int64) * round(unit_ns / 10)

    def read_column(self, name: str) -> Array | None:
        """A numeric dataset on the root, whole."""
        with reading(self.path):
            node = self._file.get(name)
            if node is None:
                return None
            if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf":
                raise PsaError(f"/{name} does not hold numbers; see docs/formats.md")
            if node.ndim == 0 or len(node) != self.rows or node.size > 3 * self.rows:
                raise PsaError(
                    f"/{name} has shape {node.shape} but there are {self.rows} rows of traces; "
                    "store one entry per row"
                )
            return node[()]
