"""What a shift crew looks at, for a few hundred events."""

import warnings
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.decomposition.locator import Located
from psatool.watch.outliers import channel_residuals
from psatool.watch.station import Station

_FIRST_SAMPLES = 8


class Reading(NamedTuple):
    """The last four are by channel, in the run's order. Only `rate` is after mending."""

    row: float
    lost: float
    chi2: float
    positions: Array
    rate: Array  # hits for each event
    noise: Array
    baseline: Array
    residual: Array  # mean square, over the noise's


def read_channels(
    station: Station, waveforms: Array | None, located: Located, own: slice, rows: Array
) -> Reading:
    """`own` are the events of `located` that are meant. Without `waveforms`, only they are read."""
    (events, hits), channels = located, len(station.numbers)
    mine = (hits["event"] >= own.start) & (hits["event"] < own.stop)
    positions = np.column_stack([hits[f"{axis}_mm"][mine] for axis in "xyz"])
    rate = np.bincount(hits["segment"][mine], minlength=channels) / len(rows)
    noise = baseline = residual = np.full(channels, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where all is NaN
        chi2 = float(np.nanmedian(events["chi2"][own]))
        if waveforms is not None:
            first = waveforms[:, :, :_FIRST_SAMPLES].astype(float)
            noise = np.sqrt(np.nanmedian(first.var(axis=2, ddof=1), axis=0) / 0.906)
            baseline = np.nanmedian(first.mean(axis=2), axis=0)
            left = channel_residuals(station.watch.locator, station.in_basis_order(waveforms))[0]
            residual = np.nanmean(left.clip(max=30), axis=0)[station.numbers]
    lost = float(np.mean(events["status"][own] != 0))
    return Reading(float(rows.mean()), lost, chi2, positions, rate, noise, baseline, residual)
