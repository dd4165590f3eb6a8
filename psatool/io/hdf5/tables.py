"""Result tables: one dataset per column, readable as LH5."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.columns import BY_CHANNEL, COLUMNS, ENERGY_UNIT, Column, origin_column
from psatool.core.errors import PsaError
from psatool.core.located import Located
from psatool.io.hdf5.reading import (
    attribute,
    member,
    numbers,
    open_hdf5,
    reading,
    require_kind,
    require_stored,
)
from psatool.io.hdf5.writing import Output
from psatool.io.own_columns import free_name
from psatool.io.row_file import RowFile
from psatool.io.source import TraceSource

_CHUNK_ROWS, _FLUSH_ROWS = 1 << 14, 1 << 16
_HIT_COLUMNS = ["event", "segment", "x_mm", "y_mm", "z_mm", "energy"]


def _datatype(dimensions: int, element: str) -> str:
    """LH5's name for a column with one value in each row, or with several."""
    return f"{'array<1>' if dimensions == 1 else 'array_of_equalsized_arrays<1,1>'}{{{element}}}"


class TableWriter:
    """Appends blocks of columns to a group. `close` completes it, as far as it has come."""

    may_grow = False  # whether more rows may be appended after `close`

    def __init__(
        self, output: Output, name: str, energy_unit: str = "counts", labels: Iterable[str] = ()
    ) -> None:
        """`labels` name any columns that are a library's, and not psatool's."""
        self._known = COLUMNS | dict.fromkeys(labels, Column("", "a label of the library's row"))
        self._output, self._energy_unit = output, energy_unit
        self._group = output.file.create_group(name)
        self._columns: dict[str, h5py.Dataset] = {}
        self._waiting: list[Table] = []
        self._rows = self._rows_waiting = 0

    def append(self, table: Table) -> None:
        self._waiting.append(table)
        self._rows_waiting += len(next(iter(table.values())))
        if self._rows_waiting >= _FLUSH_ROWS:
            self._flush(self._rows_waiting - self._rows_waiting % _CHUNK_ROWS)

    def _flush(self, rows: int) -> None:
        """Write waiting rows. Whole HDF5 chunks bypass the library, whose lock stalls readers."""
        table, chunk = concatenate_tables(self._waiting), _CHUNK_ROWS
        first, whole = self._rows, 0 if self._rows % chunk else rows // chunk * chunk
        for name, values in table.items():
            if values.dtype.kind == "U":  # a character takes at most as many bytes in UTF-8
                values = np.char.encode(values).astype(h5py.string_dtype(length=values.itemsize))
            if name not in self._columns:
                self._create(name, values, chunk if self.may_grow else int(np.clip(rows, 1, chunk)))
            column = self._columns[name]
            column.id.set_extent((first + rows, *values.shape[1:]))
            for start in range(0, whole, chunk):
                column.id.write_direct_chunk(
                    (first + start, 0)[: values.ndim], values[start : start + chunk]
                )
            if whole < rows:
                column[first + whole :] = values[whole:rows]
        self._waiting = [{name: values[rows:] for name, values in table.items()}]
        self._rows, self._rows_waiting = first + rows, self._rows_waiting - rows
        self._output.disk.check()

    def _create(self, name: str, like: Array, chunk: int) -> None:
        row = like.shape[1:]
        storage = {"maxshape": (None, *row), "chunks": (chunk, *row)}
        column = self._group.create_dataset(name, (0, *row), like.dtype, **storage)
        units, description = self._known[name]
        element = "string" if like.dtype.kind == "S" else "real"
        column.attrs["datatype"] = _datatype(like.ndim, element)
        column.attrs["units"] = self._energy_unit if units == ENERGY_UNIT else units
        column.attrs["description"] = description
        self._columns[name] = column

    def close(self, source: TraceSource | None = None) -> dict[str, str]:
        """Finish, adding the input's own columns bit for bit. Returns where each of them went."""
        if self._waiting:
            self._flush(self._rows_waiting)
        names, places, carried = list(self._columns), {}, source.carried if source else {}
        for name, node in carried.items():
            assert source
            target = free_name(name, self._group, carried)
            self._copy(source, (name,), node, self._group, target)
            # LH5 readers understand only such columns.
            if "datatype" in self._group[target].attrs and not set(target) & set(",{} "):
                names.append(target)
            places[name] = self._group[target].name
        if source and "time_ns" in self._columns:
            self._columns["time_ns"].attrs["origin_ns"] = source.origin_ns or 0
        self._group.attrs["datatype"] = f"table{{{','.join(names)}}}"
        return places

    def _copy(
        self, source: TraceSource, keys: tuple[str, ...], node: Any, parent: h5py.Group, name: str
    ) -> None:
        """Copy `node`, the input's column with these `keys`, to `parent[name]`."""
        if isinstance(node, h5py.Group):
            copy = parent.create_group(name)
            for child in node:
                self._copy(source, (*keys, child), node[child], copy, child)
        elif not node.shape:
            copy = parent.create_dataset(name, data=node[()])
        else:
            rows = len(node) if keys[1:] or isinstance(source, RowFile) else self._rows
            copy, done = parent.create_dataset(name, (rows, *node.shape[1:]), node.dtype), 0
            for values in source.carried_values(keys):
                # Unlike assignment, this does not mistake equally long vectors for a matrix.
                if count := min(len(values), rows - done):
                    copy.write_direct(values[:count], dest_sel=np.s_[done : done + count])
                done += count
                if done == rows:
                    break
                self._output.disk.check()
            element = {"b": "bool", "S": "string", **dict.fromkeys("iuf", "real")}
            if node.ndim <= 2 and node.dtype.kind in element:
                copy.attrs["datatype"] = _datatype(node.ndim, element[node.dtype.kind])
        for key in node.attrs:
            value = attribute(node, key)
            if isinstance(value, str):
                copy.attrs[key] = value.encode(errors="replace").decode().replace("\0", "")
            elif isinstance(value, int | float):  # an array-valued attribute breaks LH5
                copy.attrs[key] = value


