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

from psatool.core.arrays import Array, Table, concatenate_tables, take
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

    @property
    def slot(self) -> Array:
        """Each hit's number within its event."""
        return np.arange(len(self.owner)) - self.first_hit[self.owner]

    def rows(self, rows: Array) -> "Timed":
        chosen = Timed(take(self.events, rows), {})
        hits = self.first_hit[rows][chosen.owner] + chosen.slot
        return Timed(chosen.events, take(self.hits, hits))


def joined(parts: list[Timed]) -> Timed:
    return Timed(*(concatenate_tables(list(each)) for each in zip(*parts, strict=True)))


def _sorted(parts: list[Timed]) -> Timed:
    """Events of equal time keep the order that they came in."""
    whole = joined(parts)
    return whole.rows(np.lexsort((whole.events["row"], whole.events["timestamp"])))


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
            first_hit = np.r_[batch.first_hit, len(batch.owner)]
            for rows in blocks(batch.size, PAGE_ROWS) if batch.size else ():
                hits = slice(first_hit[rows.start], first_hit[rows.stop])
                page = Timed(take(batch.events, rows), take(batch.hits, hits))
                pages.append((_key(page), spool.tell()))
                pickle.dump(page, spool)
        pages.sort(reverse=True)
        held: list[Timed] = []
        while pages:
            # A quarter more than is held each time, so that sorting it again costs little.
            for _ in range(min(1 + sum(each.size for each in held) // PAGE_ROWS // 4, len(pages))):
                spool.seek(pages.pop()[1])
                held.append(pickle.load(spool))
            merged, ready = _sorted(held), None
            if pages:  # nothing from the next page's first event on is certain yet
                (time, row), events = pages[-1][0], merged.events
                same = (events["timestamp"] == time) & (events["row"] < row)
                ready = np.count_nonzero((events["timestamp"] < time) | same)
            order = np.arange(merged.size)
            yield merged.rows(order[:ready])
            held = [merged.rows(order[ready:])]
