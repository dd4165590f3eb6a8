"""What each channel shows in each event, with no fit: this still works where the fit fails.

The segments' signals add up to the core's at every moment, wherever the hits are. So their net
charges give each channel's gain and sign, and the area between the two gives its delay.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psatool.core.arrays import Array
from psatool.core.recording import blocks
from psatool.decomposition.locator import Locator

_LEVEL = 8  # samples
_AT_ONCE = 128  # events, whose copies then stay in the cache
_CLEAR, _STRONG = 6.0, 40.0  # times the noise: a net charge; one that can be measured well


class Symptoms(NamedTuple):
    """By event, and where they have a second axis by channel. Gains are divided out, and the
    segments' pulses have the core's sign."""

    net: Array
    power: Array  # variance in time
    scatter: Array  # the same, before the pulse or after it
    noise: float
    main: Array  # the segment of the largest net charge
    lone: Array  # whether that is strong, and nearly all there is
    ratio: Array  # of that charge to what the core leaves for it; its sign, without a core
    lag: Array  # samples by which the segments follow the core, beyond what is calibrated

    @property
    def floor(self) -> float:
        """The `power` of a channel with no signal."""
        return max(float(np.median(np.median(self.power[:200], axis=0))), self.noise**2)

    @property
    def loud(self) -> Array:
        return self.power > 3 * self.floor


def _windows(traces: Array, locator: Locator) -> Array:
    layout, samples = locator.basis.layout, traces.shape[2]
    length = min(layout.window, samples)
    if samples < length + _LEVEL:
        return traces
    moved = traces - traces[:, :, :1]
    size = np.sqrt(np.einsum("nct,nct,c->nt", moved, moved, locator.detector.gain**2))
    middle = np.argmax(size > 0.5 * size.max(axis=1, keepdims=True), axis=1)
    starts = (middle - layout.lead - layout.rise // 2 - 2).clip(0, samples - length)
    return sliding_window_view(traces, length, axis=2)[np.arange(len(traces)), :, starts]


def _moments(traces: Array) -> tuple[Array, Array]:
    """Mean and variance in time. NumPy's own are slow on such short rows."""
    mean = np.einsum("nct->nc", traces) / traces.shape[2]
    own = traces - mean[:, :, None] if traces.shape[2] <= _LEVEL else traces
    squares = np.einsum("nct,nct->nc", own, own) / traces.shape[2]
    return mean, squares - mean**2 * (own is traces)


def _levels(traces: Array, locator: Locator) -> Array:
    """Of each window: its sum, its `power`, its `net`, and its variance at each end."""
    detector, windows = locator.detector, _windows(traces.astype(np.float32), locator)
    if not detector.zero_baseline:
        windows -= _moments(windows[:, :, : _LEVEL - 2])[0][:, :, None]
    is_segment = np.arange(traces.shape[1]) != locator.basis.layout.core
    windows *= (detector.gain * np.where(is_segment, detector.polarity, 1))[:, None].astype("f4")
    windows[~(np.einsum("nct,nct->n", windows, windows) < 1e30)] = 0
    (mean, power), before = _moments(windows), _moments(windows[:, :, :_LEVEL])[1]
    return np.array([mean * windows.shape[2], power, *_moments(windows[:, :, -_LEVEL:]), before])


def symptoms_of(traces: Array, locator: Locator) -> Symptoms:
    """`traces` have the basis's sample period."""
    detector, response, rows = locator.detector, locator.readout.response, np.arange(len(traces))
    is_segment, core = np.arange(traces.shape[1]) != locator.basis.layout.core, detector.core
    with np.errstate(all="ignore"):
        parts = [_levels(traces[own], locator) for own in blocks(len(traces), _AT_ONCE)]
        area, power, net, after, before = np.concatenate(parts, axis=1)
        noise = max(np.sqrt(np.median(after[:200])), 1e-4 * np.median(np.abs(net).max(axis=1)))

        sizes = np.abs(net) * is_segment
        main = sizes.argmax(axis=1)
        own, clear = (
            net[rows, main],
            sizes > np.maximum(_CLEAR * noise, 0.02 * sizes.max(axis=1)[:, None]),
        )
        others = (net * clear).sum(axis=1) - own * clear[rows, main]
        lone = (np.abs(own) > _STRONG * noise) & ((sizes * clear).sum(axis=1) < 1.1 * np.abs(own))
        ratio, lag = (
            np.sign(own * np.median(own[lone] if lone.any() else 1)),
            np.full(len(rows), np.nan),
        )
        if core >= 0:
            ratio = own / (net[:, core] - others)
            summed, summed_net = area @ is_segment, net @ is_segment
            lag = area[:, core] / net[:, core] - summed / summed_net
            late = response.delay_ns + response.rise_ns - response.differential_ns.sum(axis=0)
            lag -= (late[main] - late[core]) / locator.basis.layout.sample_period_ns
            unseen = detector.transients[:, response.dead].sum(axis=1)
            lag[unseen[main] > 1e-5] = np.nan
    return Symptoms(net, power, np.minimum(before, after), float(noise), main, lone, ratio, lag)
