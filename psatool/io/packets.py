"""What GRETINA's and GRETA's raw streams share: reading them once, and accounting for all of it."""

from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table, value_counts
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.recording import Recording
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.io.accounts import MODE2_TYPE
from psatool.io.addresses import StoredEvents, Unpack, parts_holding
from psatool.io.damage import damage_findings, length_findings
from psatool.io.files.compressed import ByteStream, is_plain_file
from psatool.io.files.read_ahead import Next, Piece, ReadAhead
from psatool.io.hdf5.reading import reading
from psatool.io.repeats import Repeats
from psatool.io.source import (
    Detmaps,
    InputLayout,
    LongerTracesError,
    Pending,
    TraceBlock,
    TraceSource,
)
from psatool.kernels.streams import scan
from psatool.kernels.streams.scan import Index, Lengths, new_index

_PERIOD_NS = 10.0
_INDEX_ROWS = 4096
_FEWEST_TRACES = 3  # of one length, at the run's start; fewer may be corrupt


def usual_lengths(traces: Iterable[tuple[int, int]]) -> dict[int, int]:
    """Each crystal's commonest number of samples, from pairs of a crystal and a length."""
    counts, by_crystal = Counter(pair for pair in traces if pair[1]), defaultdict[int, int](int)
    for (crystal, samples), count in counts.most_common():
        if crystal not in by_crystal and (count >= _FEWEST_TRACES or not by_crystal):
            by_crystal[crystal] = samples
    return dict(by_crystal)


def _after(left: Array, piece: Piece) -> Array:
    """Put `left`, the end of the last piece, in front of this piece's data."""
    if len(left) > piece.start:
        return np.concatenate([left, piece.data])
    piece.buffer[piece.start - len(left) : piece.start] = left
    return piece.buffer[piece.start - len(left) :]


def _rows_of(index: Index, rows: Array) -> Index:
    """Keep the events in the mask `rows`."""
    others = index.others.copy()
    others[:, -1] = np.r_[0, np.cumsum(rows)][others[:, -1]]
    return Index._make([*(column[rows] for column in index[:-1]), others])


