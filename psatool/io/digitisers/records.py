"""Files of records, each of which is a header and then an event's samples."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from psatool.core.arrays import Array, Table, value_counts
from psatool.core.findings import Finding, counted, spans
from psatool.io.binary_file import BinaryFile
from psatool.io.damage import bad_ending, corrupt_records
from psatool.io.lazy_array import PIECE_BYTES, LazyArray, field_of, gathered, pieces, read_into
from psatool.io.source import ChoiceError, InputLayout

_PLACE = [("offset", "i8"), ("bytes", "i8")]  # of a record in the file


class RecordFile(BinaryFile):
    """It is read once when it is opened, to make an index of its records and their columns.

    A format sets `_header`, and `_mark`: the field of it by which the next record is found after
    damage, since it stays the same. `_attributes` are those of each column to copy.
    """

    _header: np.dtype
    _mark: str
    _attributes: dict[str, dict[str, str]]

    @abstractmethod
    def _sizes(self, headers: Array) -> Array:
        """The bytes of the records that have these headers; 0 for one that makes no sense."""

    @abstractmethod
    def _columns_of(self, headers: Array) -> Table:
        """The columns of the file's next records."""

    def _open(self, layout: InputLayout) -> None:
        self._data, self._size, self._stream = self._open_bytes()
        self._open_records(layout)

    @abstractmethod
    def _open_records(self, layout: InputLayout) -> None: ...

    def _bytes_at(self, offset: int, count: int) -> bytes:
        count = max(min(count, self._size - offset), 0)
        return read_into(self._data, offset, np.empty(count, np.uint8)).tobytes()

    def _next_mark(self, after: int, last: Array) -> int:
        """Find where the next record may start that is marked as the `last` good header was."""
        mark, within = last[self._mark].tobytes(), self._header.fields[self._mark][1]  # type: ignore[index]
        for at in range(after + 1 + within, self._size, 1 << 16):
            if (found := self._bytes_at(at, (1 << 16) + len(mark)).find(mark)) >= 0:
                return at + found - within
        return self._size

    def _is_damaged(self, offset: int) -> bool:
        """Whether the file has room for a header at this offset, but holds none."""
        stored = self._bytes_at(offset, self._header.itemsize)
        is_whole = len(stored) == self._header.itemsize
        return is_whole and not self._sizes(np.frombuffer(stored, self._header))[0]

    def _scan(self, at: int) -> Iterator[tuple[Array, Array]]:
        """Yield the offsets and the headers of the whole records from `at` on, in runs of equal
        size, and report what is damaged or cut off."""
        head, buffer, base = self._header.itemsize, b"", at
        last, last_size = None, 0  # of the good headers
        damage = list[list[int]]()  # the start and the end of the bytes skipped at each place
        count = 1  # of records in the last run
        while at + head <= self._size:
            if at + head > base + len(buffer):
                base, buffer = at, self._bytes_at(at, PIECE_BYTES + head)
            first = np.frombuffer(buffer, self._header, 1, at - base)
            size = int(self._sizes(first)[0])
            # Damage can look like a header. So one with a new size must lead to another.
            is_doubtful = last is not None and size != last_size and self._is_damaged(at + size)
            if is_doubtful or not 0 < size <= self._size - at:
                following = self._size if last is None else self._next_mark(at, last)
                if size > self._size - at and following == self._size:
                    break  # the last record is cut off
                start = damage.pop()[0] if damage and damage[-1][1] == at else at
                damage.append([start, at := following])
                continue
            # The next records are probably of the same size.
            in_buffer = (base + len(buffer) - at - head) // size + 1
            count = min(2 * count, in_buffer, (self._size - at) // size)
            headers = np.ndarray((count,), self._header, buffer, at - base, (size,))
            count = int(np.argmin(np.append(self._sizes(headers) == size, False)))
            yield at + size * np.arange(count), headers[:count].copy()
            at, last, last_size = at + count * size, first, size
        if damage:
            skipped = sum(end - start for start, end in damage)
            self.findings.append(corrupt_records(len(damage), damage[0][0], skipped, self._stream))
        self.findings += bad_ending(at, at < self._size, self._stream)

    def _index(self, start: int) -> LazyArray:
        """List the records from the offset `start` on, with their places and their columns."""
        none = self._columns_of(np.zeros(0, self._header))
        dtype = np.dtype(_PLACE + [(name, v.dtype, v.shape[1:]) for name, v in none.items()])

        def entries(runs: list[tuple[Array, Array]]) -> Array:
            offsets, headers = (np.concatenate(parts) for parts in zip(*runs, strict=True))
            found = np.empty(len(offsets), dtype)
            found["offset"], found["bytes"] = offsets, self._sizes(headers)
            for name, values in self._columns_of(headers).items():
                found[name] = values
            return found

        runs = self._scan(start)
        batches = iter(lambda: list(islice(runs, 16)), [])
        return gathered(map(entries, batches), dtype, self._opened)

    def _of_usual_size(self, index: LazyArray, wanted: Sequence[int] | None) -> LazyArray:
        """Keep the records whose size is that of most in the `wanted` channels."""
        counts = Counter[tuple[int, int]]()  # by channel and size
        for _, entries in pieces(index):
            keys = value_counts(entries["channel"].astype(np.int64) << 32 | entries["bytes"])
            counts.update({divmod(key, 1 << 32): count for key, count in keys.items()})
        usual = {channel: size for (channel, size), _ in counts.most_common()[::-1]}
        self.row_channels = set(usual) if wanted else None
        chosen = {c: size for c, size in usual.items() if not wanted or c in wanted}
        if len(sizes := sorted(set(chosen.values()))) > 1:
            alike = (spans(c for c in chosen if chosen[c] == size) for size in sizes)
            problem = "its channels' traces differ in length"
            raise ChoiceError(self.path, f"{problem}; give --channels {' or '.join(alike)}")
        size = sizes[0] if sizes else max(usual.values(), default=0)
        left_out = {key: count for key, count in counts.items() if key[1] != size}
        odd = sum(count for (channel, _), count in left_out.items() if channel in chosen)
        self.accounts.skipped["of other channels"] += sum(left_out.values()) - odd
        if odd:
            self.accounts.skipped["of another trace length"] += odd
            problem = f"{counted(odd, 'event')} left out, with traces of another length than most"
            facts = {"count": odd, "share": round(odd / counts.total(), 6)}
            advice = "check for a change of the digitiser's settings"
            self.findings.append(Finding("trace-length", problem, facts=facts, advice=advice))
        kept = (entries[entries["bytes"] == size] for _, entries in pieces(index))
        return gathered(kept, index.dtype, self._opened) if left_out else index

    def _read_records(self, index: LazyArray, rows: slice) -> Array:
        """The bytes of some of the `index`'s equally long records, (rows, bytes)."""
        entries = index[rows]
        offsets, size = entries["offset"], int(entries["bytes"][0])
        records = np.empty((len(entries), size), np.uint8)
        gaps = np.flatnonzero(np.diff(offsets) != size) + 1
        for start, stop in pairwise([0, *gaps, len(entries)]):
            read_into(self._data, int(offsets[start]), records[start:stop])
        return records

    def _take_rows(self, index: LazyArray, layout: InputLayout, sample: str, skip: int = 0) -> None:
        """Make a row of each record, which is one channel's trace. The samples are of the type
        `sample`, and start `skip` bytes after the header."""
        index, start = self._of_usual_size(index, layout.channels), self._header.itemsize + skip
        dtype, size = np.dtype(sample), index[:1]["bytes"].max(initial=start)
        shape = len(index), int(size - start) // dtype.itemsize

        def read(rows: slice) -> Array:
            return self._read_records(index, rows)[:, start:].view(dtype)

        self._take_traces(LazyArray(shape, dtype.newbyteorder("="), read), layout)
        self._take_index(index)

    def _take_index(self, index: LazyArray) -> None:
        self.index = index
        names = [name for name in self._attributes if name in (index.dtype.names or ())]
        self._take_columns(
            {name: field_of(index, name, **self._attributes[name]) for name in names}
        )
        # It is only copied, and not checked as one clock: CoMPASS writes its channels out of
        # order, and DRS4's milliseconds can be out of step with its seconds.
        self._columns.pop("timestamp", None)
