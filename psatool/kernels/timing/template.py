"""Analyse a reference pulse of any shape: its time scale, its edge, and the window to fit.

On a long trace, a measured reference's noise would swamp the squared slope p.p, so only a window
round the edge is fitted.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, kernel

SHORT_TRACE = 128  # samples; up to here the window is the whole trace

_SEEN_HEIGHT = 0.45  # of the pulse's range; the narrowest edge filter to reach it sets the scale
_FAINTEST_SIGNAL = 0.003  # of the range; a channel with a smaller edge adds only noise to the fit
_NEAR_EDGE, _FAR_EDGE = 0.15, 0.7  # shares of the main edge that extend the window: `_edge_end`
_NOISE_IN_SLOPE = 0.02  # the share of the smoothed slope's power that may be noise

# The entries of `Template.params`. In samples: the edge filter's width, the edge's peak, the
# window's start and stop, the slope filter's width. Then the number of channels with a signal, and
# whether baseline offsets are fitted.
WIDTH, PEAK, START, STOP, SMOOTHING, N_ACTIVE, FREE_OFFSETS = range(7)


class Template(NamedTuple):
    terms: Array  # (4, channels, samples): s0, scaled to a range of 1, and p, q, r
    edges: Array  # (channels, samples) `edge_filter` of s0
    active: Array  # the channels that hold a signal, strongest first
    strength: Array  # (channels,) the largest magnitude of `edges`
    params: Array
    noise: Array  # (1,) rms of s0's noise
    sums: Array  # scratch for `edge_filter`


def new_template(channels: int, samples: int, longest_trace: int) -> Template:
    return Template(
        np.zeros((4, channels, samples), np.float32),
        np.zeros((channels, samples), np.float32),
        np.zeros(channels, np.int64),
        np.zeros(channels),
        np.zeros(7, np.int64),
        np.zeros(1),
        np.zeros(longest_trace + 1),
    )


@helper
def normalise(raw: Array, zero_baseline: bool, out: Array) -> tuple[float, int]:
    """Scale (channels, samples) to a range of 1. Returns the factor and the widest channel.

    The factor is NaN if a sample is not finite, and infinite if every channel is constant.
    """
    widest, extent, nan_probe = 0, np.float32(0.0), np.float32(0.0)
    for channel in range(raw.shape[0]):
        trace = raw[channel]
        low = high = trace[0]
        for t in range(trace.size):
            low, high = min(low, trace[t]), max(high, trace[t])
            nan_probe += trace[t] * np.float32(0.0)
        if high - low > extent:
            widest, extent = channel, high - low
    factor = np.float32(1.0) / extent + nan_probe
    for channel in range(raw.shape[0]):
        origin = np.float32(0.0) if zero_baseline else raw[channel, 0]
        for t in range(raw.shape[1]):
            out[channel, t] = (raw[channel, t] - origin) * factor
    return float(factor), widest


@helper
def edge_filter(trace: Array, width: int, sums: Array, out: Array) -> float:
    """Set out[t] to the mean of `width` samples after t minus that before. Returns max |out|."""
    n = trace.size
    for t in range(n):
        sums[t + 1] = sums[t] + trace[t]
    largest = 0.0
    for t in range(n):
        low, high = max(t - width, 0), min(t + width + 1, n)
        after = sums[high] - sums[t + 1] + (t + width + 1 - high) * trace[n - 1]
        before = sums[t] - sums[low] + (low - t + width) * trace[0]
        out[t] = (after - before) / width
        largest = max(largest, abs(out[t]))
    return largest


@helper
def noise_rms(traces: Array, channels: Array, start: int, stop: int) -> float:
    """The rms of white noise, from the second differences too small to belong to the pulse."""
    limit, variance = np.float32(np.inf), 0.0
    for _ in range(8):
        summed = count = np.float32(0.0)
        for channel in channels:
            trace = traces[channel, start:stop]
            for t in range(trace.size - 2):
                square = (trace[t] - np.float32(2.0) * trace[t + 1] + trace[t + 2]) ** 2
                summed += square if square <= limit else np.float32(0.0)
                count += np.float32(square <= limit)
        previous, variance = variance, float(summed) / max(float(count), 1.0)
        if abs(variance - previous) <= 0.02 * variance:
            break
        limit = np.float32(12.0 * variance)
    return np.sqrt(variance / 6)


@helper
def _differentiate(terms: Array, channel: int, start: int, stop: int) -> None:
    s0, last = terms[0, channel], terms.shape[2] - 1
    for t in range(start, stop):
        odd1 = s0[min(t + 1, last)] - s0[max(t - 1, 0)]
        odd3 = s0[min(t + 3, last)] - s0[max(t - 3, 0)]
        terms[1, channel, t] = odd1 / 2
        terms[2, channel, t] = (s0[min(t + 2, last)] - 2 * s0[t] + s0[max(t - 2, 0)]) / 4
        terms[3, channel, t] = (odd3 - 3 * odd1) / 8


@helper
def _time_scale(trace: Array, sums: Array, scratch: Array) -> int:
    """The width, in samples, of the narrowest edge filter that sees much of the pulse's height."""
    width = 1
    while 2 * width <= trace.size // 8 and edge_filter(trace, width, sums, scratch) < _SEEN_HEIGHT:
        width *= 2
    return width


