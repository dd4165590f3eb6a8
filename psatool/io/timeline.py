"""Check a run's timestamps as it is read, in any format: repeated events, and restarted clocks."""

from collections.abc import Iterable, Iterator

import numpy as np

from psatool.core.arrays import Array
from psatool.core.columns import EPOCH, IS_REPEAT
from psatool.core.findings import Finding, counted
from psatool.io.source import TraceBlock, TraceSource
from psatool.kernels.streams import timeline

_CLOCKS = 256  # crystal ids are taken modulo this, which no laboratory's reach
# From 48 bits of 10 ns ticks on, which is beyond the digitisers' own clocks, a float64 has steps of
# a nanosecond or more. The times of such a clock are counted from the start of its first day.
_LARGE_TICKS, _DAY_NS = range(2**48, 2**63 // 10), 86_400 * 10**9


def _clocks_of(ids: Array) -> Array:
    return ids.astype(np.int64) % _CLOCKS


def _digests(waveforms: Array) -> Array:
    """A 64-bit hash of each event's last channel, which is usually the core, and of the last sample
    of every channel, in case the core is dead. Hashing all the samples would be slow."""
    samples = np.hstack([waveforms[:, -1], waveforms[:, :, -1]])
    bits = np.ascontiguousarray(samples).view(f"u{min(samples.itemsize, 8)}")
    weights = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64)
    return np.einsum("et,t->e", bits, weights).view(np.int64)


class Repeats:
    """Finds the events that have come before, with the same crystal, timestamp and samples."""

    def __init__(self) -> None:
        self._history, self.count = timeline.new_history(_CLOCKS), 0

    def among(self, ids: Array, times: Array, digests: Array) -> Array:
        """A mask of the run's next events. `digests` are int64 that stand for their samples."""
        repeated = np.zeros(len(ids), bool)
        timeline.mark_repeats(self._history, _clocks_of(ids), times, digests, repeated)
        self.count += int(np.count_nonzero(repeated))
        return repeated

    def findings(self, action: str) -> list[Finding]:
        if not self.count:
            return []
        problem = f"{counted(self.count, 'event')} came a second time, and {action}"
        advice = "check the acquisition, and how the files were joined"
        facts = {"count": self.count}
        return [Finding("duplicates", problem, mended=True, facts=facts, advice=advice)]


def followed(blocks: Iterable[TraceBlock], source: TraceSource) -> Iterator[TraceBlock]:
    """Add the columns EPOCH and IS_REPEAT to blocks with timestamps, and report to `source`.

    Other detectors' records get their epochs too, and the `row` of the event that follows them.
    """
    repeats, clocks, restarts = Repeats(), timeline.new_clocks(_CLOCKS), list[int]()
    last = np.zeros((2, 1), np.int64)  # the epoch and the timestamp of the event before this block
    for block in blocks:
        if "timestamp" not in block.columns:
            yield block
            continue
        times = np.ascontiguousarray(block.columns["timestamp"], np.int64)
        if source.origin_ns is None and len(times):
            first = int(times[np.argmax(times != 0)])
            source.origin_ns = 10 * first // _DAY_NS * _DAY_NS if first in _LARGE_TICKS else 0
        ids, epochs = block.columns.get("crystal_id", 0 * times), np.zeros_like(times)
        repeated = np.zeros(len(times), bool)
        if not source.drops_repeats:
            repeated = repeats.among(ids, times, _digests(block.waveforms))
        new, known = np.flatnonzero(~repeated), len(restarts)
        timeline.number_epochs(clocks, _clocks_of(ids[new]), times[new], found := epochs[new])
        epochs[new] = found
        for epoch in range(known + 1, clocks.state[timeline.EPOCH] + 1):
            restarts.append(block.first_row + int(np.argmax(epochs == epoch)))
        around = np.hstack([last, [epochs, times]])
        if (records := block.other_records) and len(records["timestamp"]):
            # A record takes the epoch of the nearer in time of the events on its two sides.
            sides = np.minimum(records["events_before"] + [[0], [1]], len(times))
            nearer = np.abs(around[1, sides] - records["timestamp"]).argmin(axis=0)
            epoch = around[0, np.choose(nearer, sides)]
            records = records | {EPOCH: epoch, "row": block.first_row + records["events_before"]}
            block = block._replace(other_records=records)
        last = around[:, -1:]
        yield block._replace(columns=block.columns | {EPOCH: epochs, IS_REPEAT: repeated})
    source.findings += repeats.findings("is given status 14 by locate")
    if restarts:
        problem = (
            f"the clock goes back and starts again at row {restarts[0]}"
            + f", and {counted(len(restarts) - 1, 'more time')}" * (len(restarts) > 1)
            + "; output for tracking keeps those parts apart, and is in time order within each"
        )
        facts = {"count": len(restarts), "restarts": restarts[:100]}
        advice = "do not sort the whole output by its timestamps"
        source.findings.append(Finding("timestamps", problem, facts=facts, advice=advice))
