"""Whether a run has changed, from what every event's fit gives anyway."""

import numpy as np

from psatool.core.arrays import Array, Table

_QUANTILES = {"chi2": (0.5, 0.9, 0.993), "noise": (0.05, 0.95), "imbalance": (0.5, 0.993)}
_RAREST, _SIGNIFICANCE = 0.004, 5.5
_GROUP, _REMEMBERED = 64, 64  # events that are counted together; and groups of them


class Profile:
    """How often events are lost, or pass each of a few marks, while all is as it was."""

    def __init__(self, events: Table) -> None:
        good = events["status"] == 0
        self._marks = {
            name: np.quantile(events[name][good], shares) if good.any() else np.zeros(len(shares))
            for name, shares in _QUANTILES.items()
        }
        counts = self._count(events)
        self.events = len(good)
        self._rates = (counts[:, 1:].sum(axis=0) / max(self.events, 1)).clip(_RAREST, 1 - _RAREST)
        # A run that varies without a fault must not be examined again and again.
        self._limit = max(_SIGNIFICANCE, 1.2 * self._surprise(counts, 1))
        self._recent = counts[:0]

    def _count(self, events: Table) -> Array:
        """For each group: its events, those lost, and those above each mark."""
        lost = events["status"] != 0
        above = [
            (events[name] > mark) & ~lost for name, marks in self._marks.items() for mark in marks
        ]
        passed = np.array([np.ones(len(lost), bool), lost, *above])
        return np.add.reduceat(passed, np.arange(0, len(lost), _GROUP), axis=1, dtype=np.int32).T

    def _surprise(self, counts: Array, new: int) -> float:
        """The largest excess, in σ, over spans of several lengths that end after group `new`."""
        sums, largest = np.vstack([0 * counts[:1], counts.cumsum(axis=0)]), 0.0
        for length in {min(each, len(counts)) for each in (2, 8, 32, _REMEMBERED)}:
            spans = (sums[length:] - sums[:-length])[max(new - length, 0) :]
            n = spans[:, :1]
            variance = n * self._rates * (1 - self._rates) * (1 + n / self.events) + 1
            largest = max(
                largest, np.max(np.abs(spans[:, 1:] - n * self._rates) / np.sqrt(variance))
            )
        return largest

    def has_changed(self, events: Table) -> bool:
        counts = np.vstack([self._recent, self._count(events)])
        new, self._recent = len(self._recent) + 1, counts[-_REMEMBERED:]
        return self._surprise(counts, new) > self._limit
