"""The binary files of CAEN's WaveDump, with their headers. Each file is one channel."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import DIGITISER_TICKS
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding, counted, spans
from psatool.core.recording import MAX_ROW_SAMPLES
from psatool.io.binary_file import Start
from psatool.io.damage import in_file
from psatool.io.digitisers.records import RecordFile
from psatool.io.files.compressed import first_bytes
from psatool.io.files.identity import InputFile
from psatool.io.lazy_array import LazyArray, field_of, gathered, pieces, rows_of
from psatool.io.row_file import RowFile
from psatool.io.source import InputLayout

_FIELDS = "size", "board", "pattern", "channel", "event_number", "time_tag"
_HEADER = np.dtype([(name, "<u4") for name in _FIELDS])
_SIZES = _HEADER.itemsize + 16, _HEADER.itemsize + 2 * MAX_ROW_SAMPLES  # of a record, at the ends
_MOST_CHANNELS, _MOST_BOARDS = 256, 1 << 16  # a header with more is damaged
_X742_BYTES = 4 * 1024, 4 * 520, 4 * 256, 4 * 136  # of the float samples that this family records
_MATCHED_AT_ONCE = 1 << 14  # events


def _sizes(headers: Array) -> Array:
    sizes = headers["size"].astype(np.int64)
    is_sane = (headers["channel"] < _MOST_CHANNELS) & (headers["board"] < _MOST_BOARDS)
    return sizes * (is_sane & (sizes >= _SIZES[0]) & (sizes <= _SIZES[1]))


def _sample_type(body: bytes) -> tuple[str, int]:
    """Tell the type of the samples, which the header does not give, from the bytes that follow it
    in one record. Also returns how many of those still belong to the header.

    Neighbouring samples are alike. So the halves of a float, read as 16-bit samples, differ far
    more than successive upper halves do; and in 8-bit samples, both bytes of a word vary alike.
    """
    if len(body) % 2:
        return "u1", 0
    words = np.frombuffer(body, "<u2").astype(float)
    for extra in (0, 8):  # newer versions add two words for the x742
        if len(body) - extra in _X742_BYTES:
            lower, upper = words[0::2], words[1::2]
            if np.median(np.abs(lower - upper)) > 1000 + 10 * np.median(np.abs(np.diff(upper))):
                return "<f4", extra
    upper, lower = np.divmod(words, 256)
    steps = np.abs(np.diff([upper, lower])).mean(axis=1)
    is_8_bit = steps[0] > steps[1] / 2 and np.abs(upper - lower).mean() < min(2 * steps[0], 32)
    return "u1" if is_8_bit else "<u2", 0


class WaveDumpFile(RecordFile):
    title, _header, _mark = "CAEN WaveDump", _HEADER, "size"
    _last = 0, 0, -1  # the time tag, the timestamp and the key of the last record so far
    _attributes = {  # noqa: RUF012
        "board": {"description": "the digitiser's board id"},
        "channel": {"description": "of that board"},
        "pattern": {"description": "the digitiser's LVDS inputs at the trigger"},
        "event_number": {"description": "the digitiser's event counter"},
        "timestamp": {
            "units": DIGITISER_TICKS,
            "description": "the trigger time tag, continued across its roll-overs",
        },
    }

    @staticmethod
    def begins(start: Start) -> bool:
        """There is no signature. So the first header must make sense, and the next, as far as the
        file has it, must repeat its size and its board."""
        head = start(_HEADER.itemsize)
        if len(head) < _HEADER.itemsize or not (size := _sizes(np.frombuffer(head, _HEADER))[0]):
            return False
        longer = start(size + 8)
        return len(longer) >= size and head.startswith(longer[size:])

    def _sizes(self, headers: Array) -> Array:
        return _sizes(headers)

    def _columns_of(self, headers: Array) -> Table:
        tags, numbers = (headers[name].astype(np.int64) for name in ("time_tag", "event_number"))
        last_tag, last_time, last_key = self._last
        steps = np.diff(tags, prepend=last_tag)
        times = last_time + np.cumsum(np.where(steps < 0, steps % self._tag_range, steps))
        # The key rises even where the event counter rolls over, or is reset.
        resets = np.cumsum(np.diff(numbers, prepend=last_key & 0xFFFFFFFF) <= 0)
        keys = (((last_key >> 32) + resets) << 32) + numbers
        if len(headers):
            self._last = tags[-1], times[-1], keys[-1]
        return {name: headers[name] for name in _FIELDS[1:5]} | {"timestamp": times, "key": keys}

    def _open_records(self, layout: InputLayout) -> None:
        size = int.from_bytes(self._bytes_at(0, 4), "little")
        sample, skip = _sample_type(self._bytes_at(0, size)[_HEADER.itemsize :])
        # The time tag counts in 31 bits, or in 30 on the x742.
        self._tag_range = 1 << (30 if sample == "<f4" else 31)
        self._take_rows(self._index(0), layout, sample, skip)


def by_channel(files: Sequence[InputFile]) -> list[tuple[InputFile, ...]]:
    """Sort WaveDump files into a run's parts, each with a file for every channel in turn."""
    series = defaultdict[int, list[InputFile]](list)
    for file in files:
        header = np.frombuffer(first_bytes(file.path, _HEADER.itemsize), _HEADER)
        series[int(header["channel"][0])].append(file)
    if len({len(each) for each in series.values()}) > 1:
        counts = ", ".join(f"{len(each)} of channel {c}" for c, each in sorted(series.items()))
        problem = f"the run's WaveDump files are {counts}"
        raise FileError(files[0].path, f"{problem}; give as many for each channel")
    return list(zip(*(series[channel] for channel in sorted(series)), strict=True))


