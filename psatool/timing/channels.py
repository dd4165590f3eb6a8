"""Time each channel by itself, against its own reference and with its own noise."""

from collections.abc import Mapping

import numpy as np

from psatool.core.arrays import Array, Table, groups
from psatool.core.status import Status
from psatool.timing.corrector import Corrector

_FIGURES = "shift_ns", "shift_sigma_ns", "chi2", "amplitude"


def measure_by_channel(
    correctors: Mapping[int, Corrector],
    waveforms: Array,
    channels: Array | None,
    references: Array | None,
    moved: Array,
) -> Table:
    """As `Corrector.measure`, with one of `correctors` for each channel. The columns are (rows,
    channels).

    If each row holds a single channel, `channels` are the keys of the rows' correctors. Otherwise
    the keys are 0, 1, 2 and so on, along the second axis of `waveforms`.
    """
    events = {"status": np.full(waveforms.shape[:2], Status.NO_REFERENCE, np.uint8)}
    events |= {name: np.full(waveforms.shape[:2], np.nan, np.float32) for name in _FIGURES}
    places: dict[int, tuple[Array | slice, int]]
    if channels is None:
        places = {column: (slice(None), column) for column in range(waveforms.shape[1])}
    else:
        places = {channel: (rows, 0) for channel, rows in groups(channels).items()}
    for channel, (rows, column) in places.items():
        traces = waveforms[rows, column : column + 1]
        out = np.full(traces.shape, np.nan, np.float32)
        if channel in correctors:
            own = None if references is None else one_channel(references[rows], column)
            for name, values in correctors[channel].measure(traces, own, out).items():
                events[name][rows, column] = values
        moved[rows, column] = out[:, 0]
    return events


def one_channel(references: Array, column: int) -> Array:
    """Take a channel of (rows, channels, samples). References of one channel serve for all."""
    return references[:, column : column + 1] if references.shape[1] > 1 else references
