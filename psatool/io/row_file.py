"""What all the files of traces share whose rows can be read in any order."""

import json
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import BY_CHANNEL, DIGITISER_TICKS, FROM_INPUT, SUB_TICK_NS, TICK_NS
from psatool.core.errors import FileError, PsaError
from psatool.core.recording import Recording, blocks, require_sane_size
from psatool.core.threads import ordered_map
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import ChannelOrder
from psatool.io.files.identity import InputFile
from psatool.io.hdf5.lh5 import ns_per_unit
from psatool.io.hdf5.links import identify
from psatool.io.hdf5.reading import attribute, number_attribute, packing_of, reading
from psatool.io.lazy_array import LazyArray, gathered, pieces, rows_of
from psatool.io.source import InputLayout, Pending, TraceBlock, TraceSource

_ORDERS = {order.value: order.value for order in ChannelOrder} | {
    "6 x layer + sector": "by-layer",
    "6 x sector + slice": "by-sector",
}


def unpacked(values: Array, packing: tuple[float, float], dtype: type) -> Array:
    return values if packing == (1, 0) else values * dtype(packing[0]) + dtype(packing[1])


def require_traces(array: Any) -> None:
    """Refuse a dataset or a `LazyArray` whose type or shape is not that of traces."""
    if array.ndim not in (2, 3) or array.dtype.kind not in "iuf" or 0 in array.shape[1:]:
        raise PsaError(
            f"{array.name} is {array.dtype} of shape {array.shape}; "
            "store numbers of shape (rows, channels, samples) or (rows, samples)"
        )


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


def _choice(holder: Any, name: str, known: dict[str, str]) -> str | None:
    """Read an attribute that must be one of the `known` spellings, if it is there."""
    value = attribute(holder, name)
    key = str(value).lower().replace("_", "-")
    if value is not None and key not in known:
        wanted = " or ".join(dict.fromkeys(known.values()))
        raise PsaError(f"the attribute {name} is {value!r}; store {wanted}")
    return known.get(key)


def _channel_numbers(holder: Any, channels: int) -> tuple[int, ...] | None:
    if (stored := attribute(holder, "channel_numbers")) is None:
        return None
    try:
        numbers = np.ravel(json.loads(stored) if isinstance(stored, str) else stored)
        if numbers.dtype.kind in "iu" and len(set(numbers)) == len(numbers) == channels:
            return tuple(numbers.tolist())
    except ValueError:
        pass
    problem = f"the attribute channel_numbers is {stored!r}"
    raise PsaError(f"{problem}; store a JSON list of {channels} different whole numbers")


def _as_column(array: Any, rows: int) -> Any:
    """Give (rows, 1) and (1, rows), as MATLAB and others store a column, the shape (rows,).
    Returns None for any other shape."""
    if array.shape not in ((rows, 1), (1, rows)):
        return array if array.shape == (rows,) else None
    read = (lambda part: array[part][:, 0]) if len(array) == rows else array[:][0].__getitem__
    return LazyArray((rows,), array.dtype, read, array.attrs, array.name)


