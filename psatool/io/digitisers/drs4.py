"""The binary files of PSI's DRS4 evaluation boards, from version 5 of their software on."""

import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.io.binary_file import Start
from psatool.io.digitisers.cells import CellResampler
from psatool.io.digitisers.records import RecordFile
from psatool.io.lazy_array import LazyArray
from psatool.io.source import InputLayout

_CELLS, _BOARD_CHANNELS = 1024, 4
_USUAL_WIDTHS_NS = 0.01, 10.0  # of a cell, at any of the chip's speeds
_HEADER = np.dtype(
    [
        *(("tag", "S4"), ("serial_number", "<u4"), ("date", "<u2", 7), ("range_mv", "<i2")),
        *(("board_tag", "S2"), ("board", "<u2"), ("cell_tag", "S2"), ("trigger_cell", "<u2")),
    ]
)
_BOARDS_START = 24  # bytes into an event


class _Channel(NamedTuple):
    board: int  # its place among the file's boards
    tag: bytes
    widths_ns: Array


def _milliseconds(date: Array) -> Array:
    """Convert (events, 7), from the year down to the millisecond, to milliseconds since 1970."""
    year, month, day, hour, minute, second, milli = date.astype(np.int64).T
    days = (12 * (year - 1970) + month - 1).astype("M8[M]").astype("M8[D]").astype(np.int64)
    return ((((days + day - 1) * 24 + hour) * 60 + minute) * 60 + second) * 1000 + milli


class Drs4File(RecordFile):
    """Events of one or more boards, resampled to the mean width of all their cells.

    The channels are numbered as on the board, from 1. A second board's are 5 to 8, and so on.
    """

    title, _header, _mark = "DRS4", _HEADER, "tag"
    _attributes = {  # noqa: RUF012
        "serial_number": {"description": "of the event"},
        "timestamp": {"units": "ms", "description": "since 1970, on the computer's local clock"},
        "range_mv": {"units": "mV", "description": "the middle of the 1 V that the samples span"},
        "trigger_cell": {"description": "the first board's cell that took the first sample"},
    }

    @staticmethod
    def begins(start: Start) -> bool:
        head = start(10)
        return head.startswith(b"TIMEB#") or (head[:3], head[4:]) == (b"DRS", b"TIMEB#")

    def _sizes(self, headers: Array) -> Array:
        is_tagged = (headers["tag"] == b"EHDR") & (headers["cell_tag"] == b"T#")
        return self._event.itemsize * (is_tagged & (headers["trigger_cell"] < _CELLS))

    def _columns_of(self, headers: Array) -> Table:
        plain = {name: headers[name] for name in self._attributes if name != "timestamp"}
        return plain | {"timestamp": _milliseconds(headers["date"])}

    def _read_calibration(self) -> tuple[list[_Channel], int]:
        """Read the cells' widths. Also returns the offset of the first event."""
        at, board, channels = self._bytes_at(0, 8).index(b"TIME") + 4, -1, []
        while (tag := self._bytes_at(at, 4))[:2] == b"B#" or (
            tag[:1] == b"C" and tag[1:].isdigit()
        ):
            at += 4
            if tag[:2] == b"B#":
                board += 1
                continue
            if len(stored := self._bytes_at(at, 4 * _CELLS)) < 4 * _CELLS:
                raise PsaError("the file is truncated before its first event; copy it again")
            widths, at = np.frombuffer(stored, "<f4").astype(float), at + len(stored)
            low, high = _USUAL_WIDTHS_NS
            if not low < widths[-1] < high and not low < np.median(widths[_CELLS // 2 :]) < high:
                widths[_CELLS // 2 :] = widths[: _CELLS // 2]  # all that 2,048-cell boards store
            is_finite = np.isfinite(widths).all()
            if not (is_finite and low < widths.mean() < high and np.abs(widths).max() < high):
                problem = f"the cell widths of channel {int(tag[1:])} make no sense"
                raise PsaError(f"{problem}; calibrate the board's timing, and record again")
            channels.append(_Channel(board, tag, widths))
        if not channels:
            raise PsaError("its header lists no channel; copy it again")
        return channels, at

    def _event_type(self, channels: list[_Channel], start: int) -> np.dtype:
        """Find the layout of the events, of which the first is at `start`. Only the later versions
        of the format have a scaler before each trace."""
        is_later = self._bytes_at(0, 3) == b"DRS"
        for scaler_bytes in (4, 0) if is_later else (0, 4):
            fields: Any = {}
            tags, at = {0: b"EHDR"}, _BOARDS_START
            for board in range(channels[-1].board + 1):
                tags |= {at: b"B#", at + 4: b"T#"}
                fields[f"cell{board}"], at = ("<u2", at + 6), at + 8
                for k in (k for k, channel in enumerate(channels) if channel.board == board):
                    tags[at], at = channels[k].tag, at + 4 + scaler_bytes
                    fields[f"trace{k}"], at = (("<u2", _CELLS), at), at + 2 * _CELLS
            tags[at] = b"EHDR"
            if all(tag.startswith(self._bytes_at(start + k, len(tag))) for k, tag in tags.items()):
                return np.dtype(fields)
        raise PsaError(
            "its first event is not laid out as an evaluation board's are; "
            "copy it again, or convert it to a .npy file"
        )

    def _open_records(self, layout: InputLayout) -> None:
        channels, start = self._read_calibration()
        self._event = self._event_type(channels, start)
        index, widths = self._index(start), np.array([channel.widths_ns for channel in channels])
        period, boards = widths.mean(), [channel.board for channel in channels]
        is_even, lock = not np.ptp(widths), threading.Lock()

        @cache
        def resampler(k: int) -> CellResampler:
            return CellResampler(widths[k] / period, widths[boards.index(boards[k])] / period)

        def read(rows: slice) -> Array:
            events = self._read_records(index, rows).view(self._event)[:, 0]
            traces = np.stack([events[f"trace{k}"] for k in range(len(channels))], axis=1)
            for k, board in enumerate([] if is_even else boards):
                with lock:
                    resample = resampler(k)
                resample(traces[:, k], events[f"cell{board}"] % _CELLS, traces[:, k])
            return traces

        numbers = [_BOARD_CHANNELS * channel.board + int(channel.tag[1:]) for channel in channels]
        known = {"sample_period_ns": float(f"{period:.7g}"), "channel_numbers": numbers}
        shape = len(index), len(channels), _CELLS
        self._take_traces(LazyArray(shape, np.dtype(np.uint16), read, known), layout)
        self._take_index(index)
