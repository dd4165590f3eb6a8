"""Select the events that constrain the fit best: energetic, with few hits, from all segments."""

from collections.abc import Iterable

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, take
from psatool.core.status import Status
from psatool.decomposition.fitted import Fitted
from psatool.decomposition.locator import Locator

MOST_HITS = 3  # in an event that is used; each further hit absorbs more of the residual
_POOL_EVENTS, _POOL_SAMPLES = 20_000, 80_000_000  # the most that are kept, to bound the memory
_NOISIEST = 0.03  # noise over charge; it excludes events below about 100 keV


def best_by_segment(worth: Array, segment: Array, count: int) -> Array:
    """Select `count` rows: every segment's best by `worth`, then its second best, and so on."""
    order = np.lexsort((-worth, segment))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(segment[order], segment[order])
    return np.sort(np.lexsort((-worth, rank))[:count])


def most_telling(events: Fitted, count: int) -> Fitted:
    """The `count` events with the largest main hit per number of hits, evenly by segment."""
    simple = np.flatnonzero(events.n_hits <= MOST_HITS)
    worth = (events.energy * events.charges[:, 0] / events.n_hits)[simple]
    return events.take(simple[best_by_segment(worth, events.segments[simple, 0], count)])


def gather(locator: Locator, blocks: Iterable[Array]) -> Array:
    """Keep the best raw events (events, channels, samples) of a run, in bounded memory."""
    recording = locator.recording
    most = min(_POOL_EVENTS, max(_POOL_SAMPLES // (recording.channels * recording.samples), 1))
    kept: list[Table] = []

    def best() -> Table:
        table = concatenate_tables(kept)
        kept.clear()
        return take(table, best_by_segment(table["worth"], table["segment"], most))

    for waveforms in blocks:
        _, pulses = locator.preprocess(waveforms)
        rows = np.flatnonzero((pulses.status == Status.GOOD) & (pulses.noise < _NOISIEST))
        worth = (pulses.energy * pulses.charges[:, 0])[rows] / pulses.n_segments[rows]
        kept.append(
            {"waveforms": waveforms[rows], "worth": worth, "segment": pulses.segments[rows, 0]}
        )
        if sum(len(part["worth"]) for part in kept) > 1.5 * most:
            kept.append(best())
    return best()["waveforms"]
