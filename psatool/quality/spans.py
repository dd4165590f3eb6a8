"""Choose events of a chunk: the span that a fault covers, parts to compare, and samples."""

from itertools import pairwise

import numpy as np

from psatool.core.arrays import Array
from psatool.core.recording import equal_blocks
from psatool.quality.corrections import Correction, combined, in_order

Masks = dict[Correction, Array]
"""Maps each correction to a mask of the chunk's events to which it applies."""

SHORTEST_PART = 200  # events: about five hits in each segment
_MARGIN_SHARE, _MARGIN_EVENTS = 0.1, 40  # of a span, or at least: a gap in which no hit may show it
_CONTRARY = -1.0  # evidence, in all, below which such a gap speaks against the fault
_NOISE_EVENTS, _NOISE_SAMPLES = 200, 9  # enough for a median; at the end, where pulses have settled


def best_span(evidence: Array) -> tuple[Array, float]:
    """Return the consecutive events whose `evidence` adds up to most, as a mask, and that sum.

    The span is extended to an end of the chunk if few events lie between, and they are neutral.
    """
    sums = np.r_[0, np.cumsum(evidence)]
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    first = int(np.argmin(sums[: stop + 1]))
    total = float(sums[stop] - sums[first])
    margin = max(_MARGIN_SHARE * (stop - first), _MARGIN_EVENTS)
    if first < margin and sums[first] > _CONTRARY:
        first = 0
    if len(evidence) - stop < margin and sums[-1] - sums[stop] > _CONTRARY:
        stop = len(evidence)
    rows = np.arange(len(evidence))
    return (rows >= first) & (rows < stop), total


def spans_of(masks: Masks, events: int) -> list[tuple[slice, tuple[Correction, ...]]]:
    """Cut events wherever a mask begins or ends. Returns each span, with its corrections."""
    cuts = {row for mask in masks.values() for row in (np.flatnonzero(np.diff(mask)) + 1).tolist()}
    return [
        (slice(start, stop), in_order(combined(c for c, mask in masks.items() if mask[start])))
        for start, stop in pairwise([0, *sorted(cuts), events])
    ]


def parts_of(events: int) -> list[slice]:
    """Return a whole chunk, then its halves, quarters and eighths if they are long enough."""
    counts = [count for count in (1, 2, 4, 8) if count == 1 or events >= count * SHORTEST_PART]
    return [part for count in counts for part in equal_blocks(events, count)]


def spread(events: int, most: int) -> Array:
    """Pick up to `most` rows across a chunk, in golden-ratio steps that no pattern can follow."""
    if events <= most:
        return np.arange(events)
    return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * events).astype(int))


def typical_noise(traces: Array) -> float:
    """Estimate a sample's rms noise, in counts, from the steps near the traces' ends."""
    steps = np.diff(traces[spread(len(traces), _NOISE_EVENTS), :, -_NOISE_SAMPLES:], axis=2)
    sizes = np.sqrt((steps**2).mean(axis=2) / 2)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0
