"""Find the pulse in a trace with a matched filter, and look for a second one in what it leaves."""

from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.timing.samples import average, continue_level
from psatool.kernels.timing.state import FoundPulse, Scratch, Timer

EVENT, REFERENCE = range(2)  # the rows of `Scratch.responses`
_CANDIDATE = 0.7  # of the highest sample; a lower one cannot belong to the highest peak
# A peak beyond the filter's reach must be so much higher than an earlier one to replace it. The
# two edges of a flat top are equally high, and the pulse starts at the first.
_LATER_PEAK = 1.25
_END_SHARE = 32  # one part in so many at each end is not searched, since digitisers glitch there
_NOISE_PEAK = 7.5  # times the median size of Gaussian noise, which is 5 σ
SIGNIFICANCE = 6.0  # σ that an amplitude must exceed; below it there is only noise
_PILE_UP_SIGMAS, _RIVAL = 9.0, 0.8  # a second pulse exceeds so many σ, or this share of the first
# A second pulse must also exceed this share of the first, plus a share of the first's own response
# on each side, which changes with the pulse's shape and between samples.
_SMALLEST_SECOND, _OWN_RESPONSE = 0.03, 0.15


@inline
def correlate(traces: Array, start: int, filters: Array, index: Any, taps: int) -> Vector:
    """Σ filters[index][c, k] traces[c, start + k + lag], for LANES consecutive lags from 0 on.

    `taps` is rounded up to a multiple of 4.
    """
    a = b = c = d = simd.fill(0.0, LANES)
    for ch in range(traces.shape[0]):
        for k in range(0, taps, 4):
            at = start + k
            a += simd.load(traces, (ch, at), LANES) * simd.item(filters, (*index, ch, k))
            b += simd.load(traces, (ch, at + 1), LANES) * simd.item(filters, (*index, ch, k + 1))
            c += simd.load(traces, (ch, at + 2), LANES) * simd.item(filters, (*index, ch, k + 2))
            d += simd.load(traces, (ch, at + 3), LANES) * simd.item(filters, (*index, ch, k + 3))
    return (a + b) + (c + d)