class PacketStream(TraceSource):
    """A raw stream of packets or messages.

    One thread scans the bytes for whole events, which is quick. The workers unpack their samples.
    """

    has_crystals = drops_repeats = True
    unpack: Unpack  # which can be pickled

    def __init__(
        self, pieces: ReadAhead, head: bytes, layout: InputLayout, detmaps: Detmaps
    ) -> None:
        """`pieces` is the whole run, and `head` some of its first bytes, which hold traces."""
        super().__init__(pieces.stream.parts.files[0].path)
        self._opened.callback(pieces.close)
        self._unread: ReadAhead | None = pieces
        self._stream, self.is_live = pieces.stream, pieces.stream.is_live
        self._gives_addresses = self._allows_longer = False
        self.detmap = detmaps
        if layout.dataset:
            raise PsaError(f"{self.title} has no datasets; leave out --dataset")
        self._usual = np.zeros(scan.MOST_CRYSTALS, np.int64)
        for crystal, samples in usual_lengths(self.trace_lengths(head)).items():
            self._usual[crystal] = samples
        longest = max(int(self._usual.max()), layout.samples or 0)
        shape = DETECTOR.channels, longest, layout.sample_period_ns or _PERIOD_NS
        self.recording = Recording(*shape, channel_order=ChannelOrder.BY_LAYER)

    def samples_of(self, crystal: int | None) -> int:
        usual = self._usual[crystal] if crystal in range(len(self._usual)) else 0
        return int(usual or self.recording.samples)

    def allow_longer_traces(self) -> None:
        self._allows_longer = True

    def _longest(self, index: Index) -> int:
        """The samples of a block that holds these events."""
        expected = self.recording.samples
        if self._allows_longer:
            return int(self._usual[index.crystal].max(initial=expected))
        samples = index.addresses[:, scan.SAMPLES]
        if samples.max(initial=0) > expected:
            error = LongerTracesError(
                self.path,
                f"crystal {index.crystal[samples.argmax()]} has traces of {samples.max()} samples, "
                f"but the run began with {expected}, and this work needs one length; "
                "convert it from a file first",
            )
            error.samples = int(samples.max())
            raise error
        return expected

    @staticmethod
    @abstractmethod
    def trace_lengths(head: bytes) -> Iterator[tuple[int, int]]:
        """The crystal and the samples of each trace that a run's first bytes seem to hold."""

    @abstractmethod
    def new_state(self, lengths: Lengths) -> Any:
        """Create what `scan` remembers from one buffer to the next."""

    def notes_on(self, data: Array) -> Any:
        """Summarise a buffer on the reading thread, to shorten its `scan`."""
        return None

    @abstractmethod
    def scan(
        self, data: Array, notes: Any, at: int, after: int, state: Any, tally: Array, out: Index, /
    ) -> int:
        """List in `out` the events of `data[at:]`. Returns where it stopped.

        `after` is the `Next` that follows this buffer.
        """

    def carry_over(self, data: Array, first: int, state: Any, rest: int) -> Array:
        """The bytes of unfinished events, to go in front of those that are left to scan. `first`
        and `rest` are the offsets in the stream of `data`, and of what is left."""
        return data[:0]

    @abstractmethod
    def losses(self, state: Any, tally: Array, events: int) -> Iterator[Finding]:
        """The format's own findings, once the stream has ended. It also fills in `accounts`."""

    def _scanned(
        self, piece: Piece, data: Array, at: int, state: Any, tally: Array
    ) -> tuple[Index, int]:
        """Index all that can be judged of a piece. Also returns where the rest begins."""
        parts, events = list[list[Array]](), 0
        notes = self.notes_on(piece.data) if piece.notes is None else piece.notes
        while (
            not parts or max(len(parts[-1][0]), len(parts[-1][-1])) + scan.SPARE_ROWS > _INDEX_ROWS
        ):
            index, tally[[scan.EVENTS, scan.OTHERS]] = new_index(_INDEX_ROWS), 0
            at = self.scan(data, notes, at, int(piece.next), state, tally, index)
            others = index.others[: tally[scan.OTHERS]]
            others[:, -1] += events
            parts.append([*(column[: tally[scan.EVENTS]] for column in index[:-1]), others])
            events += tally[scan.EVENTS]
        columns = map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
        return Index(*columns), at

    def _indexed(self, crystal: int | None = None) -> Iterator[tuple[Array, int, Index]]:
        """Yield each buffer, its offset in the stream, and the events that end in it: only those
        of `crystal`, if that is given."""
        if self.is_live and not self._unread:
            raise FileError(self.path, "this work reads the run twice, so it needs a real file")
        pieces = self._unread or ReadAhead(ByteStream(self._stream.parts))
        self._unread, self._stream = None, pieces.stream
        pieces.inspect = self.notes_on
        lengths = Lengths(self._usual, *np.zeros((3, scan.MOST_CRYSTALS), np.int64))
        state = self.new_state(lengths)
        tally = np.zeros(scan.TALLY_SIZE, np.int64)
        repeats = Repeats()
        carried = rest = np.zeros(0, np.uint8)
        events, accounts, has_ended = 0, self.accounts, False
        with reading(self.path), closing(pieces):
            try:
                for piece in pieces:
                    data = _after(np.concatenate([carried, rest]), piece)
                    tally[scan.PASSED] -= len(carried)
                    first = int(tally[scan.PASSED])
                    index, at = self._scanned(piece, data, len(carried), state, tally)
                    tally[scan.PASSED] += at
                    rest = data[at:]
                    if not self._gives_addresses:
                        carried = self.carry_over(data, first, state, first + at)
                    has_ended = piece.next == Next.END
                    self.share_read = 1.0 if has_ended else piece.share_read
                    self.has_paused = piece.next == Next.PAUSE
                    accounts.other_records.update(value_counts(index.others[:, 0]))
                    digests = index.addresses[:, scan.DIGEST].copy()
                    wanted = ~repeats.among(index.crystal, index.timestamp, digests)
                    events += len(wanted)
                    if crystal is not None:
                        self.crystals_met.update(np.unique(index.crystal).tolist())
                        accounts.skipped["of other crystals"] += int(
                            np.sum(wanted & (index.crystal != crystal))
                        )
                        wanted &= index.crystal == crystal
                    yield data, first, index if wanted.all() else _rows_of(index, wanted)
            finally:  # also when only the first events were wanted
                accounts.skipped["duplicates"] = repeats.count
                self.notes += pieces.stream.reader.notes
                self.findings += [
                    *pieces.stream.reader.findings,
                    *damage_findings(tally, pieces.stream, has_ended, accounts, events),
                    *self.losses(state, tally, events),
                    *length_findings(lengths, accounts, events),
                    *repeats.findings("only the first was kept"),
                ]
        if not events and tally[scan.TRACE_BYTES]:
            reasons = "; ".join(finding.message for finding in self.findings)
            raise FileError(self.path, f"it holds traces, but no whole event: {reasons}")

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        """Each block holds the events that end in one buffer."""
        row = 0
        for data, first, index in self._indexed(crystal):
            yield partial(self._block, row, data, first, index, self.has_paused)
            row += len(index.crystal)

    def columns(self) -> Iterator[Table]:
        return ({"crystal_id": i.crystal, "timestamp": i.timestamp} for *_, i in self._indexed())

    def leave_traces(self) -> bool:
        # A file that is still being written may be renamed at any moment.
        files = self._stream.parts.files
        self._gives_addresses = not self.is_live and all(map(is_plain_file, files))
        return self._gives_addresses

    def traces_at(self, addresses: Array, samples: int) -> Callable[[], tuple[Array, Table]]:
        starts = np.array(self._stream.starts)
        needed = parts_holding(addresses, starts)
        files = [self._stream.parts.files[part] for part in needed]
        return StoredEvents(files, starts[needed], self.unpack, addresses, samples).read

    def _block(
        self, row: int, data: Array, first: int, index: Index, has_paused: bool
    ) -> TraceBlock:
        columns: Table = {"crystal_id": index.crystal, "timestamp": index.timestamp}
        out, records = index.addresses, None
        samples = self._longest(index)
        if not self._gives_addresses:
            out = np.empty((len(out), DETECTOR.channels, samples), "<i2")
            columns |= self.unpack(data, first, index.addresses, out)
        if self.accounts.passes_through:
            _, times, starts, sizes, before = index.others[index.others[:, 0] != MODE2_TYPE].T
            whole = data.data
            copies = (bytes(whole[a : a + n]) for a, n in zip(starts, sizes, strict=True))
            content = np.fromiter(copies, object, len(times))
            records = {"timestamp": times, "content": content, "events_before": before}
        return TraceBlock(row, out, columns, has_paused, records)
