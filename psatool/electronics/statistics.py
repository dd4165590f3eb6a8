"""Measure every channel of every event without a fit, which works even where the fit fails.

The segments' signals add up to the core's at every moment, wherever the hits are. Their net charges
therefore give each channel's gain and sign, and the area between the two signals gives its delay.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.electronics.quantiles import quantiles
from psatool.kernels.preprocess.moments import moments_of
from psatool.kernels.preprocess.pulses import Detector

CLEAR_CHARGE = 6.0  # σ of a sample: a net charge that noise never makes
STRONG_CHARGE = 40.0  # σ of a sample: a net charge that is known to about 1%
_SMALLEST_CHARGE = 0.02  # of the largest; less may be crosstalk, or the end of an image charge
_OTHER_CHARGES = 0.1  # of the largest: the most that the other segments of a single hit may hold
_LOUD = 3.0  # times the power of noise, which noise alone does not reach in a window
_CONSTANT = 1e-6  # times the power of noise: a power that only rounding makes
_NOISE_FREE = 1.5e-4  # noise over charge, below which a live channel may be constant
_LEAST_NOISE = 1e-4  # of a typical charge, so that noise-free traces have finite thresholds
_DEAD_SHARE = 1e-5  # power for a unit charge on dead channels, above which the sum rule fails
_NOISE_EVENTS = 200  # enough for a median


@dataclass(frozen=True, eq=False)
class ChannelStatistics:
    """Measurements in counts, with known gains divided out and segments given the core's sign."""

    net: Array  # (events, channels) net charge
    power: Array  # (events, channels) variance in time, over the basis's window
    scatter: Array  # (events, channels) variance at the quieter end of that window
    noise: float  # rms of a sample on a typical channel
    main: Array  # (events,) the segment with the largest net charge
    alone: Array  # (events,) whether that charge is clear, and no other segment is hit
    ratio: Array  # (events,) that charge over what the core leaves for it; without a core, its sign
    lag: Array  # (events,) samples by which the segments follow the core, beyond the known delays

    @cached_property
    def charge(self) -> Array:
        """The net charge of each event's `main` segment, (events,)."""
        return self.net[np.arange(len(self.main)), self.main]

    @cached_property
    def single(self) -> Array:
        """Whether an event has a strong charge in its `main` segment alone, (events,)."""
        return self.alone & (np.abs(self.charge) > STRONG_CHARGE * self.noise)

    @cached_property
    def floors(self) -> Array:
        """The `power` that noise alone gives each channel, (channels,)."""
        power, scatter = (quantiles(x[:_NOISE_EVENTS].T) for x in (self.power, self.scatter))
        noisier = np.maximum(scatter / max(np.median(scatter), self.noise**2 / 2, 1e-30), 1)
        return max(float(np.median(power)), self.noise**2) * noisier

    @property
    def constant(self) -> Array:
        """Whether a trace is constant although the others have noise, (events, channels)."""
        has_noise = self.noise > _NOISE_FREE * np.median(np.abs(self.charge))
        return (self.power < _CONSTANT * self.noise**2) & has_noise

    @cached_property
    def loud(self) -> Array:
        """Whether a channel shows more than noise, (events, channels)."""
        return self.power > _LOUD * self.floors


def channel_statistics(
    traces: Array, layout: Layout, detector: Detector, response: Response
) -> ChannelStatistics:
    """Measure `traces`, (events, channels, samples) at the basis's sample period."""
    is_segment, core = np.arange(traces.shape[1]) != layout.core, detector.core
    factors = detector.gain * np.where(is_segment, detector.polarity, 1)
    area, power, net, after, before = moments_of(traces, detector, factors)
    with np.errstate(all="ignore"):
        typical_charge = np.median(np.abs(net).max(axis=1))
        noise = max(np.sqrt(np.median(after[:_NOISE_EVENTS])), _LEAST_NOISE * typical_charge)

        sizes = np.abs(net) * is_segment
        rows, main, largest = np.arange(len(traces)), sizes.argmax(axis=1), sizes.max(axis=1)
        clear = sizes > np.maximum(CLEAR_CHARGE * noise, _SMALLEST_CHARGE * largest[:, None])
        charge = net[rows, main]
        others = (net * clear).sum(axis=1) - charge * clear[rows, main]
        alone = (sizes * clear).sum(axis=1) < (1 + _OTHER_CHARGES) * largest
        alone &= largest > CLEAR_CHARGE * noise
        ratio = np.sign(charge * np.median(charge[alone] if alone.any() else 1))
        lag = np.full(len(rows), np.nan)
        if core >= 0:
            ratio = charge / (net[:, core] - others)
            lag = area[:, core] / net[:, core] - (area @ is_segment) / (net @ is_segment)
            late_ns = response.delay_ns + response.rise_ns - response.differential_ns.sum(axis=0)
            lag -= (late_ns[main] - late_ns[core]) / layout.sample_period_ns
            lag[detector.transients[:, response.dead].sum(axis=1)[main] > _DEAD_SHARE] = np.nan
    scatter = np.minimum(before, after)
    return ChannelStatistics(net, power, scatter, float(noise), main, alone, ratio, lag)