@helper
def find_pulse(
    timer: Timer, which: int, bins: int, reference: int, least_at_ends: float
) -> tuple[float, float]:
    """Filter the EVENT or the REFERENCE, of so many `bins`, into `Scratch.responses`. Returns the
    time of the highest peak, in strides, and its signed height.

    Where the filter reaches beyond the trace it may no longer cancel a tone, so an output below
    `least_at_ends` counts for nothing there.
    """
    work, search, stride = timer.work, timer.templates.search, timer.settings.stride
    traces = work.event if which == EVENT else work.reference
    taps, pad, response = search.shape[2], work.pad, work.responses
    if stride > 1:
        average(traces, work.strided, pad, bins, stride, 1.0)
        traces = work.strided
    length = bins // stride
    continue_level(traces, pad, length, taps // 2 + 2 * LANES)
    highest = simd.fill(0.0, LANES)
    simd.store(response, (which, pad - LANES), highest)
    for t in range(0, length + 1, LANES):
        values = correlate(traces, pad + t - taps // 2, search, (reference,), taps)
        if t < taps // 2 or t + LANES > length - taps // 2:
            inside = values * lanes_between(taps // 2 - t, length - taps // 2 + 1 - t)
            values = simd.if_less(simd.absolute(values), least_at_ends, inside, values)
            values *= lanes_between(0, length - t)
        simd.store(response, (which, pad + t), values)
        highest = simd.maximum(simd.absolute(values), highest)
    threshold = np.float32(-_CANDIDATE) * simd.greatest(highest)
    time = height = np.float32(0)
    for t in range(0, length if threshold < 0 else 0, LANES):
        here = simd.absolute(simd.load(response, (which, pad + t), LANES))
        lanes = simd.at_most(0.0 - here, threshold)
        if not lanes:
            continue
        neighbour = simd.maximum(
            simd.absolute(simd.load(response, (which, pad + t - 1), LANES)),
            simd.absolute(simd.load(response, (which, pad + t + 1), LANES)),
        )
        lanes &= simd.at_most(neighbour - here, 0.0)
        while lanes:
            at = t + simd.first_lane(lanes)
            lanes &= lanes - 1
            before = simd.item(response, (which, pad + at - 1))
            peak = simd.item(response, (which, pad + at))
            after = simd.item(response, (which, pad + at + 1))
            curvature = peak + peak - before - after
            offset = (after - before) / (curvature + curvature) if curvature else np.float32(0)
            peak += offset * (after - before) / np.float32(4)
            if abs(peak) > abs(height) * (_LATER_PEAK if 2 * (at - time) > taps else 1.0):
                time, height = np.float32(at) + offset, peak
    return float(time), float(height)


@helper
def is_one_of_many(work: Scratch, height: float, filled: int) -> bool:
    """Whether the event's peak of this `height` is like the others, as is the highest peak of
    noise. That shows only in a trace of over twice the strides that pulses may have `filled`."""
    above, level = simd.fill(0.0, LANES), np.float32(abs(height) / _NOISE_PEAK)
    for t in range(work.pad, work.pad + work.strides, LANES):
        sizes = simd.absolute(simd.load(work.responses, (EVENT, t), LANES))
        above += simd.if_less(level, sizes, 1.0, 0.0)
    return work.strides > 2 * filled and simd.total(above) > work.strides / 2


@inline
def has_second_pulse(
    timer: Timer, pulse: FoundPulse, noise: float, ripples: Array, row: int
) -> bool:
    """Whether the search filter shows another pulse of the same sign as `pulse`.

    The reference's response is subtracted, and what is left goes to ripples[row], over the pulse's
    height. It is compared with the variance of the filter's `noise`, and with what the run's pulses
    usually leave at that distance from their peak.
    """
    work, limits, taps = timer.work, timer.limits, timer.templates.search.shape[2]
    lag = pulse.time - work.peak[0]
    whole = int(np.floor(lag + 0.5))
    x, scale = np.float32(whole - lag), np.float32(1 / pulse.height)
    pad, response, centre = work.pad, work.responses, work.strides - int(pulse.time + 0.5)
    # A peak that rivals the pulse needs only to be significant, since either may be the event's.
    relative = noise / pulse.height**2
    of_rival = max(SIGNIFICANCE**2 * relative, _RIVAL**2)
    of_noise = np.float32(min(_PILE_UP_SIGMAS**2 * relative, of_rival))
    factor = np.float32(_PILE_UP_SIGMAS**2 * limits.variation[pulse.kind])
    first = max(taps // 2, work.strides // _END_SHARE)
    stop = work.strides - first + 1
    worst = simd.fill(0.0, LANES)
    for t in range(first, stop, LANES):
        at = min(max(pad + t - whole, 1), response.shape[1] - LANES - 1)
        before = simd.load(response, (REFERENCE, at - 1), LANES)
        here = simd.load(response, (REFERENCE, at), LANES)
        after = simd.load(response, (REFERENCE, at + 1), LANES)
        model = here * (1 - x * x) + before * (x * (x - 1) / 2) + after * (x * (x + 1) / 2)
        output = simd.load(response, (EVENT, pad + t), LANES) * scale
        left = output - model
        if t + LANES > stop:
            left = simd.if_less(simd.lane_numbers(LANES), stop - t, left, np.nan)
        simd.store(ripples, (row, centre + t), left)
        left += simd.minimum(model, 0.0)  # a fall that is missing is no second pulse
        # Nor is a change of shape that makes no peak of its own.
        earlier = simd.load(response, (EVENT, pad + t - 1), LANES) * scale
        later = simd.load(response, (EVENT, pad + t + 1), LANES) * scale
        left = simd.if_less(output, simd.maximum(earlier, later), 0.0, left)
        smallest = simd.maximum(before + after, 0.0) * _OWN_RESPONSE + _SMALLEST_SECOND
        usual = simd.minimum(simd.load(limits.ripple, centre + t, LANES) * factor, _RIVAL**2)
        limit = simd.maximum(usual + of_noise, smallest * smallest)
        worst = simd.maximum(left * simd.absolute(left) - limit, worst)
    return simd.greatest(worst) > 0
