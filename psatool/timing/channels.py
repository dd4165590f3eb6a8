"""Time each channel by itself, against its own reference and with its own noise."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from psatool.core.arrays import Array, Table, groups
from psatool.core.findings import Finding
from psatool.core.status import Status
from psatool.timing.corrector import Corrector

_FIGURES = "shift_ns", "shift_sigma_ns", "chi2", "amplitude"
Places = dict[int, tuple[Array | slice, int]]  # each channel's rows and column in a table


def channel_places(channels: Array | None, columns: int) -> Places:
    """The rows and the column of each channel, in a table of so many `columns`, or in one whose
    rows hold these single `channels`."""
    if channels is None:
        return {column: (slice(None), column) for column in range(columns)}
    return {channel: (rows, 0) for channel, rows in groups(channels).items()}


def measure_by_channel(
    correctors: Mapping[int, Corrector],
    waveforms: Array,
    places: Places,
    references: Array | None,
    moved: Array,
    fits: Array,
) -> Table:
    """As `Corrector.measure`, with one of `correctors` for each channel. The columns are (rows,
    channels), as is `fits`. `places` are from `channel_places`, with the keys of `correctors`."""
    events = {"status": np.full(waveforms.shape[:2], Status.NO_REFERENCE, np.uint8)}
    events |= {name: np.full(waveforms.shape[:2], np.nan, np.float32) for name in _FIGURES}
    for channel, (rows, column) in places.items():
        traces = waveforms[rows, column : column + 1]
        out = np.full(traces.shape, np.nan, np.float32)
        if channel in correctors:
            own = None if references is None else one_channel(references[rows], column)
            own_fits = np.empty(len(traces), np.uint8)
            for name, values in correctors[channel].measure(traces, own, out, own_fits).items():
                events[name][rows, column] = values
            fits[rows, column] = own_fits
        moved[rows, column] = out[:, 0]
    return events


def about_channel(finding: Finding, channel: int) -> Finding:
    """Name in a `finding` the channel that it is about."""
    return replace(finding, problem=f"channel {channel}: {finding.problem}", channels=(channel,))


def one_channel(references: Array, column: int) -> Array:
    """Take a channel of (rows, channels, samples). References of one channel serve for all."""
    return references[:, column : column + 1] if references.shape[1] > 1 else references
