"""The input and the output of preprocessing: a detector's constants, and each event's pulse."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import CACHE_LINE, Array
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.simd import prefetch

MAX_SEGMENTS = 8  # an event that hits more gets Status.TOO_MANY_SEGMENTS
_PER_LINE = CACHE_LINE // 4  # float32 values in a cache line


class Detector(NamedTuple):
    """What preprocessing needs from the basis and the read-out."""

    core: int  # the core's channel; -1 if there is none
    window: int  # samples in a reference signal
    lead: int  # samples of the window that precede the pulse
    rise: int  # samples that a typical pulse takes
    covered: Array  # (channels,) whether the basis has points in this segment
    onset: Array  # (channels, 3) window start = t10 + this . (t60 - t10, t30 - t10, 1)
    transients: Array  # (segments, channels) mean power of the signal that a hit induces
    gain: Array  # (channels,) factor on the counts; 0 for a dead channel
    weight: Array  # (channels,) a further factor in the search, which equalises the noise
    whitening: Array  # the taps and the offset share of `response.Whitening`
    polarity: float  # of the segments relative to the core, for events that do not show it
    deficit: float  # if the segments lack more than this share of the charge, a dead one has it
    zero_baseline: bool
    noise: float  # in counts; 0 to measure it
    decay: Array  # (channels,) the share by which a pulse falls in one sample
    # An earlier pulse's tail gives a baseline the slope `tail_decay` x (`rest` - its level). Both
    # are (channels + LANES,), and 0 unless the run has shown such tails.
    tail_decay: Array
    rest: Array


class Pulses(NamedTuple):
    """One row per event. Charges and noise are in units of `energy`."""

    status: Array
    energy: Array  # net charge in counts
    noise: Array
    t0: Array  # in samples, relative to the basis's own t0: where the basis's window begins
    second_edge: Array  # whether the trace may hold a second pulse, too small for its status
    n_segments: Array
    segments: Array  # (rows, MAX_SEGMENTS), largest charge first
    charges: Array  # (rows, MAX_SEGMENTS)
    scale: Array  # (rows, 2) from counts to unit charge, with polarity: segments, core
    baseline: Array  # (rows, channels) counts at sample 0; one row of zeros if `zero_baseline`
    slope: Array  # (rows, channels) counts per sample; one row of zeros if `zero_baseline`


def floats(*shape: int) -> Array:
    return np.zeros(shape, np.float32)


def new_pulses(rows: int, channels: int, zero_baseline: bool) -> Pulses:
    return Pulses(
        status=np.zeros(rows, np.uint8),
        energy=floats(rows),
        noise=floats(rows),
        t0=floats(rows),
        second_edge=np.zeros(rows, bool),
        n_segments=np.zeros(rows, np.int32),
        segments=np.zeros((rows, MAX_SEGMENTS), np.int32),
        charges=floats(rows, MAX_SEGMENTS),
        scale=floats(rows, 2),
        baseline=floats(1 if zero_baseline else rows, channels),
        slope=floats(1 if zero_baseline else rows, channels),
    )


@inline
def prefetch_pulses(pulses: Pulses, row: int) -> None:
    prefetch(pulses.noise, row)
    prefetch(pulses.n_segments, row)
    prefetch(pulses.segments, row)
    prefetch(pulses.charges, row)


@inline
def prefetch_levels(pulses: Pulses, row: int) -> None:
    """Prefetch the segments, scales and baselines needed to cut out an event's windows."""
    prefetch(pulses.segments, row)
    prefetch(pulses.scale, row)
    if pulses.baseline.shape[0] > 1:
        for channel in range(0, pulses.baseline.shape[1] + _PER_LINE - 1, _PER_LINE):
            prefetch(pulses.baseline, (row, channel))
            prefetch(pulses.slope, (row, channel))
