"""Traces in HDF5 and LH5: events, references, and the signals that a basis is built from."""

import math
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import BY_CHANNEL, FROM_INPUT, SUB_TICK_NS, TICK_NS
from psatool.core.errors import FileError, PsaError
from psatool.core.recording import Recording, blocks, require_sane_size
from psatool.core.threads import ordered_map
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import ChannelOrder
from psatool.io.files.identity import InputFile
from psatool.io.hdf5 import lh5
from psatool.io.hdf5.links import identify, sources_of
from psatool.io.hdf5.reading import (
    attribute,
    number_attribute,
    open_hdf5,
    packing_of,
    reading,
    require_kind,
    require_stored,
)
from psatool.io.hdf5.rows import RowReader
from psatool.io.source import InputLayout, Pending, TraceBlock, TraceSource

_TABLES_LISTED = 12
_COPY_BYTES = 8 << 20  # of a carried column at once
_ORDERS = {order.value: order.value for order in ChannelOrder} | {
    "6 x layer + sector": "by-layer",
    "6 x sector + slice": "by-sector",
}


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


def _unpacked(values: Array, packing: tuple[float, float], dtype: type) -> Array:
    return values if packing == (1, 0) else values * dtype(packing[0]) + dtype(packing[1])


def _in_ticks(times: Array, unit_ns: float) -> tuple[Array, Array]:
    """Convert times to whole ticks of 10 ns, and the nanoseconds that are left over."""
    if times.dtype.kind == "f":
        fraction, whole = np.modf(np.nan_to_num(times.astype(float)))
        ticks, left = _in_ticks(whole.astype(np.int64), unit_ns)
        # Round to the nearest tick.
        more, left = np.divmod(left + fraction * unit_ns + TICK_NS / 2, TICK_NS)
        return ticks + more.astype(np.int64), left - TICK_NS / 2
    if unit_ns < TICK_NS:
        ticks, left = np.divmod(times.astype(np.int64), round(TICK_NS / unit_ns))
        return ticks, left * unit_ns
    return times.astype(np.int64) * round(unit_ns / TICK_NS), np.zeros(len(times))


