"""Check a run's timestamps as it is read, in any format: repeats, zeros and restarted clocks."""

from collections.abc import Iterable, Iterator

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import EPOCH, IS_REPEAT, RECORD_NUMBER, SORTED_TIME, TICK_NS
from psatool.core.findings import Finding, counted
from psatool.io.repeats import CLOCKS, Repeats, clocks_of
from psatool.io.source import TraceBlock, TraceSource
from psatool.kernels.streams import timeline

_FARTHEST_TICKS = 60 * 10**8  # a record whose time is further from its neighbours' has no valid one
# From 48 bits of 10 ns ticks on, which is beyond the digitisers' own clocks, a float64 has steps of
# a nanosecond or more. The times of such a clock are counted from the start of its first day.
_LARGE_TICKS, _DAY_NS = range(2**48, 2**63 // TICK_NS), 86_400 * 10**9


def _digests(waveforms: Array) -> Array:
    """A 64-bit hash of each event's last channel, which is usually the core, and of the last sample
    of every channel, in case the core is dead. Hashing all the samples would be slow."""
    samples = np.hstack([waveforms[:, -1], waveforms[:, :, -1]])
    bits = np.ascontiguousarray(samples).view(f"u{min(samples.itemsize, 8)}")
    weights = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64)
    return np.einsum("et,t->e", bits, weights).view(np.int64)


def _filled_forward(values: Array, is_valid: Array, before: np.int64) -> Array:
    """Replace each invalid value by the last valid one, or by `before` if there is none yet."""
    places = np.maximum.accumulate(np.arange(1, len(values) + 1) * is_valid)
    return np.r_[before, values][places]


class _Timeline:
    """Gives each event and each other record of a run its place in time: an epoch and a time."""

    def __init__(self) -> None:
        self._clocks = timeline.new_clocks(CLOCKS)
        self.restarts: list[int] = []  # the rows at which the clock starts again
        self.timed = self.untimed = 0  # events with a timestamp, and with 0 in its place
        # The epoch and the time of the last event, and of the last event or other record.
        self._last_event = self._last_record = np.zeros(2, np.int64)
        self._records = 0

    def place_events(self, first_row: int, ids: Array, times: Array, repeated: Array) -> Array:
        """Return the epochs and times, (2, events). One without a time takes the last event's."""
        has_time, epochs = times != 0, np.zeros_like(times)
        new = np.flatnonzero(is_placed := has_time & ~repeated)
        timeline.number_epochs(self._clocks, clocks_of(ids[new]), times[new], found := epochs[new])
        epochs[new] = found
        for epoch in range(len(self.restarts) + 1, self._clocks.state[timeline.EPOCH] + 1):
            self.restarts.append(first_row + int(np.argmax(epochs == epoch)))
        self.timed += int(np.count_nonzero(has_time))
        self.untimed += int(np.count_nonzero(~has_time[int(first_row == 0) :]))  # it may start at 0
        places = np.array([epochs, times])
        if len(new) < len(times):
            for values, before in zip(places, self._last_event, strict=True):
                values[:] = _filled_forward(values, is_placed, before)
        return places

    def place_records(self, first_row: int, records: Table | None, events: Array) -> Table | None:
        """Return other detectors' `records`, if there are any, with the columns that sort them
        among the block's `events`, which are as `place_events` gave them. One without a valid time
        stays behind the record that came before it."""
        around = np.column_stack([self._last_event, events])
        last_record, self._last_event = self._last_record, around[:, -1]
        self._last_record = self._last_event if events.size else last_record
        if not records or not len(times := records["timestamp"]):
            return None
        before = records["events_before"]
        # A record takes the epoch of the nearer in time of the events on its two sides.
        sides = np.minimum(before + np.array([[0], [1]]), events.shape[1])
        nearer = np.choose(np.abs(around[1, sides] - times).argmin(axis=0), sides)
        is_near = (around[1, nearer] == 0) | (np.abs(around[1, nearer] - times) < _FARTHEST_TICKS)
        is_valid = (times > 0) & is_near
        follows_event = np.diff(before, prepend=0) > 0
        places = np.where(is_valid, [around[0, nearer], times], around[:, before])
        for values, earlier in zip(places, last_record, strict=True):
            values[:] = _filled_forward(values, is_valid | follows_event, earlier)
        if before[-1] == events.shape[1]:
            self._last_record = places[:, -1].copy()
        self._records += len(times)
        numbers = np.arange(self._records - len(times), self._records)
        order = {EPOCH: places[0], SORTED_TIME: places[1], RECORD_NUMBER: numbers}
        return order | {"content": records["content"], "row": first_row + before}

    def findings(self) -> Iterator[Finding]:
        if restarts := self.restarts:
            problem = (
                f"the clock goes back and starts again at row {restarts[0]}"
                + f", and {counted(len(restarts) - 1, 'more time')}" * (len(restarts) > 1)
                + "; output for tracking keeps those parts apart, and is in time order within each"
            )
            facts = {"count": len(restarts), "restarts": restarts[:100]}
            advice = "do not sort the whole output by its timestamps"
            yield Finding("timestamps", problem, facts=facts, advice=advice)
        if self.untimed and self.timed:
            problem = (
                f"the timestamp is 0 in {counted(self.untimed, 'event')}, which can be in no "
                "coincidence; their time_ns is NaN, and each stays behind the event before it"
            )
            advice = "check the digitisers' clocks"
            yield Finding("timestamps", problem, facts={"count": self.untimed}, advice=advice)


def followed(blocks: Iterable[TraceBlock], source: TraceSource) -> Iterator[TraceBlock]:
    """Add the columns EPOCH, SORTED_TIME and IS_REPEAT to blocks with timestamps, and report to
    `source`. Other detectors' records also get the `row` of the event that follows them."""
    repeats, line = Repeats(), _Timeline()
    for block in blocks:
        if "timestamp" not in block.columns:
            yield block
            continue
        times = np.ascontiguousarray(block.columns["timestamp"], np.int64)
        if source.origin_ns is None and len(times):
            first = int(times[np.argmax(times != 0)])
            source.origin_ns = TICK_NS * first // _DAY_NS * _DAY_NS if first in _LARGE_TICKS else 0
        ids, repeated = block.columns.get("crystal_id", 0 * times), np.zeros(len(times), bool)
        if not source.drops_repeats:
            repeated = repeats.among(ids, times, _digests(block.waveforms))
        places = line.place_events(block.first_row, ids, times, repeated)
        records = line.place_records(block.first_row, block.other_records, places)
        columns = {EPOCH: places[0], SORTED_TIME: places[1], IS_REPEAT: repeated}
        yield block._replace(columns=block.columns | columns, other_records=records)
    source.findings += [*repeats.findings("locate gives such events status 14"), *line.findings()]
