"""Results in the order of their timestamps, in bounded memory.

A run is in time order only within each crystal, but seldom far out of it. So each batch is sorted,
and what precedes the next is stored while the run goes on. In case an earlier event comes after
all, the batches are also set aside in a temporary file. Then they are merged and stored anew; only
those whose times overlap are ever open together.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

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


def _key(part: Timed, row: int = 0) -> tuple[int, int]:
    return int(part.events["timestamp"][row]), int(part.events["row"][row])


def _split(part: Timed, key: tuple[int, int]) -> Iterator[Timed]:
    """The events before this key, and the others."""
    times, rows = part.events["timestamp"], part.events["row"]
    before = np.count_nonzero((times < key[0]) | ((times == key[0]) & (rows < key[1])))
    return part.cut([int(before), part.size])


def _pages(part: Timed) -> Iterator[Timed]:
    return part.cut(rows.stop for rows in blocks(part.size, PAGE_ROWS) if rows.stop)


class _Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.was_hasty = file, False
        self._pages: list[tuple[tuple[int, int], int]] = []  # the first event, and the offset

    def filled(self, batches: Iterable[Timed]) -> Iterator[Timed]:
        """All the events in order, unless it `was_hasty`."""
        held, given = None, None
        for batch in (each for each in batches if each.size):
            for page in _pages(batch):
                self._pages.append((_key(page), self._file.tell()))
                pickle.dump(page, self._file, pickle.HIGHEST_PROTOCOL)
            if held and not self.was_hasty:
                early, late = _split(held, _key(batch))
                overtaken = given is not None and _key(batch) < given
                self.was_hasty = overtaken or late.size > batch.size + 2 * BATCH_ROWS
                if not self.was_hasty:
                    given = _key(early, -1) if early.size else given
                    yield from _pages(early)
                    batch = _sorted([late, batch]) if late.size else batch
            held = batch
        if held and not self.was_hasty:
            yield from _pages(held)

    def merged(self) -> Iterator[Timed]:
        pages, held = sorted(self._pages, reverse=True), list[Timed]()
        while pages:
            # A quarter more than is held each time, so that sorting it again costs little.
            for _ in range(min(1 + sum(each.size for each in held) // PAGE_ROWS // 4, len(pages))):
                self._file.seek(pages.pop()[1])
                held.append(pickle.load(self._file))
            certain = _sorted(held)
            if pages:  # nothing from the next page's first event on is certain yet
                certain, *held = _split(certain, pages[-1][0])
            yield certain


def store_in_time_order(
    parts: Iterable[Timed], beside: Path, store: Callable[[Iterator[Timed]], None]
) -> None:
    """`store` may be called twice, and must then start afresh. The temporary file is made `beside`
    this one, and has no name."""
    with tempfile.TemporaryFile(dir=beside.resolve().parent) as file:
        spool = _Spool(file)
        store(spool.filled(_batches(parts)))
        if spool.was_hasty:
            store(spool.merged())
