"""The results of some events, as a table of events and a table of their hits."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, members, take
from psatool.core.findings import counted
from psatool.core.status import Status

_OF_THE_FIT = ("shift_ns", "shift_sigma_ns", "chi2", "lead")  # NaN for an event that is not good


class Located(NamedTuple):
    """The result of `locate`: a pair of tables, each a dict of NumPy columns.

    Attributes
    ----------
    events
        One row for each event, with its `status` (0 is good), `shift_ns`, `chi2` and `n_hits`.
    hits
        One row for each interaction point, in the order of the events, with its `event` (a row of
        `events`), `segment`, `x_mm`, `y_mm`, `z_mm` and `energy`. It is empty for a method that
        finds no hits. docs/formats.md lists all the columns of both.
    """

    events: Table
    hits: Table

    def __repr__(self) -> str:
        good = np.count_nonzero(self.events["status"] == Status.GOOD)
        hits = counted(len(self.hits.get("event", ())), "hit")
        return f"<Located: {counted(self.size, 'event')}, {good:,} good, {hits}>"

    @property
    def size(self) -> int:
        """The number of events."""
        return len(next(iter(self.events.values())))

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for table in self for column in table.values())

    @property
    def hit_sums(self) -> Array:
        """The summed energy of each event's hits."""
        return np.bincount(self.hits["event"], self.hits["energy"], self.size)

    def select(self, rows: Array) -> "Located":
        """Copy the events `rows`, with their hits."""
        events = take(self.events, rows)
        hits = take(self.hits, members(self.events["n_hits"], rows))
        return Located(events, hits | {"event": np.repeat(np.arange(len(rows)), events["n_hits"])})

    def split(self, stops: Iterable[int]) -> Iterator["Located"]:
        """Yield consecutive parts, which end before each of the rows `stops`."""
        start = 0
        for stop in stops:
            hits = {}
            if self.hits:
                hits = take(self.hits, slice(*self.hits["event"].searchsorted([start, stop])))
                hits["event"] = hits["event"] - start
            yield Located(take(self.events, slice(start, stop)), hits)
            start = stop

    def with_status(self, status: Array) -> "Located":
        """Give each good event its `status`, (events,), and remove the fit's results if not 0."""
        is_lost = (status != Status.GOOD) & (self.events["status"] == Status.GOOD)
        if not is_lost.any():
            return self
        lost: dict[str, Any] = dict.fromkeys(_OF_THE_FIT, np.nan) | {"status": status, "n_hits": 0}
        events = self.events.copy()
        for name, value in lost.items():
            events[name] = np.where(is_lost, value, events[name]).astype(events[name].dtype)
        return Located(events, take(self.hits, np.flatnonzero(~is_lost[self.hits["event"]])))


def joined(parts: Sequence[Located]) -> Located:
    """Join results end to end."""
    if len(parts) == 1:
        return parts[0]
    events, hits = (concatenate_tables(tables) for tables in zip(*parts, strict=True))
    if hits:
        hits["event"] = np.repeat(np.arange(len(events["n_hits"])), events["n_hits"])
    return Located(events, hits)


def merged(parts: Sequence[tuple[Array, Located]]) -> Located:
    """Join results in the order of their rows. Each part comes with its own rows, which rise."""
    rows, results = zip(*parts, strict=True)
    if len(parts) == 1 or (np.diff(numbers := np.concatenate(rows)) > 0).all():
        return joined(results)
    return joined(results).select(np.argsort(numbers, kind="stable"))
