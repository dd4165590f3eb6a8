"""Take events from a run's first blocks, which are kept so that they can still be analysed."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from psatool.core.arrays import Array
from psatool.core.recording import blocks
from psatool.io.source import MOST_HELD_BYTES, Pending, TraceBlock


class LookAhead:
    """Holds the blocks of a run that have been looked at. `rows` is the most that are looked at."""

    def __init__(self, pending: Iterator[Pending], rows: int) -> None:
        self._pending, self._rows, self._held = pending, rows, list[TraceBlock]()

    def _blocks(self) -> Iterator[TraceBlock]:
        yield from self._held.copy()
        while sum(block.waveforms.nbytes for block in self._held) <= MOST_HELD_BYTES:
            if (pending := next(self._pending, None)) is None:
                return
            self._held.append(pending())
            yield self._held[-1]

    def first(
        self, is_wanted: Callable[[Array], Array], most: int, rows: Array | None, columns: slice
    ) -> tuple[Array, Array]:
        """Find the first `most` events whose channels `columns` are wanted, among the `rows` of the
        run or else among all. Returns their rows, and those channels' traces."""
        stop = self._rows if rows is None else int(rows.max(initial=0)) + 1
        numbers, traces = [], []
        for block in self._blocks():
            first, end = block.first_row, min(block.first_row + len(block.waveforms), stop)
            own = np.arange(first, end) if rows is None else rows[(rows >= first) & (rows < end)]
            for part in blocks(len(own), max(most, 256)):
                some = block.waveforms[own[part] - first, columns]
                wanted = np.flatnonzero(is_wanted(some))[:most] if len(some) else own[:0]
                numbers.append(own[part][wanted])
                traces.append(some if len(wanted) == len(some) else some[wanted])
                if not (most := most - len(wanted)):
                    break
            if end == stop or not most:
                break
        return np.concatenate(numbers), np.concatenate(traces) if traces[1:] else traces[0]

    def blocks(self) -> Iterator[Pending]:
        """All the run's blocks, from its first on. Nothing can be looked at after this."""
        return chain((self._held.pop(0).pending for _ in range(len(self._held))), self._pending)
