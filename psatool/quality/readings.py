"""Summarise a few hundred events for the page that `check` draws for a shift crew."""

import warnings
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, positions
from psatool.core.located import Located
from psatool.decomposition.locator import Locator
from psatool.quality.outliers import channel_residuals

_FIRST_SAMPLES = 8  # of a trace, which precede the pulse
_MEDIAN_VARIANCE = 0.906  # the median variance of so many Gaussian samples, over the true one
_LARGEST_RESIDUAL = 30.0  # over the noise's power, so that one bad event does not set a mean


class Reading(NamedTuple):
    """One point in time on that page. The last four fields are by channel, in the run's order."""

    row: float  # the mean of the events' rows
    lost: float  # share of the events
    chi2: float  # median
    positions: Array  # (hits, 3) in mm
    rate: Array  # hits for each event
    noise: Array  # rms of the uncorrected traces, in counts
    baseline: Array  # likewise in counts
    residual: Array  # mean square of the uncorrected traces' fit, over the noise's


def read_channels(
    locator: Locator,
    numbers: Array,
    waveforms: Array | None,
    located: Located,
    part: slice,
    rows: Array,
) -> Reading:
    """Summarise the events `part` of `located`, whose numbers in the run are `rows`.

    `waveforms` are their recorded traces; without them, noise, baseline and residual are NaN.
    `numbers` are the run's numbers for the basis's channels.
    """
    (events, hits), channels = located, len(numbers)
    inside = (hits["event"] >= part.start) & (hits["event"] < part.stop)
    places = positions(hits)[inside]
    rate = np.bincount(hits["segment"][inside], minlength=channels) / len(rows)
    noise = baseline = residual = np.full(channels, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where all is NaN
        chi2 = float(np.nanmedian(events["chi2"][part]))
        if waveforms is not None:
            first = waveforms[:, :, :_FIRST_SAMPLES].astype(float)
            noise = np.sqrt(np.nanmedian(first.var(axis=2, ddof=1), axis=0) / _MEDIAN_VARIANCE)
            baseline = np.nanmedian(first.mean(axis=2), axis=0)
            left = channel_residuals(locator, waveforms[:, numbers])[0]
            residual = np.nanmean(left.clip(max=_LARGEST_RESIDUAL), axis=0)[np.argsort(numbers)]
    lost = float(np.mean(events["status"][part] != 0))
    return Reading(float(rows.mean()), lost, chi2, places, rate, noise, baseline, residual)
