"""When a fault is there: from evidence in each event, to a span of events."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.recording import equal_blocks
from psatool.watch.mends import Mend

Masks = dict[Mend, Array]
"""For each mend, the events of a stretch to which it applies."""

_SHORTEST_PART = 200


def best_span(evidence: Array) -> tuple[Array, float]:
    """The consecutive events whose evidence adds up to most, as a mask; and that sum.

    It reaches an end of the stretch if little lies between, and that does not speak against it.
    """
    sums = np.r_[0, np.cumsum(evidence)]
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    first = int(np.argmin(sums[: stop + 1]))
    total, margin = float(sums[stop] - sums[first]), max((stop - first) / 10, 40)
    if first < margin and sums[first] > -1:
        first = 0
    if len(evidence) - stop < margin and sums[-1] - sums[stop] > -1:
        stop = len(evidence)
    rows = np.arange(len(evidence))
    return (rows >= first) & (rows < stop), total


def parts_of(events: int) -> list[slice]:
    """The whole, its halves, its quarters and its eighths, as far as they are long enough."""
    counts = [count for count in (1, 2, 4, 8) if count == 1 or events >= count * _SHORTEST_PART]
    return [part for count in counts for part in equal_blocks(events, count)]


def spread(events: int, most: int) -> Array:
    """Rows from all over a stretch, in steps that no pattern in the run can keep time with."""
    if events <= most:
        return np.arange(events)
    return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * events).astype(int))


def typical_noise(traces: Array) -> float:
    """From the steps between samples near the traces' ends."""
    steps = np.diff(traces[spread(len(traces), 200), :, -9:], axis=2)
    sizes = np.sqrt((steps**2).mean(axis=2) / 2)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0
