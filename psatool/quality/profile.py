"""Notice that a run has changed, from columns that every event's fit gives anyway."""

import numpy as np

from psatool.core.arrays import Array, Table

# The quantiles, by column, at which events are counted. A fault of one segment shows in the tail.
_QUANTILES = {"chi2": (0.5, 0.9, 0.993), "noise": (0.05, 0.95), "imbalance": (0.5, 0.993)}
_RAREST = 0.004  # the least rate that is assumed, as a chunk cannot measure a lower one
_SIGNIFICANCE = 5.5  # σ, so that a steady run is seldom examined
_USUAL_MARGIN = 1.2  # times the largest excess within the examined chunk itself
_MARKED = [name for name, shares in _QUANTILES.items() for _ in shares]
_GROUP = 64  # events that are counted together
_SPANS = np.array([[2], [8], [32], [64]])  # lengths, in groups, over which the counts are summed


class Profile:
    """The rates at which an examined chunk's events are lost, or exceed a few quantiles."""

    def __init__(self, events: Table) -> None:
        good = events["status"] == 0
        marks = [
            np.quantile(events[name][good], shares) if good.any() else np.zeros(len(shares))
            for name, shares in _QUANTILES.items()
        ]
        self._marks = np.concatenate(marks).astype(np.float32)[:, None]
        sums = np.vstack([np.zeros(2 + len(_MARKED)), self._sums(events)])
        self.events = len(good)
        self._rates = (sums[-1, 1:] / max(self.events, 1)).clip(_RAREST, 1 - _RAREST)
        self._variances = self._rates * (1 - self._rates)
        # A run that varies without a fault must not be examined again and again.
        self._limit = max(_SIGNIFICANCE, _USUAL_MARGIN * self._surprise(sums, 1))
        self._recent = sums[:1]

    def _sums(self, events: Table) -> Array:
        """Count, up to the end of each group, all events, the lost, and those above each mark."""
        passed = np.ones((2 + len(_MARKED), len(events["status"])), bool)
        np.not_equal(events["status"], 0, out=passed[1])
        np.greater([events[name] for name in _MARKED], self._marks, out=passed[2:])
        passed[2:] &= ~passed[1]
        starts = np.arange(0, passed.shape[1], _GROUP)
        return np.add.reduceat(passed, starts, axis=1, dtype=np.int32).T.cumsum(axis=0)

    def _surprise(self, sums: Array, new: int) -> float:
        """Return the largest excess, in σ, in spans that end at row `new` of `sums` or later."""
        lengths = np.minimum(_SPANS, len(sums) - 1)
        ends = np.maximum(np.arange(new, len(sums)), lengths)
        spans = sums[ends] - sums[ends - lengths]
        n = spans[..., :1]
        variance = n * (1 + n / self.events) * self._variances + 1
        return float(((spans[..., 1:] - n * self._rates) ** 2 / variance).max()) ** 0.5

    def has_changed(self, events: Table) -> bool:
        """Add the next chunk's events, and tell whether the recent rates have changed."""
        sums = np.concatenate([self._recent, self._recent[-1] + self._sums(events)])
        new, self._recent = len(self._recent), sums[-_SPANS.max() - 1 :]
        return self._surprise(sums, new) > self._limit
