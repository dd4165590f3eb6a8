"""The arrays that the kernels of this folder share.

A *part* is one pulse's signal from one hit segment. Pulse 0 starts at the run's usual trigger time,
and pulse 1 is the other. A pulse's time is the sample at which the basis's window begins.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.timing.interpolate import new_weights

MOST_SEGMENTS = 10  # of both pulses together
MOST_PARTS = 2 * MOST_SEGMENTS
MARGIN = LANES  # samples on each side of a pulse's window, within which the fit may move it
NEIGHBOURHOOD = 9  # channels that time a part: its segment, and the largest image charges
TYPICAL = -1  # in `Parts.entries`: the part has its segment's typical signal
_PARTS_AT_ONCE = 600  # whose windows are computed together; they should stay in the cache
MEAN = LANES - 1  # the lane of `Shapes.table` that holds the mean


class WholeTraces(NamedTuple):
    """Events' whole traces, scaled and whitened as the fit's windows are, in counts."""

    values: Array  # (events, channels, samples rounded up to LANES)
    first: Array  # (events,) the samples before this hold the end of a pulse, and are not used
    last: Array  # (events,) nor are those from here on, which hold the start of one
    stop: Array  # (events, channels) that, or the earlier sample at which the channel saturates
    n_segments: Array  # (events,) with net charge; 0 if the event cannot be fitted
    segments: Array  # (events, MOST_SEGMENTS)
    outside: Array  # (events, 2) the start of a pulse in the unused samples or NaN, and its height


class TwoPulses(NamedTuple):
    """What is known so far of each event's two pulses."""

    times: Array  # (events, 2) in samples
    present: Array  # (events, 2, MOST_SEGMENTS) whether a pulse has a part in a segment
    charges: Array  # (events, 2, MOST_SEGMENTS) in counts
    coordinates: Array  # (events, 2, MOST_SEGMENTS, COMPONENTS) of each part, for a unit charge
    misfit: Array  # (events,) χ² less its number of samples
    changed: Array  # (events,) whether the last scan moved a segment, or the second pulse


class Shapes(NamedTuple):
    """Each segment's signals as a Gaussian distribution, on its NEIGHBOURHOOD's channels."""

    channels: Array  # (segments, NEIGHBOURHOOD) the segment itself is first
    table: Array  # (segments, NEIGHBOURHOOD, window, LANES) principal axes, and the MEAN
    variances: Array  # (segments, LANES) along each axis, and in the last lane along all others
    final: Array  # (segments,) the mean's level after the window, on the segment's own channel
    lagged: Array  # (segments, 2 window + 1, LANES) axes . the mean, delayed by lag - window
    apart: Array  # (segments, window + 1) the squared norm of the mean less itself delayed


class Parts(NamedTuple):
    """One event's parts. The time axis is padded by `front` samples, and more at its end."""

    front: int
    parts: Array  # (MOST_PARTS, channels, time) for a unit charge; only its own channels are set
    listed: Array  # (MOST_PARTS, 2) each part's pulse, and its place among the event's segments
    charges: Array  # (MOST_PARTS,)
    used: Array  # (channels, time) 1 for the samples that are fitted
    weight: Array  # (time,) of a sample in the fit of the charges and the baselines
    residual: Array  # (channels, time)
    slots: Array  # (MOST_PARTS, channels) whether a part has a signal on a channel
    normal: Array  # (MOST_PARTS + 1, MOST_PARTS + 1) the normal equations of the charges
    inverse: Array  # the same size
    window: Array  # (window + 4 LANES,)
    terms: Array  # (8, 8)
    windows: Array  # (entries, slots, samples) each segment's typical signal, and then some parts'
    has_typical: Array  # (segments,) whether that has been computed
    entries: Array  # (events, 2, MOST_SEGMENTS) each part's row of `windows`, or TYPICAL
    weights: Array  # for interpolation
    target: Array  # (NEIGHBOURHOOD, time) what one segment's parts have to explain
    projections: Array  # (MOST_SEGMENTS, trial times, LANES) of that, less the mean, on the axes
    distances: Array  # (MOST_SEGMENTS, trial times) its squared distance from the mean
    costs: Array  # (MOST_SEGMENTS, trial times) the χ² of the whole segment at each time
    trust: Array  # (MOST_SEGMENTS, LANES) the share of each projection that is signal
    scales: Array  # (MOST_SEGMENTS, 2) the segment's charge, and the variance of a sample


def whole_lanes(samples: int) -> int:
    return -(-samples // LANES) * LANES


def new_signals(events: int, channels: int, samples: int) -> WholeTraces:
    return WholeTraces(
        aligned_zeros((events, channels, whole_lanes(samples))),
        np.zeros(events, np.int64),
        np.zeros(events, np.int64),
        np.zeros((events, channels), np.int64),
        np.zeros(events, np.int64),
        np.zeros((events, MOST_SEGMENTS), np.int64),
        np.full((events, 2), np.nan, np.float32),
    )


def one_pulse(signals: WholeTraces, times: float, typical: Array) -> TwoPulses:
    """Start with every segment in pulse 0, at `times`, with its `typical` signal."""
    events = len(signals.first)
    present = np.zeros((events, 2, MOST_SEGMENTS), bool)
    present[:, 0] = np.arange(MOST_SEGMENTS) < signals.n_segments[:, None]
    coordinates = aligned_zeros((events, 2, MOST_SEGMENTS, COMPONENTS))
    coordinates[:, 0] = typical[signals.segments]
    both, misfit = np.zeros((events, 2)), np.zeros(events)
    both[:, 0] = times
    charges = np.zeros(present.shape, np.float32)
    return TwoPulses(both, present, charges, coordinates, misfit, np.zeros(events, bool))


def new_parts(signals: WholeTraces, window: int, slots: int) -> Parts:
    """`slots` is the most channels on which one segment has a signal."""
    events, channels, samples = signals.values.shape
    front = whole_lanes(window + MARGIN)
    time, equations = front + samples + front + 2 * LANES, (MOST_PARTS + 1, MOST_PARTS + 1)
    entries = channels + min(events * MOST_PARTS, _PARTS_AT_ONCE)
    return Parts(
        front,
        np.empty((MOST_PARTS, channels, time), np.float32),
        np.zeros((MOST_PARTS, 2), np.int64),
        np.zeros(MOST_PARTS),
        aligned_zeros((channels, time)),
        aligned_zeros((time,)),
        aligned_zeros((channels, time)),
        np.zeros((MOST_PARTS, channels), bool),
        np.zeros(equations),
        np.zeros(equations),
        aligned_zeros((window + 4 * LANES,)),
        aligned_zeros((8, 8)),
        np.empty((entries, slots, whole_lanes(window + 7)), np.float32),
        np.zeros(channels, bool),
        np.zeros((events, 2, MOST_SEGMENTS), np.int64),
        new_weights(),
        aligned_zeros((NEIGHBOURHOOD, time)),
        aligned_zeros((MOST_SEGMENTS, time, LANES)),
        np.zeros((MOST_SEGMENTS, time)),
        np.zeros((MOST_SEGMENTS, time)),
        aligned_zeros((MOST_SEGMENTS, LANES)),
        np.zeros((MOST_SEGMENTS, 2)),
    )
