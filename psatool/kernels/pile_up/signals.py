"""Prepare an event's whole trace: which samples can be used, and which segments hold charge."""

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.pile_up.state import MOST_SEGMENTS, WholeTraces, new_signals
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.preprocess.traces import Traces, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES

_SPAN = 4  # samples in each of the two means whose difference measures a slope
# A trace is quiet where no channel moves by more than so many σ of a sample, or this share of the
# event's height, between those two means.
_QUIET_SIGMAS, _QUIET_SHARE = 4.5, 0.012
_NEARLY_QUIET = 3.0  # times that limit: a preamplifier's overshoot still settling
_NET_SIGMAS, _NET_SHARE = 4.3, 0.01  # that a hit segment's net charge must exceed
_CLIPPED_RUN = 6  # samples that equal a channel's extreme


def whole_signals(
    traces: Traces, saturated: Array, detector: Detector, start: float, noise: float
) -> WholeTraces:
    """Prepare events, of which those in the mask `saturated` have a clipped channel.

    `start` is the usual time of a pulse, and `noise` the rms of a sample before whitening.
    """
    out = new_signals(len(saturated), detector.gain.size, traces.samples)
    plain = aligned_zeros((detector.gain.size + 2, out.values.shape[2] + 2 * LANES))
    _whole_signals(traces, saturated, detector, round(start), noise, plain, out)
    return out


@helper
def _first_clipped(samples: Array, n: int) -> int:
    """The first of the samples that lie at a channel's extreme; `n` if too few of them do."""
    top = 0
    for t in range(n):
        top = t if abs(samples[t] - samples[0]) > abs(samples[top] - samples[0]) else top
    equal = 0
    for t in range(top, n):
        equal += samples[t] == samples[top]
    return top if top > 0 and equal >= _CLIPPED_RUN else n


@inline
def _mean(samples: Array, first: int, count: int) -> float:
    summed = 0.0
    for t in range(first, first + count):
        summed += samples[t]
    return summed / count


@inline
def _read_channels(
    traces: Traces, row: int, is_saturated: bool, detector: Detector, stop: Array, plain: Array
) -> None:
    """Fill `plain` with the traces less their baselines, and its last row with how fast they move.
    Each channel's first sample is at LANES, and is repeated before that."""
    n, channels = traces.samples, detector.gain.size
    plain[-1] = 0
    for channel in range(channels):
        for t in range(0, n, LANES):
            at = min(t, n - LANES)
            simd.store(plain, (channel, LANES + at), read(traces, row, channel, at))
        stop[channel] = _first_clipped(plain[channel, LANES:], n) if is_saturated else n
        level = 0.0 if detector.zero_baseline else _mean(plain[channel], LANES, _SPAN)
        slope = detector.tail_decay[channel] * (detector.rest[channel] - level)
        for t in range(0, n, LANES):
            baseline = (simd.lane_numbers(LANES) + t) * slope + level
            values = simd.load(plain, (channel, LANES + t), LANES) - baseline
            simd.store(plain, (channel, LANES + t), values * detector.gain[channel])
        simd.store(plain, (channel, 0), simd.fill(plain[channel, LANES], LANES))
        for t in range(0, n, LANES):
            step = simd.fill(0.0, LANES)
            for k in range(_SPAN):
                step += simd.load(plain, (channel, LANES + t + _SPAN + k), LANES)
                step -= simd.load(plain, (channel, LANES + t + k), LANES)
            step = simd.maximum(step, 0.0 - step) * (1 / _SPAN)
            fastest = simd.load(plain, (channels + 1, t), LANES)
            simd.store(plain, (channels + 1, t), simd.maximum(step, fastest))


@helper
def _quiet_place(moving: Array, begin: int, end: int, step: int, quiet: float) -> int:
    """Going from `begin` towards `end`, the first place that is about as quiet as any there."""
    least = np.inf
    for t in range(begin, end, step):
        least = min(least, moving[t])
    if least < _NEARLY_QUIET * quiet:
        for t in range(begin, end, step):
            if moving[t] <= max(quiet, 1.3 * least):
                return t
    return begin


