"""Sort results by timestamp in bounded memory: an external merge sort.

A run is in time order only within each crystal. The results are sorted in batches, which wait in a
temporary file as pages of a few thousand events. When the run ends, the pages are merged in the
order of their first events, so only pages whose times overlap are in memory together. Results for a
pipe cannot wait for the end, and are sorted within a window. A run whose clock starts again is
sorted by `epoch` first.
"""

import pickle
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from psatool.core.located import Located, joined
from psatool.core.recording import blocks

BATCH_ROWS, PAGE_ROWS = 1 << 17, 1 << 12
WINDOW_ROWS = 1 << 16  # events that wait, in case earlier ones are still to come
_KEYS = ("epoch", "timestamp", "row")


def _sorted(chunks: list[Located]) -> Located:
    """Join chunks and sort them by time. Events of equal time keep the order of the input."""
    whole = joined(chunks)
    return whole.select(np.lexsort([whole.events[name] for name in _KEYS[::-1]]))


def _key(chunk: Located, row: int) -> tuple[int, ...]:
    return tuple(int(chunk.events[name][row]) for name in _KEYS)


def _count_before(chunk: Located, key: tuple[int, ...]) -> int:
    """How many events of a sorted chunk come before `key`."""
    return bisect_left(range(chunk.size), key, key=partial(_key, chunk))


def _numbered(chunk: Located, first: int) -> Located:
    return chunk._replace(events=chunk.events | {"row": first + np.arange(chunk.size)})


def _sorted_batches(chunks: Iterable[Located]) -> Iterator[Located]:
    """Number the events in a column `row`, and sort about BATCH_ROWS of them at a time."""
    waiting, rows, done = [], 0, 0
    for chunk in chunks:
        waiting.append(_numbered(chunk, rows))
        rows += chunk.size
        if rows - done >= BATCH_ROWS:
            yield _sorted(waiting)
            waiting, done = [], rows
    if rows > done:
        yield _sorted(waiting)


def in_time_order(chunks: Iterable[Located], folder: Path) -> Iterator[Located]:
    """Consume all of `chunks`, and then yield their events in time order.

    The temporary file is made in `folder`. It has no name, so even a killed run leaves nothing.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        pages = []  # the key of each page's first event, and the page's offset in the file
        for batch in _sorted_batches(chunks):
            for page in batch.split(rows.stop for rows in blocks(batch.size, PAGE_ROWS)):
                pages.append((_key(page, 0), file.tell()))
                pickle.dump(page, file, pickle.HIGHEST_PROTOCOL)
        pages.sort(reverse=True)
        held: list[Located] = []
        while pages:
            # Load a quarter more than is held, so that sorting the held events again costs little.
            count = 1 + sum(chunk.size for chunk in held) // PAGE_ROWS // 4
            for _ in range(min(count, len(pages))):
                file.seek(pages.pop()[1])
                held.append(pickle.load(file))
            ready = _sorted(held)
            if pages:  # events after the next page's first must wait for that page
                ready, *held = ready.split([_count_before(ready, pages[-1][0]), ready.size])
            yield ready


class WindowSorter:
    """Sorts results that must leave before the run ends. `late` counts those that came too late."""

    def __init__(self, has_paused: Callable[[], bool]) -> None:
        self.late, self._has_paused = 0, has_paused

    def __call__(self, chunks: Iterable[Located]) -> Iterator[Located]:
        """Hold back the last WINDOW_ROWS events; of a slow input, only until its next pause."""
        held, rows, rows_at_pause, last = list[Located](), 0, 0, None
        for chunk in chain(chunks, [None]):
            if chunk:
                held.append(_numbered(chunk, rows))
                rows += chunk.size
            is_due = not chunk or self._has_paused() or sum(c.size for c in held) >= 2 * WINDOW_ROWS
            if not (held and is_due):
                continue
            ready = _sorted(held)
            count = max(ready.size - WINDOW_ROWS, 0) if chunk else ready.size
            if self._has_paused():
                old = np.flatnonzero(ready.events["row"] < rows_at_pause)
                count, rows_at_pause = max(count, old.max(initial=-1) + 1), rows
            ready, *held = ready.split([count, ready.size])
            if count:
                self.late += _count_before(ready, last) if last else 0
                last = max(last or (), _key(ready, -1))
                yield ready
