"""The event builder, which merges the crystals' results into the order of the rows, or of time.

Results wait as sorted *pages* of one chunk's events, in memory or on disk. Pages are taken in the
order of their first events, so only those that overlap are in memory together.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import EPOCH, RECORD_NUMBER, SORTED_TIME
from psatool.core.located import Located, joined
from psatool.io.files.spool import Spool

BY_TIME = (EPOCH, SORTED_TIME)  # a run whose clock starts again is sorted one part after another
WINDOW_ROWS = 1 << 16  # events that wait, in case earlier ones are still to come
_PAGE_BYTES, _MERGED_BYTES, _MEMORY_BYTES = 1 << 18, 8 << 20, 8 << 20
_ROW = "input row"  # no column can have this name


class Delivery(NamedTuple):
    """One more step of a run: a chunk's results, a pause, or some other detectors' records."""

    parts: list[tuple[Array, Any]]  # results, each with its events' rows in the input, which rise
    rows_done: int  # every earlier row has had its result, here or before
    has_paused: bool = False  # whether the input is slow, so that nothing should wait for more
    other_records: Table | None = None  # if they are to be passed through


class _Page(NamedTuple):
    first_key: tuple[int, ...]
    number: int
    nbytes: int
    take: Callable[[], Located]


def content_bytes(records: Table) -> Array:
    """Return the size of each of other detectors' records. An event's `content` is empty."""
    return np.fromiter(map(len, records["content"]), np.int64, len(records["content"]))


def _pages(part: Located) -> Iterator[tuple[Located, int]]:
    """Cut results into pages, and give the bytes of each."""
    sizes = np.full(part.size, part.nbytes // part.size)
    ends = np.cumsum(sizes + content_bytes(part.events) if "content" in part.events else sizes)
    stops = np.flatnonzero(np.diff(ends // _PAGE_BYTES, append=-1)) + 1
    return zip(
        part.split(stops.tolist()), np.diff(ends[stops - 1], prepend=0).tolist(), strict=True
    )


class EventBuilder:
    """Sorts events by the columns `keys`, and those that are equal in them by their rows. If it is
    `with_records` of other detectors, those between the same two events go by their numbers.

    The last `window` events are held back, in case earlier ones are still to come; of a slow input,
    only until its next pause. `late` counts those that came too late even so. If it `keeps` all
    events, in a temporary file in `folder`, `sorted_whole` can then yield them again.
    """

    def __init__(
        self,
        keys: tuple[str, ...] = (),
        window: int = 0,
        folder: Path | None = None,
        keeps: bool = False,
        with_records: bool = False,
    ) -> None:
        self._keys = (*keys, _ROW, RECORD_NUMBER) if with_records else (*keys, _ROW)
        self._window, self.late = window, 0
        self._spool = Spool(_MEMORY_BYTES, folder, keeps)
        self._kept: list[_Page] | None = [] if keeps else None
        self._pages: list[_Page] = []  # a heap
        self._numbers = count()
        self._open: list[Located] = []  # what is left of the pages that were taken
        self._last_key: tuple[int, ...] = ()
        # The events that came; that no missing row precedes, now and at the last pause; that left.
        self._received = self._settled = self._settled_at_pause = self._released = 0
        self._unsettled: list[tuple[int, int]] = []  # a heap of parts' last rows and sizes

    def __call__(self, results: Iterable[Delivery]) -> Iterator[Located]:
        """Yield the events in order, as soon as the window allows."""
        for delivery in results:
            self._add(delivery)
            due = self._settled - self._window
            if delivery.has_paused:
                due, self._settled_at_pause = max(due, self._settled_at_pause), self._settled
            # Merging costs as much for the events that stay, so it waits for a good share of them.
            if delivery.has_paused or 2 * (due - self._released) >= self._received - due:
                yield from self._release(due)
        yield from self._release(math.inf)

    def sorted_whole(self, remaining: Iterable[Delivery]) -> Iterator[Located]:
        """Take the run's `remaining` results, and then yield all its events from the first."""
        for delivery in remaining:
            self._add(delivery)
        assert self._kept is not None
        self._pages, self._open = sorted(self._kept), []
        yield from self._release(math.inf)

    def _add(self, delivery: Delivery) -> None:
        for rows, (events, hits) in delivery.parts:
            part = self._sorted([Located(events | {_ROW: rows}, hits)])
            if not part.size:  # an empty run still has its columns
                self._open += [part] * (not self._received)
                continue
            self._received += part.size
            heapq.heappush(self._unsettled, (int(rows[-1]), part.size))
            if not (self._window or self._pages or self._open) and rows[-1] < delivery.rows_done:
                self._open.append(part)  # it is about to leave
                continue
            for page, size in _pages(part):
                held = self._spool.put(page, size)
                entry = _Page(self._key(page, 0), next(self._numbers), size, held)
                heapq.heappush(self._pages, entry)
                if self._kept is not None:
                    self._kept.append(entry)
        while self._unsettled and self._unsettled[0][0] < delivery.rows_done:
            self._settled += heapq.heappop(self._unsettled)[1]

    def _release(self, due: float) -> Iterator[Located]:
        """Yield the earliest events, until `due` have left in all."""
        while self._released < due and (self._pages or self._open):
            taken = 0
            while self._pages and taken < _MERGED_BYTES:
                *_, size, held = heapq.heappop(self._pages)
                self._open.append(held())
                taken += size
            earlier, later = self._open, []
            if self._pages:  # events after the next page's first must wait for that page
                cuts = (self._cut(page, self._pages[0].first_key) for page in earlier)
                earlier, later = map(list, zip(*cuts, strict=True))
            ready = self._sorted([page for page in earlier if page.size] or earlier[:1])
            ready, rest = ready.split([int(min(ready.size, due - self._released)), ready.size])
            self._open = [page for page in (rest, *later) if page.size]
            self._released += ready.size
            if ready.size:
                self.late += self._count_before(ready, self._last_key)
                self._last_key = max(self._last_key, self._key(ready, -1))
            del ready.events[_ROW]
            yield ready

    def _sorted(self, pages: list[Located]) -> Located:
        whole = joined(pages)
        order = np.lexsort([whole.events[name] for name in reversed(self._keys)])
        return whole.select(order) if (order[1:] < order[:-1]).any() else whole

    def _key(self, page: Located, row: int) -> tuple[int, ...]:
        return tuple([page.events[name].item(row) for name in self._keys])

    def _count_before(self, page: Located, key: tuple[int, ...]) -> int:
        return bisect_left(range(page.size), key, key=partial(self._key, page))

    def _cut(self, page: Located, key: tuple[int, ...]) -> Iterator[Located]:
        return page.split([self._count_before(page, key), page.size])
