"""The main loop: the whole path of an event, for the commands and for the Python API."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from operator import call
from typing import Any

import numpy as np

from psatool.core.arrays import Table, take
from psatool.core.options import GATHER_MB
from psatool.core.recording import blocks as row_blocks
from psatool.io.event_builder import Delivery, content_bytes
from psatool.io.files.read_ahead import PAUSE_SECONDS
from psatool.io.source import Pending
from psatool.io.timeline import followed
from psatool.pipeline.chunks import Demultiplexer, Queue
from psatool.pipeline.processor import ProcessedChunk
from psatool.pipeline.run_setup import RunSetup
from psatool.pipeline.scheduler import Output, Reply, Scheduler

# Starting processes takes about as long as fitting so many events; and setting a crystal up.
_PROCESS_EVENTS, _CRYSTAL_EVENTS = 50_000, 5_000
# If results must leave as the run goes on, a quiet crystal's chunk is cut short once the run has
# had enough events for so many chunks of every crystal, or of at least so many crystals.
_PATIENCE = 8
_MOST_RECORD_BYTES = 32 << 20  # of other detectors, that may wait behind a chunk under way
_RECORD_OVERHEAD = 100  # bytes that a record takes in memory besides its own
_PIECE_RECORDS = 1 << 14


def process_run(
    setup: RunSetup,
    scheduler: Scheduler,
    output: Output,
    gather_mb: int = GATHER_MB,
    is_awaited: bool = False,
    blocks: Iterable[Pending] | None = None,
) -> Iterator[Delivery]:
    """Read `setup.source` once, or only these `blocks` of it, and locate its events.

    Yields each chunk's `output`, in an order that depends on the input alone. `is_awaited` says
    that the results are read while the run goes on.
    """
    source, chunk_rows = setup.source, setup.chunk_rows(setup.source.recording)
    queues = Demultiplexer(source, setup.chunk_rows, gather_mb)
    started = deque[tuple[Delivery, int | None, Future[Reply] | None]]()  # with crystal and reply
    record_bytes = deque[int]()  # of the other detectors' records among those

    def start(full: list[Queue]) -> None:
        crystals, events = len(queues.crystals), source.progress(queues.rows)[1]
        is_short = events is not None and events + _CRYSTAL_EVENTS * crystals < _PROCESS_EVENTS
        for_owner = setup.settings(), partial(_with_rows, output), crystals > 1 and not is_short
        next_rows = [*(queue.first_row for queue in full[1:]), queues.rows]
        for queue, next_row in zip(full, next_rows, strict=False):
            collect = partial(queues.collect, queue)
            reply = scheduler.submit(queue.crystal_id, queue.size, collect, *for_owner)
            delivery = Delivery([], min(next_row, queues.first_queued_row))
            started.append((delivery, queue.crystal_id, reply))

    def finished(waits: bool) -> Iterator[Delivery]:
        while started and (waits or not (reply := started[0][-1]) or reply.done()):
            delivery, crystal, reply = started.popleft()
            if delivery.other_records:
                record_bytes.popleft()
            if reply:
                part, setup.reports[crystal] = reply.result()
                delivery.parts.append(part)
            yield delivery

    blocks = source.blocks(chunk_rows) if blocks is None else blocks
    read = scheduler.workers.map(call, blocks, lambda _: source.has_paused)
    for block in followed(map(call, blocks) if queues.has_addresses else read, source):
        patience = _PATIENCE * max(len(queues.crystals), _PATIENCE) * chunk_rows
        overdue = block.first_row - patience if is_awaited else 0
        is_idle = block.has_paused and not scheduler.unfinished
        start(queues.add(block, np.inf if is_idle else overdue))
        for records in _in_pieces(block.other_records):
            started.append((Delivery([], queues.first_queued_row, False, records), None, None))
            record_bytes.append(int((content_bytes(records) + _RECORD_OVERHEAD).sum()))
        if block.has_paused:
            started.append((Delivery([], queues.first_queued_row, has_paused=True), None, None))
            scheduler.wait(0, PAUSE_SECONDS / 2)
        # Read ahead by a chunk for each crystal, since they may all fill up at the same time.
        ahead = sum(queues.crystals.values()) + scheduler.cores * chunk_rows
        scheduler.wait(ahead - queues.queued)
        yield from finished(waits=sum(record_bytes) > _MOST_RECORD_BYTES)
    start(queues.finish())
    yield from finished(waits=True)
    scheduler.stop_processes()


def _in_pieces(records: Table | None) -> list[Table]:
    """Divide other detectors' records, since each is padded to an event's size to be sorted."""
    if not records:
        return []
    return [take(records, rows) for rows in row_blocks(len(records["row"]), _PIECE_RECORDS)]


def _with_rows(output: Output, processed: ProcessedChunk) -> tuple[Any, Any]:
    return processed.chunk.rows, output(processed)
