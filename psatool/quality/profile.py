"""Notice that a run has changed, and where, from columns that every event's fit gives anyway."""

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.quality.decomposer import FirstFit
from psatool.quality.state import CrystalEvents

ENOUGH_EVENTS = 300  # for an examination to be trusted, and for a profile
# The quantiles, by column, at which events are counted. A fault of one segment shows in the tail.
# A quantile of 1 stands for twice the largest value.
_QUANTILES = {
    "chi2": (0.5, 0.9, 0.993),
    "noise": (0.05, 0.95),
    "imbalance": (0.5, 0.993, 1),
    "shift_ns": (0.05, 0.95),
    "baseline": (0.01, 0.99),
    "left_out": (0.5, 1),
    "energy_ratio": (0.002, 0.05, 0.95),
}
_RAREST = 0.001  # the least rate that is assumed, as a chunk cannot measure a lower one
_SIGNIFICANCE = 5.5  # σ, so that a steady run is seldom examined
_USUAL_MARGIN = 1.2  # times the largest excess within the examined events themselves
_MARKED = [name for name, shares in _QUANTILES.items() for _ in shares]
_GROUP = 64  # events that are counted together
_SPANS = np.array([[2], [8], [32], [64]])  # lengths, in groups, over which the counts are summed
_SHORTEST_SIDE = 40  # events on either side of a change point, to measure a state on


def monitored(events: CrystalEvents, first: FirstFit) -> Table:
    """Return the columns of the events' first fit, and the digitiser's energy over the trace's."""
    columns, core = first.located.events, events.digitiser.core
    ratio = (np.nan if core is None else core) / columns["total_energy"].clip(min=1e-30)
    return columns | {"energy_ratio": ratio}


def _marks(events: Table) -> Array:
    """Return the `_QUANTILES` of the good events, as a column."""
    good = events["status"] == 0
    values = np.sort([np.nan_to_num(events[name][good], nan=-1) for name in _MARKED], axis=1)
    shares = np.concatenate(list(_QUANTILES.values()))
    places = (shares * (good.sum() - 1)).astype(int)
    marks = values[np.arange(len(values)), places] if good.any() else 0 * shares
    return np.where(shares < 1, marks, 2 * np.abs(marks)).astype(np.float32)[:, None]


def _passed(events: Table, marks: Array) -> Array:
    """Return masks (2 + marks, events): all events, the lost, and the good above each mark."""
    passed = np.ones((2 + len(_MARKED), len(events["status"])), bool)
    np.not_equal(events["status"], 0, out=passed[1])
    for row, name, mark in zip(passed[2:], _MARKED, marks, strict=True):
        np.greater(events[name], mark, out=row)
    passed[2:] &= ~passed[1]
    return passed


def change_point(events: Table) -> int:
    """Return the row before and after which the `monitored` columns differ most, or 0 if they
    differ nowhere by more than chance. The test sums the events above a few quantiles."""
    columns, rows = [], np.flatnonzero(events["status"] == 0)
    if len(rows) < 2 * _SHORTEST_SIDE:
        return 0
    for name in ("chi2", "noise", "shift_ns", "energy_ratio"):
        values = np.nan_to_num(events[name][rows])
        columns += [values > mark for mark in np.quantile(values, [0.03, 0.2, 0.5, 0.8, 0.97])]
    before = np.arange(_SHORTEST_SIDE, len(rows) - _SHORTEST_SIDE + 1)
    rate, sums = np.mean(columns, axis=1, keepdims=True), np.cumsum(columns, axis=1)[:, before - 1]
    variance = rate * (1 - rate) * before * (1 - before / len(rows)) + 1
    surprise = ((sums - rate * before) ** 2 / variance).sum(axis=0)
    return int(rows[before[surprise.argmax()]]) if surprise.max() > 2 * _SIGNIFICANCE**2 else 0


class Profile:
    """The rates at which examined events are lost, or exceed a few quantiles. `followed` counts
    the events that have since been compared with them."""

    def __init__(self, events: Table) -> None:
        self._marks, self._events, self.followed = _marks(events), len(events["status"]), 0
        sums = np.vstack([np.zeros(2 + len(_MARKED)), self._sums(events)])
        self._rates = (sums[-1, 1:] / self._events).clip(_RAREST, 1 - _RAREST)
        self._variances = self._rates * (1 - self._rates)
        # A run that varies without a fault must not be examined again and again.
        self._limit = max(_SIGNIFICANCE, _USUAL_MARGIN * self._surprise(sums, 1))
        self._recent = sums[:1]

    def _sums(self, events: Table) -> Array:
        """Count each row of `_passed`, up to the end of each group."""
        starts = np.arange(0, len(events["status"]), _GROUP)
        counts = np.add.reduceat(_passed(events, self._marks), starts, axis=1, dtype=np.int32)
        return counts.T.cumsum(axis=0)

    def _surprise(self, sums: Array, new: int) -> float:
        """Return the largest excess, in σ, in spans that end at row `new` of `sums` or later."""
        lengths = np.minimum(_SPANS, len(sums) - 1)
        ends = np.maximum(np.arange(new, len(sums)), lengths)
        spans = sums[ends] - sums[ends - lengths]
        n = spans[..., :1]
        variance = n * (1 + n / self._events) * self._variances + 1
        return float(((spans[..., 1:] - n * self._rates) ** 2 / variance).max(initial=0)) ** 0.5

    def has_changed(self, events: Table) -> bool:
        """Add the next chunk's events, and tell whether the recent rates have changed."""
        self.followed += len(events["status"])
        sums = np.concatenate([self._recent, self._recent[-1] + self._sums(events)])
        new, self._recent = len(self._recent), sums[-_SPANS.max() - 1 :]
        return self._surprise(sums, new) > self._limit