def _common_rows(keys: list[LazyArray], dtype: np.dtype) -> Iterator[Array]:
    """Yield each file's row of the events that all files have. Each file's `keys` rise."""
    done = [0] * len(keys)
    while all(at < len(key) for at, key in zip(done, keys, strict=True)):
        parts = [key[at : at + _MATCHED_AT_ONCE] for at, key in zip(done, keys, strict=True)]
        common, last = reduce(np.intersect1d, parts), min(part[-1] for part in parts)
        rows = np.empty(len(common), dtype)
        for k, part in enumerate(parts):
            rows[str(k)] = done[k] + part.searchsorted(common)
            done[k] += int(part.searchsorted(last, "right"))
        yield rows


class WaveDumpChannels(RowFile):
    """Files of different channels, whose events are matched by the digitiser's event counter."""

    title, files_are_channels = WaveDumpFile.title, True

    def __init__(self, files: Sequence[InputFile], layout: InputLayout) -> None:
        self._files = files
        super().__init__(files[0], layout._replace(channels=None))

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return WaveDumpFile.recognises(path)

    def _open(self, layout: InputLayout) -> None:
        files = [self._opened.enter_context(WaveDumpFile(file, layout)) for file in self._files]
        first, numbers = files[0], [int(file.carried["channel"][:1][0]) for file in files]
        sample = first.read(slice(0, 0)).dtype
        for file in files:
            self.findings += [in_file(finding, file.path) for finding in file.findings]
            if file.recording != first.recording:
                problem = f"its traces are not as long as those of {first.path}"
                raise FileError(file.path, f"{problem}; give the channels of one run")
        dtype = np.dtype([(str(k), np.intp) for k in range(len(files))])
        keys = [field_of(file.index, "key") for file in files]
        matched = gathered(_common_rows(keys, dtype), dtype, self._opened)
        places = [field_of(matched, name) for name in dtype.names or ()]
        self._report_matching(files, places)
        traces = [
            rows_of(LazyArray((file.rows, 1, file.recording.samples), sample, file.read), rows)
            for file, rows in zip(files, places, strict=True)
        ]

        def read(rows: slice) -> Array:
            return np.concatenate([channel[rows] for channel in traces], axis=1)

        shape = len(matched), len(files), first.recording.samples
        self._take_traces(LazyArray(shape, sample, read, {"channel_numbers": numbers}), layout)
        columns = {name: rows_of(column, places[0]) for name, column in first.carried.items()}
        self._take_columns({name: columns[name] for name in columns if name != "channel"})
        self.notes.append(f"its files are channels {spans(numbers)} of the same events")

    def _report_matching(self, files: list[WaveDumpFile], places: list[LazyArray]) -> None:
        """Report events that some channel lacks, and files whose events only seem the same."""
        if not (matched := len(places[0])):
            problem = "the files of its channels have no event number in common"
            raise PsaError(f"{problem}; give the channels of one run")
        if missing := max(file.rows for file in files) - matched:
            self.accounts.skipped["incomplete"] += missing
            problem = f"{counted(missing, 'event')} left out, for lack of a record in each channel"
            facts = {"count": missing, "share": round(missing / (matched + missing), 6)}
            advice = "check that all the files are whole"
            self.findings.append(Finding("incomplete", problem, facts=facts, advice=advice))
        first, *others = (
            rows_of(file.carried["timestamp"], rows)
            for file, rows in zip(files, places, strict=True)
        )
        for file, times in zip(files[1:], others, strict=True):
            gaps = ((tags - first[rows]) % (1 << 30) for rows, tags in pieces(times))
            if unlike := sum(int(np.count_nonzero(gap)) for gap in gaps):
                problem = (
                    f"{file.path} gives {counted(unlike, 'event')} another time tag than "
                    f"{self.path} does, so its traces may be of other triggers"
                )
                advice = "check that the files are of one run and one digitiser"
                finding = Finding("timestamps", problem, facts={"count": unlike}, advice=advice)
                self.findings.append(finding)
