"""The tails of earlier pulses, on which a trace rides at high rates.

A preamplifier decays towards its resting level, so a baseline's slope follows from its height:
slope = decay x (rest - level). One trace measures its own slope poorly, but a run gives that line.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.preprocess.traces import as_traces

_FEWEST_EVENTS, _FEWEST_SAMPLES = 20, 5
_HIGH_TAIL = 25.0  # times the noise: a lower tail moves a pulse's height by under a σ
_SIGNIFICANCE = 6.0  # σ, that the slopes' dependence on the level must reach
_ROUNDS, _OUTLIER_SIGMAS = 4, 3.0  # of reweighting, against baselines that hold a pulse's edge


class Tails(NamedTuple):
    rest: Array  # (channels,) the level without any tail, in counts
    decay: Array  # (channels,) the share by which a tail falls in one sample

    def slopes(self, levels: Array) -> Array:
        """The slopes, in counts per sample, of baselines at `levels` (events, channels)."""
        return self.decay * (self.rest - levels)

    def removed(self, waveforms: Array, period: float) -> Array:
        """Traces with level baselines. Their sample `period` is in units of that of `decay`."""
        slopes = self.slopes(waveforms[:, :, :_FEWEST_SAMPLES].mean(axis=2)) * period
        return waveforms - slopes.astype("f4")[:, :, None] * np.arange(
            waveforms.shape[2], dtype="f4"
        )


def crystal_baseline(baselines: Array, detector: Detector) -> Array:
    """Return each event's baseline on the core, which carries every earlier pulse's tail. Without
    a working core, return the sum of the segments'. `baselines` is (events, channels)."""
    return baselines[:, detector.core] if detector.core >= 0 else baselines @ (detector.gain != 0)


def _line(levels: Array, slopes: Array) -> tuple[Array, float, float]:
    """Fit one decay to some channels (events, channels). Returns each one's mean level and mean
    slope, the decay, and its σ."""
    left, decay = slopes - np.median(slopes, axis=0), 0.0
    for _ in range(_ROUNDS):
        sigma = 1.48 * np.median(np.abs(left)) + 1e-9
        weights = (1 + (left / (sigma * _OUTLIER_SIGMAS)) ** 2) ** -2
        means = np.array([(weights * x).sum(axis=0) for x in (levels, slopes)]) / weights.sum(0)
        spread = np.sum(weights * (levels - means[0]) ** 2) + 1e-30
        decay = -np.sum(weights * (levels - means[0]) * (slopes - means[1])) / spread
        left = slopes - means[1] + decay * (levels - means[0])
    return means, float(decay), float(sigma / np.sqrt(spread))


def measure_tails(waveforms: Array, detector: Detector, known: Tails | None) -> Tails | None:
    """Fit the tails of (events, channels, samples). Returns None unless higher baselines fall
    faster, and the `known` tails if these events agree with them or are too few."""
    pulses = preprocess(as_traces(waveforms), detector)
    good = np.flatnonzero(pulses.status == Status.GOOD)
    if len(good) < _FEWEST_EVENTS:
        return known
    noise = np.median(pulses.noise[good] * pulses.energy[good])
    low, high = np.percentile(crystal_baseline(pulses.baseline[good], detector), [2, 98])
    count = min(int(np.percentile(pulses.t0[good], 20)) + detector.lead - 3, BASELINE_SAMPLES)
    if high - low < _HIGH_TAIL * noise or count < _FEWEST_SAMPLES:
        return None
    good = good[pulses.t0[good] + detector.lead - 2 >= count]
    before, times = (
        waveforms[good, :, :count].astype(np.float32),
        np.arange(count) - (count - 1) / 2,
    )
    levels, slopes = before.mean(axis=2, dtype=float), before @ times / (times @ times)
    live, is_core = detector.gain != 0, np.arange(len(detector.gain)) == detector.core
    rest, decays = np.zeros((2, len(live)))
    _, decay, sigma = _line(levels[:, live], slopes[:, live])
    if not decay > _SIGNIFICANCE * sigma:
        return None
    for channels in filter(np.any, (live & is_core, live & ~is_core)):
        (level, slope), own, sigma = _line(levels[:, channels], slopes[:, channels])
        decays[channels] = (
            own if abs(own - decay) > _SIGNIFICANCE / 2 * sigma and own > 0 else decay
        )
        rest[channels] = level + slope / decays[channels]
    tails = Tails(rest, decays)
    change = known and np.abs(tails.slopes(levels) - known.slopes(levels)).mean(axis=0).max()
    return known if change is not None and change * detector.window < noise else tails