@inline
def _usable_samples(
    plain: Array, n: int, detector: Detector, start: int, noise: float, outside: Array
) -> tuple[int, int]:
    """Leave out a pulse that the trace's start or end cuts off, if a quiet place parts it from the
    event's own. Returns the first sample and the stop, and describes that pulse in `outside`."""
    moving, last, onset, height = plain[-1], n - 2 * _SPAN, start + detector.lead, 0.0
    for channel in range(detector.gain.size):
        height = max(height, abs(plain[channel, LANES + n - 1]))
    quiet, first, stop = max(_QUIET_SIGMAS * noise, _QUIET_SHARE * height), 0, n
    early = _quiet_place(moving, 0, min(onset - 2 * _SPAN - 1, last), 1, quiet)
    late = _quiet_place(moving, last, max(onset + detector.rise - _SPAN, early + LANES), -1, quiet)
    before = after = 0.0
    for channel in range(detector.gain.size):
        trace = plain[channel, LANES:]
        before = max(before, abs(_mean(trace, early + _SPAN, _SPAN) - trace[0]))
        after = max(after, abs(trace[n - 1] - _mean(trace, late, _SPAN)))
    if early > 0:
        first = early + _SPAN // 2
        outside[0], outside[1] = first - detector.rise - detector.lead, before
    if late < last:
        stop = late + _SPAN + _SPAN // 2
        outside[0], outside[1] = stop - detector.lead, after
    return first, stop


@inline
def _hit_segments(
    plain: Array, first: int, stop: int, detector: Detector, noise: float, segments: Array
) -> tuple[int, float]:
    """List the segments with net charge, largest first. Returns their number, and their sign."""
    net, strongest, total = plain[-2], 0.0, 0.0
    for channel in range(detector.gain.size):
        trace = plain[channel, LANES:]
        net[channel] = _mean(trace, stop - 2 * _SPAN, 2 * _SPAN) - _mean(trace, first, _SPAN + 1)
        total = max(total, abs(net[channel]))
        if channel != detector.core and abs(net[channel]) > abs(strongest):
            strongest = net[channel]
    sign, count = np.sign(strongest), 0
    for channel in range(detector.gain.size):
        charge = sign * net[channel]
        if detector.covered[channel] and charge > max(_NET_SIGMAS * noise, _NET_SHARE * total):
            if count == MOST_SEGMENTS:
                return 0, sign
            slot, count = count, count + 1
            while slot > 0 and sign * net[segments[slot - 1]] < charge:
                segments[slot], slot = segments[slot - 1], slot - 1
            segments[slot] = channel
    return count, sign


@kernel
def _whole_signals(
    traces: Traces,
    saturated: Array,
    detector: Detector,
    start: int,
    noise: float,
    plain: Array,
    out: WholeTraces,
) -> None:
    traces, detector, n = by_pointer(traces), by_pointer(detector), traces.samples
    for event in range(saturated.size):
        stops = out.stop[event]
        _read_channels(traces, event, saturated[event], detector, stops, plain)
        first, stop = _usable_samples(plain, n, detector, start, noise, out.outside[event])
        count, sign = _hit_segments(plain, first, stop, detector, noise, out.segments[event])
        out.last[event], clipped, taps = stop, 0, detector.whitening
        for channel in range(detector.gain.size):
            clipped += stops[channel] < n
            stops[channel] = min(stops[channel], stop) if detector.gain[channel] else 0
            scale = np.sign(plain[-2, channel]) if channel == detector.core else sign
            for t in range(0, n, LANES):
                white = simd.fill(0.0, LANES)
                for lag in range(3):
                    white += simd.load(plain, (channel, LANES + t - lag), LANES) * taps[lag]
                white = simd.if_less(simd.lane_numbers(LANES), n - t, white, 0.0)
                simd.store(
                    out.values, (event, channel, t), white * (scale * detector.weight[channel])
                )
        # With two channels clipped, nothing says how the charge is shared.
        out.first[event], out.n_segments[event] = first, count if clipped == saturated[event] else 0
