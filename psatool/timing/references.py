"""Reference pulses as the fit sees them: scaled, binned, and cut to a window round their edge."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.filters import accurate_derivatives
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.kernels.preprocess.traces import as_float32
from psatool.kernels.timing.interpolate import at_least_a_vector
from psatool.timing import edges
from psatool.timing.noise import Noise

# What is known of the events' baselines. Each is the number of their parameters that must be
# fitted.
ZERO, LEVEL, SLOPING = range(3)
_MARGIN = 16  # bins beyond the window from which its slopes are made
_SOME_CLEAR = 0.15  # of the references; so many do not stand clear of their noise by chance
_SMOOTHINGS = (0.0, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6)  # the σ of a Gaussian, in bins
_NOISE_IN_SLOPE = 0.12  # the share of the smoothed slope's power that may be noise


def baseline_shapes(baseline: int, length: int) -> Array:
    """The shapes, as rows, that a `baseline` of ZERO, LEVEL or SLOPING may add to so many bins."""
    return np.linspace(-1, 1, length) ** np.arange(baseline)[:, None]


def transformed(traces: Array, matrix: Array) -> Array:
    """Multiply (..., samples) by a square `matrix`. For white noise that is often the identity."""
    if np.count_nonzero(matrix) == len(matrix) and (matrix.diagonal() == 1).all():
        return traces
    return (traces.reshape(-1, len(matrix)) @ matrix.astype(np.float32)).reshape(traces.shape)


class Window(NamedTuple):
    """The part of a pulse that is compared, in bins of `binning` samples."""

    binning: int
    edge: edges.CommonEdge
    before: int  # from the window's start to the edge's steepest point
    length: int
    stride: int  # the bins that the search for the pulse averages

    def is_like(self, other: "Window") -> bool:
        """Whether the other window has about this one's time scale and start."""
        mine, others = ((each.edge.width + 1, each.edge.before + 4) for each in (self, other))
        ratios = np.divide(mine, others) * self.binning / other.binning
        return bool((np.abs(np.log(ratios)) < 0.4).all())


def scaled(references: Array, at_zero: bool) -> tuple[Array, Array]:
    """Scale (rows, channels, samples) to a range of 1. Returns them, and the ranges that they had.

    A pulse that is flat or not finite gets the range NaN, and is replaced by a step.
    """
    pulses = as_float32(at_least_a_vector(references))
    with np.errstate(all="ignore"):
        ranges = extremes_of(pulses).height.max(axis=1)
        is_usable = np.isfinite(ranges) & (ranges > 0)
        pulses = (pulses - pulses[:, :, :1] * (not at_zero)) / ranges[:, None, None]
    pulses[~is_usable] = np.arange(pulses.shape[2]) >= pulses.shape[2] // 2
    return pulses, np.where(is_usable, ranges, np.nan)


