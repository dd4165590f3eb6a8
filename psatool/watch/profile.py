"""Whether a run has changed, from what every event's fit gives anyway."""

import numpy as np

from psatool.core.arrays import Array, Table

_QUANTILES = {"chi2": (0.5, 0.9, 0.993), "noise": (0.05, 0.95), "imbalance": (0.5, 0.993)}
_RAREST, _SIGNIFICANCE = 0.004, 5.5
_MARKED = [name for name, shares in _QUANTILES.items() for _ in shares]
_GROUP = 64  # events that are counted together
_SPANS = np.array([[2], [8], [32], [64]])  # groups


class Profile:
    """How often events are lost, or pass each of a few marks, while all is as it was."""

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
        self._limit = max(_SIGNIFICANCE, 1.2 * self._surprise(sums, 1))
        self._recent = sums[:1]

    def _sums(self, events: Table) -> Array:
        """Up to the end of each group: the events, those lost, and those above each mark."""
        passed = np.ones((2 + len(_MARKED), len(events["status"])), bool)
        np.not_equal(events["status"], 0, out=passed[1])
        np.greater([events[name] for name in _MARKED], self._marks, out=passed[2:])
        passed[2:] &= ~passed[1]
        starts = np.arange(0, passed.shape[1], _GROUP)
        return np.add.reduceat(passed, starts, axis=1, dtype=np.int32).T.cumsum(axis=0)

    def _surprise(self, sums: Array, new: int) -> float:
        """The largest excess, in σ, over spans of several lengths that end from row `new` on."""
        lengths = np.minimum(_SPANS, len(sums) - 1)
        ends = np.maximum(np.arange(new, len(sums)), lengths)
        spans = sums[ends] - sums[ends - lengths]
        n = spans[..., :1]
        variance = n * (1 + n / self.events) * self._variances + 1
        return float(((spans[..., 1:] - n * self._rates) ** 2 / variance).max()) ** 0.5

    def has_changed(self, events: Table) -> bool:
        sums = np.concatenate([self._recent, self._recent[-1] + self._sums(events)])
        new, self._recent = len(self._recent), sums[-_SPANS.max() - 1 :]
        return self._surprise(sums, new) > self._limit
