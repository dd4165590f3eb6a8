"""Which events teach most."""

from collections.abc import Iterable

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.status import Status
from psatool.decomposition.fitted import Fitted
from psatool.decomposition.locator import Locator

MOST_HITS = 3
_POOL_EVENTS, _POOL_SAMPLES = 20_000, 80_000_000
_NOISIEST = 0.03  # of the charge: about 100 keV


def fairly_first(worth: Array, segment: Array, count: int) -> Array:
    """`count` rows, in order: each segment's best, then each one's second best, and so on."""
    order = np.lexsort((-worth, segment))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(segment[order], segment[order])
    return np.sort(np.lexsort((-worth, rank))[:count])


def most_telling(events: Fitted, count: int) -> Fitted:
    """A large hit shows the basis best, and every further hit hides some of it."""
    simple = np.flatnonzero(events.n_hits <= MOST_HITS)
    worth = (events.energy * events.charges[:, 0] / events.n_hits)[simple]
    return events.take(simple[fairly_first(worth, events.segments[simple, 0], count)])


def gather(locator: Locator, blocks: Iterable[Array]) -> Array:
    """The most telling raw events of a run of any length, in bounded memory."""
    recording = locator.recording
    most = min(_POOL_EVENTS, max(_POOL_SAMPLES // (recording.channels * recording.samples), 1))
    kept: list[Table] = []

    def best() -> Table:
        table = concatenate_tables(kept)
        kept.clear()
        rows = fairly_first(table["worth"], table["segment"], most)
        return {name: column[rows] for name, column in table.items()}

    for waveforms in blocks:
        _, pulses = locator.preprocess(waveforms)
        rows = np.flatnonzero((pulses.status == Status.GOOD) & (pulses.noise < _NOISIEST))
        worth = (pulses.energy * pulses.charges[:, 0])[rows] / pulses.n_segments[rows]
        kept.append(
            {"waveforms": waveforms[rows], "worth": worth, "segment": pulses.segments[rows, 0]}
        )
        if sum(len(each["worth"]) for each in kept) > 1.5 * most:
            kept.append(best())
    return best()["waveforms"]