def _columns(
    file: h5py.File, name: str, required: list[str], optional: list[str] | None = None
) -> dict[str, h5py.Dataset]:
    """Open a group's columns. By default the `optional` ones are all that hold numbers.
    Those of `/events` may have several values in a row."""
    group, axes = member(file, name, h5py.Group), (1, 2) if name == "events" else (1,)
    if optional is None:
        optional = [
            column
            for column, node in group.items()
            if column in COLUMNS
            or (isinstance(node, h5py.Dataset) and node.ndim in axes and node.dtype.kind in "biuf")
            or column in file.get("library", ())
        ]
    for column in required:
        if column not in group:
            raise PsaError(f"/{name}/{column} is missing; see docs/formats.md")
    for column in required + optional:
        if column in group and column in COLUMNS and column not in file.get("library", ()):
            require_stored(numbers(group, column))
    table = {column: group[column] for column in required + optional if column in group}
    lengths = {len(values) if values.ndim in axes else None for values in table.values()}
    if len(lengths) != 1 or None in lengths:
        raise PsaError(f"the columns of /{name} differ in length; see docs/formats.md")
    return table


def read_column(column: h5py.Dataset, rows: slice = slice(None)) -> Array:
    """Read a column of numbers, or of text."""
    is_text = h5py.check_string_dtype(column.dtype)
    return column.asstr("utf-8", "replace")[rows].astype(str) if is_text else column[rows]


def _read(columns: dict[str, h5py.Dataset], rows: slice = slice(None)) -> Table:
    return {name: read_column(column, rows) for name, column in columns.items()}


def read_tables(path: Path) -> tuple[Table, Table | None]:
    """Every numeric column of `/events`, and of `/hits` if the file has them."""
    with open_hdf5(path) as file, reading(path):
        remedy = "give the output of locate or correct, and the events after --truth"
        require_kind(file, "results", remedy, "located", "corrected")
        events = _read(_columns(file, "events", ["status", "shift_ns"]))
        if "time_ns" in events:
            events |= origin_column(attribute(file["events/time_ns"], "origin_ns"), events)
        has_hits = isinstance(file.get("hits"), h5py.Group)  # and not an input's column
        return events, _read(_columns(file, "hits", _HIT_COLUMNS)) if has_hits else None


def located_blocks(path: Path) -> Iterator[Located]:
    """Read the output of `locate` a block at a time. `hits["event"]` is a row of that block."""
    with open_hdf5(path) as file, reading(path):
        remedy = "give the output of locate, or a mode 2 file"
        require_kind(file, "hits", remedy, "located")
        events = _columns(file, "events", ["status", "n_hits"], [*set(COLUMNS) - set(BY_CHANNEL)])
        hits, first_hit = _columns(file, "hits", _HIT_COLUMNS), 0
        for first in range(0, max(len(events["status"]), 1), _FLUSH_ROWS):
            block = _read(events, slice(first, first + _FLUSH_ROWS))
            rows = len(block["status"])
            stop = bisect_left(hits["event"], first + rows, first_hit)
            found, first_hit = _read(hits, slice(first_hit, stop)), stop
            event = found["event"].astype(np.int64) - first
            if (np.diff(np.r_[0, event, rows]) < 0).any():
                raise PsaError("/hits is not in the order of its events; see docs/formats.md")
            yield Located(block, found | {"event": event})


def read_true_pile_up(path: Path) -> Array | None:
    """Each event's `/truth_events/pile_up_ns`, if the file has that."""
    with open_hdf5(path) as file, reading(path):
        if "truth_events/pile_up_ns" not in file:
            return None
        return _columns(file, "truth_events", ["pile_up_ns"], [])["pile_up_ns"][:]


def read_truth(path: Path) -> tuple[Table, int | None]:
    """`/truth`, and the number of events if the file holds them."""
    with open_hdf5(path) as file, reading(path):
        if not isinstance(file.get("truth"), h5py.Group):
            raise PsaError("there is no /truth; give events with known answers after --truth")
        optional = ["segment", "x_mm", "y_mm", "z_mm", "energy", "shift_ns"]
        waveforms = file.get("waveforms")
        rows = len(waveforms) if isinstance(waveforms, h5py.Dataset) and waveforms.shape else None
        return _read(_columns(file, "truth", ["event"], optional)), rows


def read_library_labels(path: Path) -> Table:
    """The table `/library` of a result. It is empty unless the basis was a labelled library."""
    with open_hdf5(path) as file, reading(path):
        return {name: read_column(node) for name, node in file.get("library", {}).items()}


def read_true_labels(path: Path, names: Sequence[str], events: int) -> Table:
    """Read the events' true values of the labels `names`, from `/truth_events` or else from the
    file's root. A label that is in neither place is left out."""
    with open_hdf5(path) as file, reading(path):
        nodes = {name: file.get(f"truth_events/{name}", file.get(name)) for name in names}
        truth = {k: node for k, node in nodes.items() if isinstance(node, h5py.Dataset)}
        if not truth:
            raise PsaError(
                "there is no /truth_events/row, and no label; give events with known answers"
            )
        if any(node.shape != (events,) for node in truth.values()):
            raise PsaError(f"its truth is not of {events} events; give those that were matched")
        return {name: read_column(node) for name, node in truth.items()}
