"""The tails of earlier pulses, on which a trace rides at high rates.

A preamplifier decays towards its resting level, so a baseline's slope follows from its height:
slope = decay x (rest - level). One trace measures its own slope poorly, but a run gives that line.
It is fitted to the flat parts before and after the pulses, so that either of them may be short.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.electronics.quantiles import quantiles
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES
from psatool.kernels.preprocess.pulses import Detector, Pulses

_FEWEST_EVENTS = 6  # twice the unknowns of a channel
_SHORTEST_BASELINE, _SHORTEST_END = 3, 8  # samples
_HIGH_TAIL = 25.0  # times the noise: a lower tail moves a pulse's height by under a σ
_SIGNIFICANCE = 4.0  # σ, that the slopes' dependence on the level must reach
_DECAY_SPREAD = 0.2  # the relative σ of the channels' decay rates about their mean
_ROUNDS, _OUTLIER_SIGMAS = 3, 3.0  # of reweighting, against flat parts that hold another pulse


class Tails(NamedTuple):
    rest: Array  # (channels,) the level without any tail, in counts
    decay: Array  # (channels,) the share by which a tail falls in one sample

    def slopes(self, levels: Array) -> Array:
        """The slopes, in counts per sample, of baselines at `levels` (events, channels)."""
        return self.decay * (self.rest - levels)

    def removed(self, waveforms: Array, period: float = 1.0) -> Array:
        """Traces with level baselines. Their sample `period` is in units of that of `decay`."""
        slopes = self.slopes(waveforms[:, :, :_SHORTEST_BASELINE].mean(axis=2)) * period
        times = np.arange(waveforms.shape[2], dtype=np.float32)
        return waveforms - slopes.astype(np.float32)[:, :, None] * times


def crystal_baseline(baselines: Array, detector: Detector) -> Array:
    """Return each event's baseline on the core, which carries every earlier pulse's tail. Without
    a working core, return the sum of the segments'. `baselines` is (events, channels)."""
    return baselines[:, detector.core] if detector.core >= 0 else baselines @ (detector.gain != 0)


def before_pulses(pulses: Pulses, detector: Detector) -> tuple[Array, int]:
    """Return the rows of most good events, and the number of samples before all of their pulses."""
    good = np.flatnonzero(pulses.status == 0)
    onsets = pulses.t0[good] + detector.lead
    count = int(np.percentile(onsets, 20)) - 3 if len(good) else 0
    count = min(max(count, _SHORTEST_BASELINE), BASELINE_SAMPLES)
    return good[onsets - 2 >= count], count


def _lines(samples: Array) -> tuple[Array, Array]:
    """Fit a line to each of (events, channels, samples). Returns the means and the slopes."""
    times = np.arange(samples.shape[2]) - (samples.shape[2] - 1) / 2
    terms = np.column_stack([np.full(len(times), 1 / len(times)), times / (times @ times)])
    fitted = samples.astype(np.float32) @ terms.astype(np.float32)
    return fitted[:, :, 0].astype(float), fitted[:, :, 1].astype(float)


def _fit_slopes(terms: Array, slopes: Array, is_flat: Array) -> tuple[Array, Array]:
    """Make each channel's normal equations for slopes = terms @ unknowns, with robust weights.

    `slopes` is (channels, flat parts, events), and `terms` has a further axis of unknowns.
    `is_flat`, (flat parts, events), tells which slopes may be used.
    """
    design, left = terms.reshape(len(terms), -1, terms.shape[-1]), slopes
    for _ in range(_ROUNDS):
        sigma = 1.48 * quantiles(np.abs(left[:, :, :300]))[:, :, None] + 1e-6
        weights = is_flat / ((1 + (left / (sigma * _OUTLIER_SIGMAS)) ** 2) * sigma) ** 2
        weighted = design.swapaxes(1, 2) * weights.reshape(len(terms), 1, -1)
        normal = weighted @ design + 1e-9 * np.eye(terms.shape[-1])
        gradient = weighted @ slopes.reshape(len(terms), -1, 1)
        left = slopes - (design @ np.linalg.solve(normal, gradient)).reshape(slopes.shape)
    return normal, gradient


def measure_tails(
    waveforms: Array, pulses: Pulses, detector: Detector, known: Tails | None
) -> tuple[Tails | None, bool]:
    """Fit the tails of (events, channels, samples), which have been preprocessed into `pulses`.

    Returns None unless higher baselines fall faster, and the `known` tails if these events agree
    with them. Also returns whether the events were enough to tell.
    """
    rows, count = before_pulses(pulses, detector)
    if detector.zero_baseline or not len(rows):
        return known, True
    noise, live = np.median(pulses.noise[rows] * pulses.energy[rows]), detector.gain != 0
    heights = crystal_baseline(pulses.baseline[rows], detector)
    if np.ptp(heights) < _HIGH_TAIL * noise:
        return known if len(rows) < _FEWEST_EVENTS else None, True
    if len(rows) < _FEWEST_EVENTS:
        return known, known is not None

    end = int(np.percentile(pulses.t0[rows], 80)) + detector.window - _SHORTEST_END
    end = min(max(end, 0), waveforms.shape[2] - _SHORTEST_END)
    levels, before = _lines(waveforms[rows, :, :count])
    after = _lines(waveforms[rows, :, end : end + BASELINE_SAMPLES])[1]
    has_settled = pulses.t0[rows] + detector.lead + 1.5 * detector.rise < end
    # After the pulse, its own charge decays too, which is a third unknown of each channel.
    charges = np.zeros_like(levels)
    np.add.at(charges, (np.arange(len(rows))[:, None], pulses.segments[rows]), pulses.charges[rows])
    charges[:, np.arange(len(live)) == detector.core] = 1
    terms, middle = np.zeros((len(live), 2, len(rows), 3)), quantiles(levels.T)
    terms[..., 0], terms[..., 1] = 1, (middle - levels).T[:, None]
    terms[:, 1, :, 2] = charges.T * pulses.energy[rows]
    slopes, is_flat = np.stack([before.T, after.T], axis=1), np.stack([rows >= 0, has_settled])
    normal, gradient = _fit_slopes(terms[live], slopes[live], is_flat)

    covariance = np.linalg.inv(normal)
    precision = 1 / covariance[:, 1, 1]
    decay = float(np.average((covariance @ gradient)[:, 1, 0], weights=precision))
    sigma = float(precision.sum() ** -0.5)
    if not decay > _SIGNIFICANCE * sigma:
        is_level = (decay + 2 * sigma) * np.std(heights) * detector.window < noise
        return None if is_level else known, bool(is_level or known)
    normal[:, 1, 1] += (_DECAY_SPREAD * decay) ** -2
    gradient[:, 1] += decay * (_DECAY_SPREAD * decay) ** -2
    slope, decays, _ = np.linalg.solve(normal, gradient)[:, :, 0].T
    tails = Tails(*np.zeros((2, len(live))))
    tails.decay[live] = decays.clip(min=decay / 10)
    tails.rest[live] = middle[live] + slope / tails.decay[live]
    if known:
        change = np.abs(tails.slopes(levels) - known.slopes(levels))[:, live].mean(axis=0)
        tails = known if change.max() * detector.window < noise else tails
    return tails, True
