"""Read the output of `correct` channel by channel, and the true shifts of its input."""

import json
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from psatool.core.arrays import Array, groups
from psatool.core.columns import TICK_NS
from psatool.core.errors import PsaError
from psatool.io.channels import on_boards
from psatool.io.hdf5.lh5 import ns_per_unit
from psatool.io.hdf5.reading import (
    attribute,
    number_attribute,
    numbers,
    open_hdf5,
    provenance_of,
    reading,
    require_stored,
)


class Channel(NamedTuple):
    """Where one channel's pulses are in the columns of a `CorrectedFile`."""

    number: int | None  # None if each row has one shift, and names no channel
    rows: Array | slice
    column: int

    def of(self, values: Array) -> Array:
        """This channel's entries of a column (rows, shifts in a row)."""
        return values[self.rows, self.column]


class CorrectedFile(NamedTuple):
    """The output of `correct`, without its traces.

    A row has one shift, or one for each of its channels. If it has one, the column `channel` may
    say whose record it is, as in the files of a digitiser whose channels trigger separately.
    """

    path: Path
    status: Array  # these three are (rows, shifts in a row)
    shift_ns: Array  # NaN unless the status is 0
    shift_sigma_ns: Array
    channels: list[Channel]
    trace_channels: list[int]  # the numbers of the channels of /waveforms
    samples: int
    sample_period_ns: float
    reference_is_mean: bool
    timestamp: Array | None  # (rows,), of separate records
    tick_ns: float | None  # the timestamps' unit; None if it is not a time

    @property
    def has_separate_records(self) -> bool:
        return self.status.shape[1] < len(self.channels)

    def traces(self, rows: Array) -> Array:
        """The moved traces of these increasing `rows`, as (rows, channels, samples)."""
        with open_hdf5(self.path) as file, reading(self.path):
            return file["waveforms"][rows].reshape(len(rows), -1, self.samples)


def _matrix(file: h5py.File, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Read a column of shape (rows,) or (rows, k) as the latter. It must then have any `shape`."""
    if name not in file:
        raise PsaError(f"/{name} is missing; see docs/formats.md")
    require_stored(column := numbers(file, name))
    found = (*column.shape, 1) if column.ndim == 1 else column.shape
    if len(found) != 2 or not found[1] or shape not in (None, found):
        wanted = shape or "(rows,) or (rows, channels)"
        raise PsaError(f"/{name} has shape {column.shape}, and not {wanted}; see docs/formats.md")
    return column[()].reshape(found)


def _channel_numbers(file: h5py.File, count: int) -> list[int]:
    """The attribute `channel_numbers`, which by default counts from 0."""
    text = attribute(file, "channel_numbers")
    try:
        found = list(range(count)) if text is None else [int(n) for n in json.loads(text)]
    except (TypeError, ValueError):
        found = []
    if len(found) != count:
        raise PsaError(f"the attribute channel_numbers is {text}; store a JSON list of {count}")
    return found


def _record_channels(file: h5py.File, shape: tuple[int, ...]) -> Array:
    """Each record's channel, numbered as `on_boards` does."""
    channels = _matrix(file, "events/channel", shape)[:, 0].astype(np.int64)
    if not _has_column(file, "board", "iu"):
        return channels
    boards = _matrix(file, "events/board", shape)[:, 0].astype(np.int64)
    return on_boards(channels, boards)


def read_corrected(path: Path) -> CorrectedFile:
    with open_hdf5(path) as file, reading(path):
        status = _matrix(file, "events/status")
        shift_ns = _matrix(file, "events/shift_ns", status.shape)
        sigma_ns = _matrix(file, "events/shift_sigma_ns", status.shape)
        shift_ns = np.where((status == 0) & np.isfinite(shift_ns), shift_ns, np.nan)
        (rows, width), shape = status.shape, numbers(file, "waveforms").shape
        traces_in_row = shape[1] if len(shape) == 3 else 1
        if len(shape) not in (2, 3) or shape[0] != rows or width not in (1, traces_in_row):
            problem = f"/waveforms has shape {shape}, but /events/status {status.shape}"
            raise PsaError(f"{problem}; see docs/formats.md")
        if not (period_ns := number_attribute(file, "sample_period_ns")):
            raise PsaError("the attribute sample_period_ns is missing; see docs/formats.md")
        trace_channels, timestamp, tick_ns = _channel_numbers(file, traces_in_row), None, None
        if width > 1:
            channels = [Channel(n, slice(None), k) for k, n in enumerate(trace_channels)]
        elif rows and _has_column(file, "channel", "iu"):
            by_number = groups(_record_channels(file, status.shape))
            channels = [Channel(number, records, 0) for number, records in by_number.items()]
            if _has_column(file, "timestamp", "iuf"):
                timestamp = _matrix(file, "events/timestamp", status.shape)[:, 0]
                unit_ns = ns_per_unit(file["events/timestamp"])
                tick_ns = TICK_NS if unit_ns == 0 else unit_ns
        else:
            channels = [Channel(None, slice(None), 0)]
        is_mean = provenance_of(file).get("inputs", {}).get("reference") == "mean"
        return CorrectedFile(
            *(path, status, shift_ns, sigma_ns, channels, trace_channels),
            *(shape[-1], period_ns, is_mean, timestamp, tick_ns),
        )


def _has_column(file: h5py.File, name: str, kinds: str) -> bool:
    """Whether /events has this column of the input's, with a NumPy type of one of these `kinds`."""
    column = file["events"].get(name)
    return isinstance(column, h5py.Dataset) and column.dtype.kind in kinds


def read_true_shifts(path: Path, run: CorrectedFile) -> Array | None:
    """Read `/truth_events/shift_ns`, in the shape of the run's shifts.

    Returns None if the table `/truth` holds the same, since that also has the energies.
    """
    with open_hdf5(path) as file, reading(path):
        has_table = "truth/shift_ns" in file
        if "truth_events/shift_ns" not in file:
            if has_table:
                return None
            problem = "there is no /truth/shift_ns and no /truth_events/shift_ns"
            raise PsaError(f"{problem}; give events with known shifts after --truth")
        true_ns = _matrix(file, "truth_events/shift_ns")
        (rows, width), true_width = run.status.shape, true_ns.shape[1]
        if has_table and true_width == 1:
            return None
        if width == len(run.trace_channels) and true_width > 1:
            numbers = _channel_numbers(file, true_width)
            if set(run.trace_channels) <= set(numbers):  # those that correct was given
                true_ns = true_ns[:, [numbers.index(channel) for channel in run.trace_channels]]
        if true_ns.shape not in ((rows, 1), (rows, width)):
            raise PsaError(
                f"/truth_events/shift_ns has shape {true_ns.shape}, but the shifts of {run.path} "
                f"have {(rows, width)}; give the events that the results were made from"
                + ", and correct them with --per-channel"
                * (width == 1 < true_width)
            )
        return np.broadcast_to(true_ns, (rows, width))