class TraceFile(TraceSource):
    """Traces in an HDF5 or LH5 file, of which several threads may read any rows at once.

    For a file of reference pulses, `like` is the events' layout: its dataset is used if this file
    has one of that name, and so is its sample period.
    """

    title = "HDF5"
    rows: int

    def __init__(
        self, file: Path | InputFile, layout: InputLayout, like: InputLayout | None = None
    ) -> None:
        self.identity = identify(file) if isinstance(file, Path) else file
        super().__init__(self.identity.path)
        with ExitStack() as on_failure:
            self._descriptor = on_failure.enter_context(self.identity.opened())
            with self.identity.checked():
                self._file = on_failure.enter_context(open_hdf5(self.path))
            with self._reading():
                self._inspect(layout, like or InputLayout())
            self._opened = on_failure.pop_all()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Report a block's errors as the file's, and then check that the file has not changed."""
        with self.identity.checked(self._descriptor), reading(self.path):
            yield

    def _inspect(self, layout: InputLayout, like: InputLayout) -> None:
        require_kind(
            self._file, "traces", "give a file with /waveforms", "events", "signals", "corrected"
        )
        borrowed = like.dataset if like.dataset and like.dataset in self._file else None
        path = _find_traces(self._file, layout.dataset or borrowed)
        node, group = self._file[path], self._file[posixpath.dirname(path)]
        table = group if lh5.is_waveform_table(group) else None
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
        self.rows, self._packing = self.shape[0], packing_of(node)
        self.has_channel_axis = len(self.shape) == 3
        require_sane_size(self.shape)
        if isinstance(node, h5py.Dataset):
            require_stored(node)
            for part in sources_of(node):
                if not part.exists():  # HDF5 would read zeros
                    raise PsaError(
                        f"part of {node.name} is in {part}, which is missing; restore it"
                    )

        def holder_of(name: str) -> h5py.HLObject:
            return next(
                (place for place in (node, group, node.parent) if name in place.attrs), self._file
            )

        def setting(name: str) -> float | None:
            return number_attribute(holder_of(name), name)

        def choice(name: str, known: dict[str, str]) -> str | None:
            value = attribute(holder_of(name), name)
            key = str(value).lower().replace("_", "-")
            if value is not None and key not in known:
                wanted = " or ".join(dict.fromkeys(known.values()))
                raise PsaError(f"the attribute {name} is {value!r}; store {wanted}")
            return known.get(key)

        period = layout.sample_period_ns or like.sample_period_ns
        if period is None:
            period = setting("sample_period_ns") if table is None else lh5.sample_period_ns(table)
        if period is None:
            missing = (
                "the attribute sample_period_ns is missing" if table is None else "dt is empty"
            )
            raise PsaError(f"{missing}; give --sample-period-ns")
        self.recording = Recording(
            self.shape[1] if self.has_channel_axis else 1,
            self.shape[-1],
            period,
            bool(setting("baseline_subtracted")),
            setting("kev_per_count"),
            choice("channel_order", _ORDERS),
        )
        self.family = choice("crystal_numbering", {family: family for family in Family})
        holder = group if table is None else self._file[posixpath.dirname(posixpath.dirname(path))]
        siblings = {name: holder.get(name) for name in holder}
        self.carried = {
            name: sibling
            for name, sibling in siblings.items()
            if isinstance(sibling, h5py.Dataset) and sibling.shape == (self.rows,)
        } | ({} if table is None else lh5.sibling_columns(table, holder))
        # MATLAB and others store a column as (rows, 1) or (1, rows).
        shapes = (self.rows,), (self.rows, 1), (1, self.rows)
        self._columns = {
            name: column
            for name in FROM_INPUT
            if isinstance(column := (siblings | self.carried).get(name), h5py.Dataset)
            and column.shape in shapes
            and column.dtype.kind in "iuf"
        }
        cores = siblings.get("raw_core_energies")
        if isinstance(cores, h5py.Dataset) and cores.shape == (self.rows, 4):
            self._columns["raw_core_energies"] = cores
        if isinstance(energies := siblings.get("segment_energy"), h5py.Dataset):
            widths = self.recording.channels - 1, self.recording.channels
            if energies.dtype.kind not in "iuf" or energies.shape not in [
                (self.rows, n) for n in widths
            ]:
                raise PsaError(
                    f"segment_energy is {energies.dtype} of shape {energies.shape}; "
                    f"store numbers of shape ({self.rows}, {widths[0]}), in keV"
                )
            self._columns["segment_energy"] = energies
        self.has_crystals = "crystal_id" in self._columns
        self.has_energies = "core_energy" in self._columns
        for column in (self.carried | self._columns).values():
            lh5.require_filters(column)
        if isinstance(self._reader, RowReader) and self._reader.inflations > 2:
            self.notes.append("its chunks span too many rows, which is slow; use h5repack")

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return h5py.is_hdf5(path)

    def block_rows(self, itemsize: int = 0) -> int:
        return self._reader.block_rows(super().block_rows(max(itemsize, self.dtype.itemsize)))

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        stored_together = self._reader.block_rows(1)  # the rows of one compressed HDF5 chunk
        if rows % stored_together:
            # An HDF5 chunk that two blocks share is inflated twice, so a block is several long.
            rows *= max(self._reader.block_rows(3 * stored_together + rows - 1) // rows, 1)
        for part in blocks(self.rows, rows):
            self.share_read = part.stop / max(self.rows, 1)
            yield partial(self._block, part)

    def listed_crystals(self) -> list[int]:
        parts = blocks(self.rows, 1 << 20) if "crystal_id" in self._columns else []
        return sorted({c for rows in parts for c in np.unique(self._crystal_ids(rows)).tolist()})

    def _block(self, rows: slice) -> TraceBlock:
        return TraceBlock(rows.start, self.read(rows), self._columns_at(rows))

    def columns(self) -> Iterator[Table]:
        return map(self._columns_at, blocks(self.rows, 1 << 16))

    def _column(self, name: str, rows: slice) -> Array:
        column = self._columns[name]
        with self._reading():
            values = column[rows] if len(column) == self.rows else column[:, rows]
            values = values if name in BY_CHANNEL else values.ravel()
            return _unpacked(values, packing_of(column), np.float64)

    def _columns_at(self, rows: slice) -> Table:
        columns = {name: self._column(name, rows) for name in self._columns}
        if "crystal_id" in columns:
            columns["crystal_id"] = self._crystal_ids(rows)
        if "timestamp" in columns:
            unit_ns = lh5.ns_per_unit(self._columns["timestamp"]) or 10
            columns["timestamp"], columns[SUB_TICK_NS] = _in_ticks(columns["timestamp"], unit_ns)
        return columns

    def _crystal_ids(self, rows: slice) -> Array:
        ids = self._column("crystal_id", rows)
        if (
            ids.dtype.kind == "f"
            and not (whole := (np.abs(ids) < 2**31) & (ids == ids.round())).all()
        ):
            problem = f"crystal_id is {ids[whole.argmin()]} in row {rows.start + whole.argmin()}"
            raise FileError(self.path, f"{problem}; store whole numbers")
        return ids.astype(np.int64)

    def carried_values(self, keys: tuple[str, ...], crystal: int | None = None) -> Iterator[Array]:
        column: Any = reduce(getitem, keys, self.carried)
        row_bytes = column.dtype.itemsize * math.prod(column.shape[1:])
        for rows in blocks(len(column), max(_COPY_BYTES // max(row_bytes, 1), 1)):
            with self._reading():
                values = column[rows]
            yield values if crystal is None else values[self._crystal_ids(rows) == crystal]
        self.identity.require_links_unchanged()

    def read(self, rows: slice, out: Array | None = None) -> Array:
        """The traces of these rows, (rows, channels, samples); as stored, if they go into `out`."""
        shape = rows.stop - rows.start, *self.shape[1:]
        values = np.empty(shape, self.dtype) if out is None else out
        if values.size:
            with self._reading():
                self._reader.read(rows, values)
            self.identity.require_links_unchanged()
        if self._packing != (1, 0) and out is None:
            values = _unpacked(values, self._packing, np.float32)
        return values if values.ndim == 3 else values[:, None, :]

    def read_all(self, threads: int | None) -> Array:
        values = np.empty(self.shape, self.dtype)
        parts = blocks(self.rows, self.block_rows())
        list(ordered_map(lambda rows: self.read(rows, values[rows]), parts, threads))
        return _unpacked(values, self._packing, np.float32)

    def read_column(self, name: str) -> Array | None:
        """A numeric dataset on the root, whole."""
        with self._reading():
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
            return _unpacked(node[()], packing_of(node), np.float64)
