"""Find and read waveform tables in LH5, LEGEND's HDF5 convention."""

import posixpath
import threading
from pathlib import PurePosixPath
from typing import Any

import h5py
import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.recording import blocks
from psatool.io.hdf5.reading import attribute, import_extra, numbers, packing_of
from psatool.kernels.runtime.places import guarded_cache

NS_PER_UNIT = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "µs": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
NS_PER_UNIT |= {f"{prefix}second": 10.0**power for prefix, power in
        (("pico", -3), ("nano", 0), ("micro", 3), ("milli", 6), ("", 9))}  # fmt: skip
NS_PER_UNIT |= {"sec": 1e9, "minute": 6e10, "hour": 3.6e12, "day": 8.64e13}
_ROWS_AT_ONCE, _DEEPEST = 1 << 20, 32


def is_waveform_table(node: Any) -> bool:
    return isinstance(node, h5py.Group) and "values" in node and "dt" in node


def is_view(node: Any) -> bool:
    """Whether a node is an LH5 view, which selects some rows of another table."""
    return isinstance(node, h5py.Group) and str(attribute(node, "datatype")).startswith("view{")


def waveform_tables(file: h5py.File, path: str = "/") -> list[str]:
    """List the waveform tables and views at or below `path`, following links, each once."""
    found, seen = [], set()

    def visit(name: str) -> None:
        node = file.get(name)
        if isinstance(node, h5py.Group) and node not in seen and name.count("/") < _DEEPEST:
            seen.add(node)
            if is_waveform_table(node) or is_view(node):
                found.append(name)
            else:
                for child in node:
                    visit(posixpath.join(name, child))

    visit(path)
    return found


def refuse_views(file: h5py.File, path: str) -> None:
    """Refuse an LH5 view at or above `path`, since its selection would be ignored."""
    for place in map(str, (path, *PurePosixPath(path).parents)):
        if is_view(file.get(place)):
            raise PsaError(
                f"{place} is an LH5 view of some rows of a table, which psatool does not read; "
                "write it as a table, or name a whole one with --dataset"
            )


def ns_per_unit(column: h5py.Dataset) -> float | None:
    """Nanoseconds per unit of a column: 0 if it has no `units`, None if they are not a time.

    The spellings of LH5, pint, NumPy and the CF convention are understood.
    """
    unit = str(attribute(column, "units") or "").partition(" since ")[0].strip()
    names = (unit, unit.lower(), unit.lower().removesuffix("s"))
    return next((NS_PER_UNIT[name] for name in names if name in NS_PER_UNIT), None if unit else 0)


def sample_period_ns(table: h5py.Group) -> float | None:
    """Read a waveform table's sample period, which all rows must share. None if it has no rows."""
    column = numbers(table, "dt")
    if (unit_ns := ns_per_unit(column)) is None:
        unit = attribute(column, "units")
        raise PsaError(f"{column.name} is in {unit!r}, not a unit of time; give --sample-period-ns")
    if not column.size:
        return None
    first = float(column[(0,) * column.ndim])
    for rows in blocks(len(column), _ROWS_AT_ONCE) if column.ndim else ():
        if not np.allclose(column[rows], first, rtol=1e-6, atol=0):
            raise PsaError(f"{column.name} differs between rows; split the file by sample period")
    scale, offset = packing_of(column)
    return float(f"{(first * scale + offset) * (unit_ns or 1):.7g}")


def sibling_columns(table: h5py.Group, parent: h5py.Group) -> dict[str, h5py.HLObject]:
    """The columns that go with a waveform table: its `t0`, and its parent's, except waveforms."""
    kind = str(attribute(parent, "datatype"))
    names = kind[6:-1].split(",") if kind.startswith("table{") else []
    columns = {name: parent[name] for name in names if name and name in parent}
    if "t0" in table:
        columns["waveform_t0" if "t0" in columns else "t0"] = table["t0"]
    return {name: node for name, node in columns.items() if not is_waveform_table(node)}


def require_filters(node: h5py.HLObject) -> None:
    """Load the filters that decompress `node`, or HDF5 would fail with a misleading message."""
    if isinstance(node, h5py.Group):
        for child in node.values():
            require_filters(child)
    if not isinstance(node, h5py.Dataset):
        return
    plist = node.id.get_create_plist()
    for code, _, _, name in map(plist.get_filter, range(plist.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            title = "Zstandard" if code == 32015 else name.decode(errors="replace").split(";")[0]
            need = f"{node.name} is compressed with the {title} filter ({code})"
            import_extra("hdf5plugin", "lh5", need)
            if not h5py.h5z.filter_avail(code):
                raise PsaError(f"{need}, which hdf5plugin lacks; repack the file with gzip")


class EncodedReader:
    """Reads rows of waveforms that one of LEGEND's codecs compressed. It mirrors `RowReader`."""

    def __init__(self, values: h5py.Group) -> None:
        codec = attribute(values, "codec")
        if codec is None or "equalsized" not in str(attribute(values, "datatype")):
            raise PsaError(f"{values.name} holds traces of varying length; store equally long ones")
        need = f"{values.name} is encoded with the codec {codec}"
        with guarded_cache():
            self._lh5 = import_extra("lh5", "lh5", need)
            for module in ("radware", "varlen"):  # they compile on import
                import_extra(f"lh5.compression.{module}", "lh5", need)
        self._name, self._file, self._lock = values.name, values.file, threading.Lock()
        rows = numbers(values, "encoded_data/cumulative_length").size
        self.shape: tuple[int, ...] = (rows, int(np.max(numbers(values, "decoded_size")[()])))
        self.dtype: np.dtype = np.dtype(np.int32)

    def block_rows(self, wanted: int) -> int:
        return wanted

    def read(self, rows: slice, out: Array) -> None:
        with self._lock:
            table = self._lh5.read(self._name, self._file, start_row=rows.start, n_rows=len(out))
            out[:] = table.nda
