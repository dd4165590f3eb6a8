"""Result tables: one dataset per column, readable as LH5."""

from pathlib import Path

import h5py
import numpy as np

from psatool.core.arrays import Table, concatenate_tables
from psatool.core.errors import FileError, PsaError
from psatool.io.hdf5 import (
    attribute,
    member,
    numbers,
    open_hdf5,
    reading,
    require_kind,
    require_stored,
)
from psatool.io.output import Output
from psatool.io.schemas import COLUMNS
from psatool.io.sources import TraceSource

_CHUNK_ROWS, _FLUSH_ROWS = 1 << 14, 1 << 16
_COPY_BYTES = 8 << 20


class TableWriter:
    """Appends blocks of columns to a group. `close` completes it."""

    def __init__(self, output: Output, name: str, energy_unit: str = "counts") -> None:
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
        """Whole chunks go straight to the disk, which keeps the other threads waiting least."""
        table, chunk = concatenate_tables(self._waiting), _CHUNK_ROWS
        first, whole = self._rows, rows // chunk * chunk
        for name, values in table.items():
            if name not in self._columns:
                self._create(name, values.dtype, int(np.clip(rows, 1, chunk)))
            column = self._columns[name]
            column.id.set_extent((first + rows,))
            for start in range(0, whole, chunk):
                column.id.write_direct_chunk((first + start,), values[start : start + chunk])
            if whole < rows:
                column[first + whole :] = values[whole:rows]
        self._waiting = [{name: values[rows:] for name, values in table.items()}]
        self._rows, self._rows_waiting = first + rows, self._rows_waiting - rows
        self._output.disk.check()

    def _create(self, name: str, dtype: np.dtype, chunk: int) -> None:
        column = self._group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(chunk,))
        units, description = COLUMNS[name]
        column.attrs["datatype"] = "array<1>{real}"
        column.attrs["units"] = self._energy_unit if units is None else units
        column.attrs["description"] = description
        self._columns[name] = column

    def close(self, source: TraceSource | None = None) -> dict[str, str]:
        """Finish, adding the input's own columns bit for bit. Returns where each of them went."""
        if self._waiting:
            self._flush(self._rows_waiting)
        names, places, carried = list(self._columns), {}, source.carried if source else {}
        for name, node in carried.items():
            assert source
            target = name
            while target in self._group or (target != name and target in carried):
                target = f"input_{target}"
            if self._copy(source, node, self._group, target) and not set(target) & set(",{} "):
                names.append(target)
            places[name] = self._group[target].name
        self._group.attrs["datatype"] = f"table{{{','.join(names)}}}"
        return places

    def _copy(
        self, source: TraceSource, node: h5py.HLObject, parent: h5py.Group, name: str
    ) -> bool:
        """Returns whether LH5 readers understand the copy."""
        if isinstance(node, h5py.Group):
            if source.only is not None:
                problem = f"the rows of one crystal cannot be taken from {node.name}"
                raise FileError(source.path, f"{problem}; leave out --crystal-id")
            copy = parent.create_group(name)
            for child in node:
                self._copy(source, node[child], copy, child)
        elif not node.shape:
            copy = parent.create_dataset(name, data=node[()])
        else:
            rows, done = len(node) if source.only is None else self._rows, 0
            copy = parent.create_dataset(name, (rows, *node.shape[1:]), node.dtype)
            row_bytes = node.dtype.itemsize * int(np.prod(node.shape[1:]))
            step = max(_COPY_BYTES // max(row_bytes, 1), 1)
            for start in range(0, len(node), step):
                piece = slice(start, min(start + step, len(node)))
                with reading(source.path):
                    values = node[piece][source.carried_rows(piece)]
                # Unlike assignment, this does not mistake equally long vectors for a matrix.
                if len(values):
                    copy.write_direct(values, dest_sel=np.s_[done : done + len(values)])
                done += len(values)
                self._output.disk.check()
            element = {"b": "bool", "S": "string", **dict.fromkeys("iuf", "real")}
            if node.ndim == 1 and node.dtype.kind in element:
                copy.attrs["datatype"] = f"array<1>{{{element[node.dtype.kind]}}}"
        for key in node.attrs:
            value = attribute(node, key)
            if isinstance(value, str | int | float):  # an array-valued attribute breaks LH5
                copy.attrs[key] = _storable(value)
        return "datatype" in copy.attrs


def _storable(value: str | float) -> str | float:
    if isinstance(value, str):
        return value.encode(errors="replace").decode().replace("\0", "")
    return value


def _read_table(file: h5py.File, name: str, required: list[str], optional: list[str]) -> Table:
    group = member(file, name, h5py.Group)
    for column in required:
        if column not in group:
            raise PsaError(f"/{name}/{column} is missing; see docs/formats.md")
    for column in required + optional:
        if column in group:
            require_stored(numbers(group, column))
    table = {column: group[column][()] for column in required + optional if column in group}
    shapes = {np.shape(values) for values in table.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise PsaError(f"the columns of /{name} differ in length; see docs/formats.md")
    return table


def read_results(path: Path) -> tuple[Table, Table | None]:
    """The `/events` of `locate` or `correct`, and the `/hits` of `locate`."""
    with open_hdf5(path) as file, reading(path):
        remedy = "give the output of locate or correct, and the events after --truth"
        require_kind(file, "results", remedy, "located", "corrected")
        events = _read_table(
            file, "events", ["status", "shift_ns"], ["shift_sigma_ns", "chi2", "lead"]
        )
        if "hits" not in file:
            return events, None
        required = ["event", "segment", "x_mm", "y_mm", "z_mm", "energy"]
        errors = ["sigma_x_mm", "sigma_y_mm", "sigma_z_mm", "sigma_energy"]
        errors += ["correlation_xy", "correlation_xz", "correlation_yz"]
        return events, _read_table(file, "hits", required, errors)


def read_truth(path: Path) -> tuple[Table, int | None]:
    """`/truth`, and the number of events if the file holds them."""
    with open_hdf5(path) as file, reading(path):
        if not isinstance(file.get("truth"), h5py.Group):
            raise PsaError("there is no /truth; give events with known answers after --truth")
        optional = ["segment", "x_mm", "y_mm", "z_mm", "energy", "shift_ns"]
        waveforms = file.get("waveforms")
        rows = len(waveforms) if isinstance(waveforms, h5py.Dataset) and waveforms.shape else None
        return _read_table(file, "truth", ["event"], optional), rows