@helper
def _choose_channels(template: Template, widest: int) -> int:
    template.active[0] = widest
    noise = noise_rms(template.terms[0], template.active[:1], 0, template.terms.shape[2])
    width = template.params[WIDTH]
    count = 0
    for channel in range(template.active.size):
        size = edge_filter(
            template.terms[0, channel], width, template.sums, template.edges[channel]
        )
        template.strength[channel] = size
        if channel == widest or size > max(_FAINTEST_SIGNAL, 8 * noise / np.sqrt(width)):
            slot = count
            while slot > 0 and template.strength[template.active[slot - 1]] < size:
                template.active[slot] = template.active[slot - 1]
                slot -= 1
            template.active[slot] = channel
            count += 1
    template.noise[0] = noise
    return count


@helper
def _edge_size(template: Template, t: int) -> float:
    size = 0.0
    for channel in template.active[: template.params[N_ACTIVE]]:
        size += template.edges[channel, t] ** 2
    return np.sqrt(size)


@helper
def _edge_end(template: Template, direction: int) -> int:
    """The edge's last sample in `direction` (±1), bridging the gaps of a bipolar pulse.

    An edge of similar size, such as the far side of a flat top, counts however distant it is.
    """
    params = template.params
    t = end = params[PEAK]
    peak = _edge_size(template, t)
    clear = 8 * template.noise[0] * np.sqrt(2 * params[N_ACTIVE] / params[WIDTH])
    while 0 <= t < template.edges.shape[1]:
        near = abs(t - end) <= 2 * params[WIDTH]
        if _edge_size(template, t) >= (_NEAR_EDGE * peak if near else max(_FAR_EDGE * peak, clear)):
            end = t
        t += direction
    return end


@helper
def _choose_smoothing(template: Template) -> int:
    """The width, in samples, of the narrowest slope filter whose output is mostly not noise."""
    params = template.params
    s0 = template.terms[0, template.active[0], params[START] : params[STOP]]
    slope = template.terms[1, template.active[0], params[START] : params[STOP]]
    for width in range(1, params[WIDTH]):
        edge_filter(s0, width, template.sums, slope)
        power = 0.0
        for value in slope:
            power += value**2
        if s0.size * 2 * template.noise[0] ** 2 / width < _NOISE_IN_SLOPE * power:
            return width
    return params[WIDTH]


@helper
def _starts_at_zero(raw: Array) -> bool:
    largest = 0.0
    for channel in range(raw.shape[0]):
        for t in range(4):
            largest = max(largest, abs(raw[channel, t]))
    return largest == 0


@helper
def prepare_template(
    raw: Array, events_at_zero: bool, reference_at_zero: bool, template: Template
) -> float:
    """Fill `template` from (channels, samples). Returns the factor of `normalise`.

    Unless both baselines are known to be zero, each channel's offset will be fitted.
    """
    params, n = template.params, raw.shape[1]
    zero_baseline = events_at_zero and (reference_at_zero or _starts_at_zero(raw))
    params[FREE_OFFSETS] = not zero_baseline
    factor, widest = normalise(raw, zero_baseline, template.terms[0])
    if not np.isfinite(factor):
        return factor
    params[WIDTH] = _time_scale(template.terms[0, widest], template.sums, template.edges[widest])
    params[N_ACTIVE] = _choose_channels(template, widest)
    largest = 0.0
    for t in range(n):
        size = _edge_size(template, t)
        if size > largest:
            params[PEAK], largest = t, size
    params[START], params[STOP] = 0, n
    if n > SHORT_TRACE:
        margin = 3 * params[WIDTH] + 8
        params[START] = max(_edge_end(template, -1) - margin, 0)
        params[STOP] = min(_edge_end(template, 1) + margin + 1, n)
    params[SMOOTHING] = _choose_smoothing(template)
    for channel in template.active[: params[N_ACTIVE]]:
        _differentiate(template.terms, channel, params[START], params[STOP])
    return factor


def describe_pulses(pulses: Array) -> Array:
    """The `Template.params` of each of float32 `pulses` (rows, channels, samples)."""
    out = np.zeros((len(pulses), FREE_OFFSETS + 1), np.int64)
    template = new_template(pulses.shape[1], pulses.shape[2], pulses.shape[2])
    _describe_pulses(np.ascontiguousarray(pulses), template, out)
    return out


@kernel
def _describe_pulses(pulses: Array, template: Template, out: Array) -> None:
    for row in range(pulses.shape[0]):
        prepare_template(pulses[row], False, False, template)
        for k in range(out.shape[1]):
            out[row, k] = template.params[k]
