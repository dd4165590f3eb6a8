"""Cut a run into chunks, each of which holds events of one crystal.

Consecutive events are collected into a batch, which is then sorted by crystal. Where a batch ends
depends on the events alone, and not on how they were stored or on the number of threads; unless
the input is slow, and pauses.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, repeat
from operator import call
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, groups, take
from psatool.core.options import GATHER_MB
from psatool.core.recording import Recording
from psatool.core.threads import Workers
from psatool.io.source import Pending, TraceBlock, TraceSource
from psatool.io.timeline import followed

_SHORT_BATCHES = 4  # before a single crystal's chunks are doubled; the monitor examines the first
_FIRST_BATCH_MB = 192  # the monitors examine all of the first batch, which is slow
_FEW_THREADS = 8  # so many are kept busy even by the shortest chunks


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
    ends_batch
        Whether every earlier event of the run has now come, in this chunk or in one before it.
    """

    crystal_id: int | None
    rows: Array
    waveforms: Array
    columns: Table
    ends_batch: bool

    def __repr__(self) -> str:
        return (
            f"<Chunk of crystal {self.crystal_id}: waveforms {self.waveforms.shape}, "
            f"columns {list(self.columns)}>"
        )


def chunks_by_crystal(
    source: TraceSource,
    chunk_rows: int,
    workers: Workers | None = None,
    batch_mb: int = GATHER_MB,
    blocks: Iterable[Pending] | None = None,
) -> Iterator[Chunk]:
    """Read `source` once, or only these `blocks` of it. An empty run gives one empty chunk.

    The longer a chunk, the more events its basis serves from the processor's cache. So a batch
    grows until each crystal has about `chunk_rows` events, or until it holds `batch_mb` megabytes.
    For the same reason a long run of a single crystal goes on in chunks of twice `chunk_rows`.
    """
    first_rows, most_rows = (
        max(mb * 10**6 // source.recording.row_bytes(), 1)
        for mb in (min(batch_mb, _FIRST_BATCH_MB), batch_mb)
    )
    later_rows = chunk_rows if source.has_crystals or blocks else 2 * chunk_rows
    blocks = source.blocks(later_rows) if blocks is None else blocks
    read = workers.map(call, blocks, lambda _: source.has_paused) if workers else map(call, blocks)
    sizes = chain(repeat(chunk_rows, _SHORT_BATCHES), repeat(later_rows))
    limits = chain([first_rows], repeat(most_rows))
    batches = _batches(followed(read, source), source.has_crystals, sizes, limits)
    pending = chain.from_iterable(map(partial(_split, source, chunk_rows), batches))
    if not (workers and source.has_crystals):  # one crystal's chunks need no sorting or copying
        return map(call, pending)
    return workers.map(call, pending, lambda make: source.has_paused and make.args[-1])


def _batches(
    blocks: Iterable[TraceBlock], has_crystals: bool, sizes: Iterator[int], limits: Iterator[int]
) -> Iterator[list[TraceBlock]]:
    """Collect consecutive events. A batch holds a whole multiple of the next of `sizes`, unless
    the input has paused. It ends once it holds the next of `limits`."""
    most_rows = next(limits)
    batch, rows, crystals, is_first, size = list[TraceBlock](), 0, set[int](), True, next(sizes)
    for block in blocks:
        start = 0
        while start < len(block.waveforms) or (is_first and not batch):
            batch.append(block.cut(slice(start, start + size - rows % size)))
            start, rows = start + len(batch[-1].waveforms), rows + len(batch[-1].waveforms)
            if has_crystals:
                crystals.update(np.unique(batch[-1].columns["crystal_id"]).tolist())
            if rows and rows % size == 0 and rows >= min((len(crystals) - 0.5) * size, most_rows):
                yield batch
                batch, rows, is_first, size = [], 0, False, next(sizes)
                most_rows = next(limits)
        if block.has_paused:  # even with no events, so that the sink hears of it
            yield batch or [block]
            batch, rows, is_first = [], 0, False
    if rows or is_first:
        yield batch


def _split(
    source: TraceSource, chunk_rows: int, batch: list[TraceBlock]
) -> Iterator[partial[Chunk]]:
    """Sort a batch by crystal, into chunks of at most twice `chunk_rows` events.

    Yields a function for each chunk, which a worker calls to copy its samples out of the batch.
    """
    rows = np.concatenate([block.first_row + np.arange(len(block.waveforms)) for block in batch])
    columns = concatenate_tables([block.columns for block in batch])
    by_crystal = groups(columns["crystal_id"]) if source.has_crystals else {}
    parts = [
        (crystal, part)
        for crystal, places in by_crystal.items() or [(source.crystal_id, np.arange(len(rows)))]
        for part in np.array_split(places, max((len(places) - 1) // chunk_rows, 1))
    ]

    def chunk(
        held: list[list[TraceBlock]], crystal: int | None, places: Array, is_last: bool
    ) -> Chunk:
        # Once every chunk has let go of the batch, its memory is free for the next one.
        waveforms = _samples(held.pop(), places)[:, :, : source.samples_of(crystal)]
        return Chunk(crystal, rows[places], waveforms, take(columns, places), is_last)

    for number, (crystal, places) in enumerate(parts, 1):
        yield partial(chunk, [batch], crystal, places, number == len(parts))


def _samples(batch: list[TraceBlock], places: Array) -> Array:
    """The traces of the events at `places`, which rise, and count from the start of the batch."""
    first = batch[0].waveforms
    if len(batch) == 1 and len(places) == len(first):
        return first
    waveforms = np.empty((len(places), *first.shape[1:]), first.dtype)
    starts = np.cumsum([0, *(len(block.waveforms) for block in batch)])
    ends = np.searchsorted(places, starts)
    for block, start, begin, end in zip(batch, starts, ends, ends[1:], strict=False):
        block.waveforms.take(places[begin:end] - start, 0, waveforms[begin:end], "clip")
    return waveforms


def advice_on_batch_size(
    recording: Recording, events_by_crystal: list[int], batch_mb: int, threads: int
) -> list[str]:
    """After a run, suggest a larger `--gather-mb` if short chunks have left threads idle."""
    rows = min(len(events_by_crystal) * recording.chunk_rows(), sum(events_by_crystal))
    wanted_mb = -(-rows * recording.row_bytes() // 10**6)
    if threads <= _FEW_THREADS or wanted_mb <= 2 * batch_mb:
        return []
    return [
        f"too few events of each crystal were in memory at once to keep {threads} threads busy; "
        f"--gather-mb {wanted_mb} should be faster, and needs that much more memory"
    ]
