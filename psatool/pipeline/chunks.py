"""The demultiplexer, which queues each crystal's events and cuts them into chunks.

A chunk is a fixed number of a crystal's next events. So it depends neither on the other crystals,
nor on how the run is stored, nor on the cores or the memory.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, groups, take
from psatool.core.errors import PsaError
from psatool.core.options import GATHER_MB
from psatool.io.files.spool import Spool
from psatool.io.source import TraceBlock, TraceSource
from psatool.io.timeline import followed

MOST_CRYSTALS = 1024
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
    """Sorts the blocks of `source` into chunks of `chunk_rows` events.

    Waiting traces stay in the run's files if they can. Otherwise they take up to `gather_mb`
    megabytes of memory, and the rest wait in a temporary file.
    """

    def __init__(self, source: TraceSource, chunk_rows: int, gather_mb: int = GATHER_MB) -> None:
        self._source, self._chunk_rows = source, chunk_rows
        self.has_addresses, self._spool = source.leave_traces(), Spool(gather_mb * 10**6)
        self._queues: dict[int | None, Queue] = {}  # the oldest first
        self._no_events: Table = {}  # the columns of an empty run
        self.crystals: set[int | None] = set()  # that have had an event
        self.rows = 0  # of the run, up to the end of the last block
        self.queued = 0  # events

    @property
    def first_queued_row(self) -> int:
        """Every event before this row has left in a chunk."""
        return min((queue.first_row for queue in self._queues.values()), default=self.rows)

    def add(self, block: TraceBlock) -> list[Queue]:
        """Queue a block's events. Returns the queues that are now full."""
        size, source, full = len(block.waveforms), self._source, []
        self.rows, self.queued = block.first_row + size, self.queued + size
        table = {_ROWS: np.arange(block.first_row, self.rows), _TRACES: block.waveforms}
        table |= block.columns
        self._no_events = self._no_events if size else table
        by_crystal = {source.crystal_id: table[_ROWS]} if size else {}
        if source.has_crystals:
            by_crystal = groups(table["crystal_id"])  # type: ignore[assignment]
        for crystal, places in by_crystal.items():
            # Traces are copied, so that a quiet crystal does not keep whole blocks in memory.
            events = take(table, places) if len(places) < size else table
            start = 0
            while start < len(places):
                if not (queue := self._queues.get(crystal)):
                    queue = self._queues[crystal] = Queue(crystal, int(events[_ROWS][start]))
                stop = min(start + self._chunk_rows - queue.size, len(places))
                piece = events if stop - start == len(places) else take(events, slice(start, stop))
                queue.pieces.append(self._spool.put(piece, piece[_TRACES].nbytes))
                queue.size += stop - start
                start = stop
                if queue.size == self._chunk_rows:
                    full.append(self._close(crystal))
        self.crystals.update(by_crystal)
        if len(self.crystals) > MOST_CRYSTALS:
            raise PsaError(f"crystal_id has over {MOST_CRYSTALS} values; is it the right column?")
        return full

    def close_before(self, row: float) -> list[Queue]:
        """Cut short the queues that began before `row`, and return them."""
        return [self._close(c) for c, queue in list(self._queues.items()) if queue.first_row < row]

    def finish(self) -> list[Queue]:
        """Return what is left when the run ends. An empty run gives one empty queue."""
        if self.crystals:
            return self.close_before(np.inf)
        return [Queue(self._source.crystal_id, 0, 0, [lambda: self._no_events])]

    def _close(self, crystal: int | None) -> Queue:
        queue = self._queues.pop(crystal)
        self.queued -= queue.size
        return queue

    def collect(self, queue: Queue) -> PendingChunk:
        """Join the events of a queue that was returned. Any thread may call it, but only once."""
        pieces = [piece() for piece in queue.pieces]
        table = concatenate_tables(pieces) if pieces[1:] else pieces[0].copy()
        rows, traces = table.pop(_ROWS), table.pop(_TRACES)
        samples = self._source.samples_of(queue.crystal_id)
        if self.has_addresses:
            stored = self._source.traces_at(traces, samples)
            return partial(_read_chunk, queue.crystal_id, rows, stored, table)
        return partial(Chunk, queue.crystal_id, rows, traces[:, :, :samples], table)

    def queues(self) -> Generator[Queue, None, None]:
        """Read the whole source on this thread, and yield each queue once it is full."""
        source = self._source
        for block in followed(map(call, source.blocks(self._chunk_rows)), source):
            yield from self.add(block)
        yield from self.finish()


def _read_chunk(
    crystal_id: int | None, rows: Array, stored: Callable[[], tuple[Array, Table]], columns: Table
) -> Chunk:
    waveforms, of_digitiser = stored()
    return Chunk(crystal_id, rows, waveforms, columns | of_digitiser)


def chunks_by_crystal(source: TraceSource, chunk_rows: int) -> Iterator[Chunk]:
    """Read `source` once, on this thread."""
    demultiplexer = Demultiplexer(source, chunk_rows)
    return (demultiplexer.collect(queue)() for queue in demultiplexer.queues())
