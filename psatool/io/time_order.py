"""Results in the order of their timestamps, in bounded memory.

A run is in time order only within each crystal. So batches are sorted, set aside in a temporary
file, and merged; only those whose times overlap are ever open together.
"""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, members, take
from psatool.core.recording import blocks

BATCH_ROWS, PAGE_ROWS = 1 << 17, 1 << 12


class Timed(NamedTuple):
    """Events with `timestamp` and `n_hits`; and their hits, event after event."""

    events: Table
    hits: Table

    @property
    def size(self) -> int:
        return len(self.events["n_hits"])

    @property
    def owner(self) -> Array:
        """Each hit's row of `events`."""
        return np.repeat(np.arange(self.size), self.events["n_hits"])

    @property
    def first_hit(self) -> Array:
        return np.cumsum(self.events["n_hits"]) - self.events["n_hits"]

    def rows(self, rows: Array) -> "Timed":
        hits = members(self.events["n_hits"], rows)
        return Timed(take(self.events, rows), take(self.hits, hits))

    def cut(self, stops: Iterable[int]) -> Iterator["Timed"]:
        """Its rows up to each of `stops` in turn, without copying."""
        first_hit, start = np.r_[0, np.cumsum(self.events["n_hits"])], 0
        for stop in stops:
            hits = slice(first_hit[start], first_hit[stop])
            yield Timed(take(self.events, slice(start, stop)), take(self.hits, hits))
            start = stop


def joined(parts: list[Timed]) -> Timed:
    return Timed(*(concatenate_tables(list(each)) for each in zip(*parts, strict=True)))


def _sorted(parts: list[Timed]) -> Timed:
    """Events of equal time keep the order that they came in."""
    whole = joined(parts)
    times, rows = whole.events["timestamp"], whole.events["row"]
    if np.where(times[1:] == times[:-1], rows[1:] > rows[:-1], times[1:] > times[:-1]).all():
        return whole
    return whole.rows(np.lexsort((rows, times)))


def _batches(parts: Iterable[Timed]) -> Iterator[Timed]:
    waiting, rows, done = [], 0, 0
    for part in parts:
        waiting.append(part._replace(events=part.events | {"row": rows + np.arange(part.size)}))
        rows += part.size
        if rows - done >= BATCH_ROWS:
            yield _sorted(waiting)
            waiting, done = [], rows
    if waiting:
        yield _sorted(waiting)


def _key(page: Timed) -> tuple[int, int]:
    return int(page.events["timestamp"][0]), int(page.events["row"][0])


def in_time_order(parts: Iterable[Timed], beside: Path) -> Iterator[Timed]:
    """The temporary file is made `beside` this one, and has no name."""
    with tempfile.TemporaryFile(dir=beside.resolve().parent) as spool:
        pages: list[tuple[tuple[int, int], int]] = []  # the first event of each, and its offset
        for batch in _batches(parts):
            for page in batch.cut(rows.stop for rows in blocks(batch.size, PAGE_ROWS) if rows.stop):
                pages.append((_key(page), spool.tell()))
                pickle.dump(page, spool, pickle.HIGHEST_PROTOCOL)
        pages.sort(reverse=True)
        held: list[Timed] = []
        while pages:
            # A quarter more than is held each time, so that sorting it again costs little.
            for _ in range(min(1 + sum(each.size for each in held) // PAGE_ROWS // 4, len(pages))):
                spool.seek(pages.pop()[1])
                held.append(pickle.load(spool))
            merged = _sorted(held)
            ready = merged.size
            if pages:  # nothing from the next page's first event on is certain yet
                (time, row), events = pages[-1][0], merged.events
                same = (events["timestamp"] == time) & (events["row"] < row)
                ready = int(np.count_nonzero((events["timestamp"] < time) | same))
            certain, *held = merged.cut([ready, merged.size])
            yield certain
