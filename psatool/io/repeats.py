"""Find the events that a run holds a second time, however long after the first.

Each event leaves an 8-byte hash of its crystal, timestamp and samples. The hashes are stored in
pages, which go to a temporary file in a long run. Only an event that is out of time order can be a
repeat, so an orderly run never reads them again.
"""

from collections.abc import Callable

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, counted
from psatool.io.files.spool import Spool
from psatool.kernels.streams.timeline import mark_late

CLOCKS = 256  # crystal ids are taken modulo this, which no laboratory's reach
_PAGE_EVENTS, _MEMORY_BYTES = 1 << 16, 4 << 20
_MOST_PAGES = 64  # that are searched for a block, which keeps a run in no order at all quick
_ODD_FACTORS = 0x2545F4914F6CDD1D, 0x1B873593CC9E2D51  # which spread the bits of a hash


def clocks_of(ids: Array) -> Array:
    return ids.astype(np.int64) % CLOCKS


class Repeats:
    """Finds the events that have come before, with the same crystal, timestamp and samples."""

    def __init__(self) -> None:
        self.count = 0
        self._latest = np.full(CLOCKS, np.iinfo(np.int64).min)
        self._times, self._hashes = np.empty((2, _PAGE_EVENTS), np.int64)  # of the unfinished page
        self._filled = 0
        self._pages: list[Callable[[], Array]] = []  # each gives its hashes, sorted
        self._spans = np.zeros((0, 3), np.int64)  # their earliest, median and latest timestamps
        self._spool = Spool(_MEMORY_BYTES, keeps=True)

    def among(self, ids: Array, times: Array, digests: Array) -> Array:
        """A mask of the run's next events. `digests` are int64 that stand for their samples."""
        hashes = (times * _ODD_FACTORS[0] + ids) * _ODD_FACTORS[1] + digests
        mark_late(self._latest, clocks_of(ids), times, is_late := np.zeros(len(ids), bool))
        repeated = is_late.copy()
        if is_late.any():
            repeated[np.unique(hashes, return_index=True)[1]] = False  # the first of each here
            repeated[is_late] |= self._were_stored(times[is_late], hashes[is_late])
        is_new = ~repeated & (times != 0)
        self._store(times[is_new], hashes[is_new])
        self.count += int(np.count_nonzero(repeated))
        return repeated

    def _were_stored(self, times: Array, hashes: Array) -> Array:
        times, recent = np.sort(times), self._times[: self._filled]
        is_near = (recent >= times[0]) & (recent <= times[-1])
        found = np.isin(hashes, self._hashes[: self._filled][is_near])
        earliest, typical, latest = self._spans.T
        pages = np.flatnonzero(times.searchsorted(earliest) < times.searchsorted(latest, "right"))
        distances = np.abs(typical[pages] - times[len(times) // 2]) * (pages != pages[-1:])
        for page in pages[np.argsort(distances)[:_MOST_PAGES]]:
            stored = self._pages[page]()
            found |= stored.take(stored.searchsorted(hashes), mode="clip") == hashes
        return found

    def _store(self, times: Array, hashes: Array) -> None:
        while count := min(len(times), _PAGE_EVENTS - self._filled):
            rows = slice(self._filled, self._filled + count)
            self._times[rows], self._hashes[rows] = times[:count], hashes[:count]
            times, hashes = times[count:], hashes[count:]
            self._filled = rows.stop % _PAGE_EVENTS
            if rows.stop == _PAGE_EVENTS:
                self._pages.append(self._spool.put(np.sort(self._hashes), self._hashes.nbytes))
                span = self._times.min(), int(np.median(self._times[::64])), self._times.max()
                self._spans = np.vstack([self._spans, span])

    def findings(self, action: str) -> list[Finding]:
        if not self.count:
            return []
        problem = f"{counted(self.count, 'event')} came a second time, and {action}"
        advice = "check the acquisition, and how the files were joined"
        facts = {"count": self.count}
        return [Finding("duplicates", problem, mended=True, facts=facts, advice=advice)]
