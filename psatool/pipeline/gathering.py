"""Sort a run of many crystals into stretches of one."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, groups, take
from psatool.core.recording import Recording
from psatool.core.threads import Workers
from psatool.io.sources import Pending, TraceBlock, TraceSource

_FEW_THREADS = 8  # whom Python keeps busy even with the shortest stretches


class Piece(NamedTuple):
    """One stretch of one crystal."""

    crystal: int | None
    rows: Array  # in the run
    columns: Table
    waveforms: Callable[[], Array]
    is_first: bool = False
    is_alone: bool = False  # whether the run has had no other crystal so far


def advice_on_size(
    recording: Recording, events: Counter[int | None], mb: int, threads: int
) -> list[str]:
    """After a run that had so many `events` in each crystal."""
    rows = min(len(events) * recording.stretch_rows(), events.total())
    whole = -(-rows * recording.row_bytes() // 10**6)
    if threads <= _FEW_THREADS or whole <= 2 * mb:
        return []
    return [
        f"its crystals' stretches were too short to keep {threads} threads busy; "
        f"--gather-mb {whole} should be faster, and needs three times that memory"
    ]


def gathered(
    source: TraceSource, blocks: Callable[[int], Iterator[Pending]], workers: Workers, mb: int
) -> Iterator[list[TraceBlock]]:
    """After each block that is read: consecutive blocks that are enough to work on, or none.

    They fill up to `mb` megabytes, if a sample has 16 bits. The longer a crystal's stretch, the
    more events its basis serves from the processor's cache, and the less Python has to do.
    """
    size = source.recording.stretch_rows()
    most = max(mb * 10**6 // source.recording.row_bytes(), 1)

    def read(pending: Pending) -> TraceBlock:
        block = pending()
        return block._replace(waveforms=block.waveforms.copy()) if source.reuses_memory else block

    held, seen, rows = list[TraceBlock](), set[int](), 0
    for block in workers.map(read, blocks(size)):
        held = [*held, block] if rows else [block]
        seen.update(np.unique(block.columns["crystal_id"]).tolist())
        rows += len(block.waveforms)
        if rows and rows >= min((len(seen) - 0.5) * size, most):
            yield held
            held, rows = [], 0
        else:
            yield []
    if held and (rows or not seen):
        yield held


def gather(held: list[TraceBlock], starts: Array, own: Array) -> Array:
    """The waveforms of these rows, counted through blocks that begin at `starts`."""
    if len(held) == 1 and len(own) == starts[-1]:
        return held[0].waveforms
    out = np.empty((len(own), *held[0].waveforms.shape[1:]), held[0].waveforms.dtype)
    ends = np.searchsorted(own, starts)
    for block, start, first, stop in zip(held, starts, ends, ends[1:], strict=False):
        block.waveforms.take(own[first:stop] - start, 0, out[first:stop], "clip")
    return out


def pieces_of(held: list[TraceBlock], columns: Table, size: int) -> Iterator[Piece]:
    """`columns` are the blocks', joined. No piece is much over `size` rows. An empty run gives one,
    of no crystal."""
    rows = np.concatenate([block.first_row + np.arange(len(block.waveforms)) for block in held])
    starts = np.cumsum([0, *(len(block.waveforms) for block in held)])

    for crystal, own in groups(columns["crystal_id"]).items() or [(None, rows)]:
        for part in np.array_split(own, max(len(own) // size, 1)):
            yield Piece(
                crystal, rows[part], take(columns, part), partial(gather, held, starts, part)
            )