class RowFile(TraceSource):
    """A file of which several threads may read any rows at once.

    A format implements `_open`, which finds the arrays and passes them to `_take_traces` and then
    to `_take_columns`. Each array is an HDF5 dataset or a `LazyArray`.
    """

    rows: int

    def __init__(self, file: Path | InputFile, layout: InputLayout) -> None:
        self.identity = identify(file) if isinstance(file, Path) else file
        super().__init__(self.identity.path)
        try:
            self._descriptor = self._opened.enter_context(self.identity.opened())
            with self._reading():
                self._open(layout)
            if layout.channels:
                self.select_rows(layout.channels)
        except BaseException:
            self.close()
            raise

    @classmethod
    @abstractmethod
    def recognises(cls, path: Path) -> bool:
        """Whether a file's content is in this format."""

    @abstractmethod
    def _open(self, layout: InputLayout) -> None: ...

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Report a block's errors as the file's, and then check that the file has not changed."""
        with self.identity.checked(self._descriptor), reading(self.path):
            yield

    def _take_traces(
        self,
        traces: LazyArray,
        layout: InputLayout,
        own_period_ns: Callable[[], float | None] | None = None,
        holder_of: Callable[[str], Any] | None = None,
        no_period: str = "",
    ) -> None:
        """Describe the run. `holder_of` gives the object that has an attribute, if that is not
        `traces`. `own_period_ns` replaces the attribute; `no_period` words its absence."""
        holder_of = holder_of or (lambda name: traces)

        def setting(name: str) -> float | None:
            return number_attribute(holder_of(name), name)

        require_sane_size(traces.shape)
        self._traces, self._packing = traces, packing_of(traces)
        self.rows, self.has_channel_axis = len(traces), traces.ndim == 3
        period = layout.sample_period_ns
        if period is None:
            period = own_period_ns() if own_period_ns else setting("sample_period_ns")
        self.has_period = period is not None
        self.stores_period = (
            bool(own_period_ns) or "sample_period_ns" in holder_of("sample_period_ns").attrs
        )
        if (period := period if self.has_period else layout.fallback_period_ns) is None:
            problem = no_period or f"the sample period is not in this file ({self.title})"
            raise PsaError(f"{problem}; give --sample-period-ns")
        channels = traces.shape[1] if self.has_channel_axis else 1
        self.recording = Recording(
            channels,
            traces.shape[-1],
            period,
            bool(setting("baseline_subtracted")),
            setting("kev_per_count"),
            _choice(holder_of("channel_order"), "channel_order", _ORDERS),
        )
        families = {family.value: family.value for family in Family}
        family = _choice(holder_of("crystal_numbering"), "crystal_numbering", families)
        self.family = family and Family(family)
        self.channel_numbers = _channel_numbers(holder_of("channel_numbers"), channels)

    def _take_columns(self, beside: dict[str, Any]) -> None:
        """Find the columns among the arrays `beside` the traces, to be copied or to be used."""
        rows, channels = self.rows, self.recording.channels
        for name, array in beside.items():
            # An array that is as wide as the traces holds other traces.
            is_table = array.ndim == 2 and array.shape[1] not in (0, self.recording.samples)
            is_copied = array.ndim == 1 or (is_table and name not in FROM_INPUT + BY_CHANNEL)
            if is_copied and len(array) == rows:
                self.carried[name] = array
        self._columns = {
            name: column
            for name in FROM_INPUT
            if name in beside
            and (column := _as_column(beside[name], rows)) is not None
            and column.dtype.kind in "iuf"
            and attribute(column, "units") != DIGITISER_TICKS  # of unknown length
        }
        if (cores := beside.get("raw_core_energies")) is not None and cores.shape == (rows, 4):
            self._columns["raw_core_energies"] = cores
        if (energies := beside.get("segment_energy")) is not None:
            shapes = (rows, channels - 1), (rows, channels)
            if energies.dtype.kind not in "iuf" or energies.shape not in shapes:
                raise PsaError(
                    f"segment_energy is {energies.dtype} of shape {energies.shape}; "
                    f"store numbers of shape {shapes[0]}, in keV"
                )
            self._columns["segment_energy"] = energies
        self.has_crystals = "crystal_id" in self._columns
        self.has_energies = "core_energy" in self._columns

    def select_rows(self, wanted: Sequence[int], if_present: bool = False) -> None:
        """If each row is one channel, which the column `channel` names, keep the `wanted` ones.
        With `if_present`, a file that has none of those stays as it is."""
        if not self.has_channel_column:
            return
        column, met = self.carried["channel"], set[int]()

        def matching() -> Iterator[Array]:
            for rows, channels in pieces(column):
                met.update(np.unique(channels).tolist())
                yield rows.start + np.flatnonzero(np.isin(channels, wanted))

        with self._reading():
            places = gathered(matching(), np.dtype(np.intp), self._opened)
        if if_present and not len(places):
            return
        self.row_channels = met | (self.row_channels or set())
        if left_out := self.rows - len(places):
            self.accounts.skipped["of other channels"] += left_out
            self.rows, self._traces = len(places), rows_of(self._traces, places)
            self._columns = {name: rows_of(node, places) for name, node in self._columns.items()}
            plain = self.plain_columns(self)
            self.carried = {name: rows_of(node, places) for name, node in plain.items()}

    def block_rows(self, itemsize: int = 0) -> int:
        return super().block_rows(max(itemsize, self._traces.dtype.itemsize))

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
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
        with self._reading():
            return unpacked(self._columns[name][rows], packing_of(self._columns[name]), np.float64)

    def _columns_at(self, rows: slice) -> Table:
        columns = {name: self._column(name, rows) for name in self._columns}
        if "crystal_id" in columns:
            columns["crystal_id"] = self._crystal_ids(rows)
        if "timestamp" in columns:
            unit_ns = ns_per_unit(self._columns["timestamp"]) or 10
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
        parts = pieces(reduce(getitem, keys, self.carried))
        while True:
            with self._reading():
                if not (part := next(parts, None)):
                    return self.identity.require_links_unchanged()
            rows, values = part
            yield values if crystal is None else values[self._crystal_ids(rows) == crystal]

    def read(self, rows: slice, out: Array | None = None) -> Array:
        """The traces of these rows, (rows, channels, samples). They are also copied to `out`."""
        with self._reading():
            values = unpacked(self._traces[rows], self._packing, np.float32)
        self.identity.require_links_unchanged()
        values = values if values.ndim == 3 else values[:, None, :]
        if out is not None:
            out[...] = values
        return values

    def read_all(self, threads: int | None) -> Array:
        none = self.read(slice(0, 0))
        values = np.empty((self.rows, *none.shape[1:]), none.dtype)
        parts = blocks(self.rows, self.block_rows())
        for _ in ordered_map(lambda rows: self.read(rows, values[rows]), parts, threads):
            pass
        return values

    def _array_named(self, name: str) -> Any:
        return self.carried.get(name)

    def read_column(self, name: str) -> Array | None:
        """A whole array with up to three numbers for each row, or None if there is none."""
        with self._reading():
            if (node := self._array_named(name)) is None:
                return None
            if not hasattr(node, "shape") or node.dtype.kind not in "iuf":
                raise PsaError(f"/{name} does not hold numbers; see docs/formats.md")
            if node.ndim == 0 or len(node) != self.rows or np.prod(node.shape[1:]) > 3:
                raise PsaError(
                    f"/{name} has shape {node.shape} but there are {self.rows} rows of traces; "
                    "store one entry per row"
                )
            return unpacked(node[:], packing_of(node), np.float64)
