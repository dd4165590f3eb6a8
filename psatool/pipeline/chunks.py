"""The demultiplexer, which queues each crystal's events and cuts them into chunks.

A chunk is a fixed number of a crystal's next events. So it depends neither on the other crystals,
nor on how the run is stored, nor on the cores or the memory.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import attrgetter, call
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, groups, take
from psatool.core.errors import PsaError
from psatool.core.options import GATHER_MB
from psatool.core.recording import Recording
from psatool.io.files.spool import Spool
from psatool.io.source import TraceBlock, TraceSource
from psatool.io.timeline import followed

MOST_CRYSTALS = 1024
_PIECE_ROWS, _UNSORTED_BYTES = 256, 8 << 20  # events a crystal, or bytes, that are sorted at once
_ROWS, _TRACES = "input row", "input traces"  # no column can have these names


class Chunk(NamedTuple):
    """Some events of one crystal, with their samples.

    Attributes
    ----------
    crystal_id
        The crystal, as the run numbers it, or None if the run does not say.
    rows
        The events' numbers in the run.
    waveforms
        The samples as they were recorded, (events, channels, samples).
    columns
        `timestamp`, `crystal_id`, and the digitiser's `core_energy` and `segment_energy` in keV,
        as far as the run has them.
    """

    crystal_id: int | None
    rows: Array
    waveforms: Array
    columns: Table

    def __repr__(self) -> str:
        return (
            f"<Chunk of crystal {self.crystal_id}: waveforms {self.waveforms.shape}, "
            f"columns {list(self.columns)}>"
        )


ChunkRows = Callable[[Recording], int]
PendingChunk = Callable[[], Chunk]
"""Finishes reading a chunk. It can be pickled, for the worker that is to call it."""


@dataclass
class Queue:
    """The events of one crystal that are to be its next chunk."""

    crystal_id: int | None
    first_row: int
    size: int = 0
    pieces: list[Callable[[], Table]] = field(default_factory=list)  # from the `Spool`


class Demultiplexer:
    """Sorts the blocks of `source` into chunks. `chunk_rows` gives their size for a crystal.

    Waiting traces stay in the run's files if they can. Otherwise they take up to `gather_mb`
    megabytes of memory, and the rest wait in a temporary file.
    """

    def __init__(
        self,
        source: TraceSource,
        chunk_rows: ChunkRows = Recording.chunk_rows,
        gather_mb: int = GATHER_MB,
    ) -> None:
        self._source, self._chunk_rows = source, chunk_rows
        self.has_addresses, self._spool = source.leave_traces(), Spool(gather_mb * 10**6)
        self._queues: dict[int | None, Queue] = {}
        self._unsorted: list[Table] = []  # the latest blocks
        self._no_events: Table = {}  # the columns of an empty run
        self.crystals: dict[int | None, int] = {}  # the size of a chunk, for each so far
        self.rows = 0  # of the run, up to the end of the last block
        self.queued = 0  # events

    @property
    def first_queued_row(self) -> int:
        """Every event before this row has left in a chunk."""
        unsorted = int(self._unsorted[0][_ROWS][0]) if self._unsorted else self.rows
        return min((queue.first_row for queue in self._queues.values()), default=unsorted)

    def add(self, block: TraceBlock, close_before: float = 0) -> list[Queue]:
        """Queue a block's events. Returns the queues that are now full, and cuts short and returns
        those that began before the row `close_before`."""
        self.rows = block.first_row + len(block.waveforms)
        table = {_ROWS: np.arange(block.first_row, self.rows), _TRACES: block.waveforms}
        if len(block.waveforms):
            self._unsorted.append(table | block.columns)
        else:
            self._no_events = table | block.columns
        # Sorting costs much the same for few events of a crystal as for many.
        held = [table[_TRACES] for table in self._unsorted]
        is_enough = sum(map(len, held)) >= _PIECE_ROWS * len(self.crystals)
        is_due = is_enough or sum(traces.nbytes for traces in held) >= _UNSORTED_BYTES
        return (
            self._take_chunks(close_before)
            if is_due or close_before > self.first_queued_row
            else []
        )

    def finish(self) -> list[Queue]:
        """Return what is left when the run ends. An empty run gives one empty queue."""
        if not (left := self._take_chunks(np.inf)) and not self.crystals:
            return [Queue(self._source.crystal_id, 0, 0, [lambda: self._no_events])]
        return left

    def _take_chunks(self, close_before: float) -> list[Queue]:
        # Blocks can be joined only if their traces are equally long.
        alike = groupby(self._unsorted, lambda table: table[_TRACES].shape[1:])
        full = [queue for _, tables in alike for queue in self._sort(_joined(list(tables)))]
        self._unsorted = []
        if len(self.crystals) > MOST_CRYSTALS:
            raise PsaError(f"crystal_id has over {MOST_CRYSTALS} values; is it the right column?")
        short = [c for c, queue in self._queues.items() if queue.first_row < close_before]
        return sorted([*full, *map(self._close, short)], key=attrgetter("first_row"))

    def _sort(self, table: Table) -> Iterator[Queue]:
        """Add consecutive events to their crystals' queues, and yield the queues that fill up."""
        size, source = len(table[_ROWS]), self._source
        by_crystal = groups(table["crystal_id"]) if source.has_crystals else {}
        self.queued += size
        for crystal, places in by_crystal.items() or [(source.crystal_id, table[_ROWS])]:
            samples = source.samples_of(crystal)
            if crystal not in self.crystals:
                self.crystals[crystal] = self._chunk_rows(
                    replace(source.recording, samples=samples)
                )
            # Traces are copied, so that a quiet crystal does not keep whole blocks in memory.
            events, start = take(table, places) if len(places) < size else table, 0
            if not self.has_addresses:
                events = events | {_TRACES: events[_TRACES][:, :, :samples]}
            while start < len(places):
                if not (queue := self._queues.get(crystal)):
                    queue = self._queues[crystal] = Queue(crystal, int(events[_ROWS][start]))
                stop = min(start + self.crystals[crystal] - queue.size, len(places))
                piece = take(events, slice(start, stop))
                queue.pieces.append(self._spool.put(piece, piece[_TRACES].nbytes))
                queue.size += stop - start
                start = stop
                if queue.size == self.crystals[crystal]:
                    yield self._close(crystal)

    def _close(self, crystal: int | None) -> Queue:
        queue = self._queues.pop(crystal)
        self.queued -= queue.size
        return queue

    def collect(self, queue: Queue) -> PendingChunk:
        """Join the events of a queue that was returned. Any thread may call it, but only once."""
        table = _joined([piece() for piece in queue.pieces])
        rows, traces = table.pop(_ROWS), table.pop(_TRACES)
        if self.has_addresses:
            stored = self._source.traces_at(traces, self._source.samples_of(queue.crystal_id))
            return partial(_read_chunk, queue.crystal_id, rows, stored, table)
        return partial(Chunk, queue.crystal_id, rows, traces, table)

    def queues(self) -> Generator[Queue, None, None]:
        """Read the whole source on this thread, and yield each queue once it is full."""
        source = self._source
        for block in followed(map(call, source.blocks(self._chunk_rows(source.recording))), source):
            yield from self.add(block)
        yield from self.finish()


def _joined(tables: list[Table]) -> Table:
    return concatenate_tables(tables) if tables[1:] else tables[0]


def _read_chunk(
    crystal_id: int | None, rows: Array, stored: Callable[[], tuple[Array, Table]], columns: Table
) -> Chunk:
    waveforms, of_digitiser = stored()
    return Chunk(crystal_id, rows, waveforms, columns | of_digitiser)


def chunks_by_crystal(
    source: TraceSource, chunk_rows: ChunkRows = Recording.chunk_rows
) -> Iterator[Chunk]:
    """Read `source` once, on this thread."""
    demultiplexer = Demultiplexer(source, chunk_rows)
    return (demultiplexer.collect(queue)() for queue in demultiplexer.queues())