def window_for(references: Array, event_samples: int, is_fine: bool = False) -> Window:
    """Choose one window for all `references`, (rows, channels, samples).

    If it `is_fine`, its bins are half as wide as usual.
    """
    probes, ranges = scaled(edges.probes_of(references), False)
    probes = probes[np.isfinite(ranges)] if np.isfinite(ranges).any() else probes
    is_clear = edges.stand_clear(probes)  # the others may be only noise
    probes = probes[is_clear] if is_clear.mean() > _SOME_CLEAR else probes
    scale = edges.time_scale(probes)
    binning = edges.binning_for(scale / (1 + is_fine), min(event_samples, probes.shape[2]))
    probes = edges.binned(probes, binning)
    edge, bins = edges.common_edge(probes, max(round(scale / binning), 1)), probes.shape[2]
    if bins <= edges.SHORT_TRACE:
        return Window(binning, edge, bins, bins, 1)
    margin = 3 * edge.width + 12
    before = min(edge.before + margin, edges.LONGEST_WINDOW // 2)
    length = min(before + edge.after + margin, edges.LONGEST_WINDOW, bins)
    return Window(binning, edge, before, length, edges.binning_for(2 * edge.width, bins))


@lru_cache(maxsize=16)
def _smoothed_derivative(length: int, sigma: float) -> Array:
    """The matrix that gives a window's slopes from it and its margins, after a Gaussian filter."""
    times = np.arange(length + 2 * _MARGIN)
    kernel = np.exp(-0.5 * ((times[:, None] - times) / (sigma or 0.01)) ** 2)
    kernel[kernel < 1e-9] = 0  # tiny numbers would slow every product with them
    kernel /= kernel.sum(axis=1, keepdims=True)
    return accurate_derivatives(len(times))[0, _MARGIN:-_MARGIN] @ kernel


def _remove_tones(pulse: Array, stop: int, noise: Noise, at_zero: bool) -> bool:
    """Take out of a `pulse`, (channels, bins), its baseline up to `stop` and the noise that this
    predicts, if there is any to speak of. Returns whether there was.

    A tone that has helped to trigger the events survives in their mean, where it is no signal.
    """
    if not len(noise.predictor) or stop < len(noise.predictor):
        return False
    baselines = pulse[:, :stop] - pulse[:, :stop].mean(axis=1, keepdims=True) * (not at_zero)
    channels = np.flatnonzero(baselines.std(axis=1) > edges.ONSET / 2)
    for channel in channels:
        pulse[channel] -= noise.continued(baselines[channel], pulse.shape[1])
    return bool(len(channels))


class References:
    """Reference pulses, (rows, channels, samples), in their `window`. Times are in its bins.

    `noise` is the events'; a measured reference is taken to have noise of the same spectrum.
    `baseline` is ZERO, LEVEL or SLOPING. `is_shared` says that there is one pulse for all events.
    """

    def __init__(
        self, given: Array, window: Window, noise: Noise, baseline: int, is_shared: bool
    ) -> None:
        self.window, self.baseline, at_zero = window, baseline, baseline == ZERO
        pulses, self.ranges = scaled(given, at_zero)
        self.pulses = pulses = np.ascontiguousarray(edges.binned(pulses, window.binning))
        width = window.edge.width
        self.peaks = edges.first_peaks(edges.edge_sizes(pulses, width), width)
        widest = extremes_of(pulses).height.argmax(axis=1)
        self.noise = noise.level_in(pulses[np.arange(len(pulses)), widest])  # its variance
        if baseline == SLOPING and is_shared and self.peaks[0] >= 16:
            # The filters are blind to a slope, which would only hide where the pulse starts.
            times, early = np.arange(pulses.shape[2]), int(self.peaks[0]) // 2
            pulses[0] -= np.outer(np.polyfit(times[:early], pulses[0, :, :early].T, 1)[0], times)
        onsets = edges.onsets(pulses, self.peaks, width, np.sqrt(self.noise))
        if is_shared and _remove_tones(pulses[0], int(onsets[0]) - width - 1, noise, at_zero):
            onsets = edges.onsets(pulses, self.peaks, width).clip(min=onsets - width)
        self.starts = np.clip(self.peaks - window.before, 0, pulses.shape[2] - window.length)
        self.onsets = (onsets - self.starts).clip(min=0)  # in the window
        self.wide = edges.cut(pulses, self.starts - _MARGIN, window.length + 2 * _MARGIN)
        self.windows = np.ascontiguousarray(self.wide[:, :, _MARGIN:-_MARGIN])
        self._correlation = noise.correlation(window.length + 2 * _MARGIN)

    def correlation(self, length: int) -> Array:
        """The correlation matrix of the noise in so many bins, up to a little over the window's."""
        return self._correlation[:length, :length]

    @property
    def is_mostly_noise(self) -> bool:
        """Whether the first reference's window holds more of its own noise than of a pulse."""
        return bool(self.windows[0].var(axis=1).mean() < 2 * self.noise[0])

    def derivatives(self, operator: Array) -> Array:
        """Apply a matrix on the `wide` windows' samples, and return the windows' part."""
        inner = operator[_MARGIN:-_MARGIN].T.astype(np.float32)
        return (self.wide.reshape(-1, len(inner)) @ inner).reshape(self.windows.shape)

    @cached_property
    def slopes(self) -> Array:
        """The windows' time derivatives. A noisy reference's is smoothed until it is mostly not
        noise, and is zero on a channel that holds nothing else."""
        length = self.window.length
        weights = np.linalg.inv(self.correlation(length))
        slopes, rows = np.zeros_like(self.windows), np.arange(len(self.windows))
        for sigma in _SMOOTHINGS:
            operator = _smoothed_derivative(length, sigma)
            of_noise = (
                np.vdot(operator @ self._correlation @ operator.T, weights) * self.noise[rows]
            )
            found = self.wide[rows].reshape(-1, self.wide.shape[2]) @ operator.T.astype(np.float32)
            power = np.einsum("nt,nt->n", transformed(found, weights), found)
            share = of_noise[:, None] / power.reshape(len(rows), -1).clip(min=1e-30)
            is_smooth = share.min(axis=1) < _NOISE_IN_SLOPE
            has_signal = share <= np.maximum(share.min(axis=1, keepdims=True), 0.3)
            slopes[rows] = found.reshape(len(rows), -1, length) * has_signal[:, :, None]
            rows = rows[~is_smooth]
            if not len(rows) or sigma >= self.window.edge.width:
                break
        return slopes
