"""The means and variances in time of every channel around its event's pulse, for the fault monitor.

They need no hit segments and no t0, so they can be measured where preprocessing fails.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.preprocess.traces import Traces, as_traces, lanes_between, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import LANES, Vector, single

_END = LANES // 2  # samples that are averaged at each end of a window
_BASELINE = 6  # samples at the start of a window that give its baseline
_LARGEST_POWER = 1e30  # counts²; an event beyond it would overflow float32


class Moments(NamedTuple):
    """Arrays (events, channels) of the windows, without baselines or the tails of earlier pulses.
    They are 0 for an event whose window is not finite."""

    area: Array  # the sum of the samples
    power: Array  # their variance
    net: Array  # the mean at the end
    after: Array  # the variance at the end
    before: Array  # the variance at the start


def moments_of(waveforms: Array, detector: Detector, factors: Array) -> Moments:
    """Measure (events, channels, samples), with each channel multiplied by one of `factors`."""
    events, channels, samples = waveforms.shape
    assert min(samples, detector.window) >= LANES
    out = np.zeros((events, len(Moments._fields), channels), np.float32)
    scratch = aligned_zeros((samples,))
    _moments(as_traces(waveforms), detector, factors.astype(np.float32), scratch, out)
    return Moments(*np.ascontiguousarray(out.swapaxes(0, 1)))


@helper
def _half_height(traces: Traces, row: int, detector: Detector, squares: Array) -> int:
    """Return the first sample at which the norm of all channels has made half of its largest
    change, or 0 if there is none. `squares` is scratch, (samples,)."""
    largest = nan_probe = simd.fill(0.0, LANES)
    for first in range(0, traces.samples, LANES):
        t, sums = min(first, traces.samples - LANES), simd.fill(0.0, LANES)
        for channel in range(traces.data.shape[1]):
            moved = read(traces, row, channel, t) - simd.lane(read(traces, row, channel, 0), 0)
            moved *= item(detector.gain, channel)
            sums += moved * moved
        simd.store(squares, t, sums)
        largest = simd.maximum(sums, largest)
        nan_probe += sums * 0.0
    limit = simd.greatest(largest) / 4 + simd.total(nan_probe)
    for t in range(traces.samples):
        if item(squares, t) > limit:
            return t
    return 0


@inline
def _mean_and_variance(values: Vector) -> tuple[float, float]:
    mean = simd.total(values) * single(1 / _END)
    return mean, simd.total((values - mean) * (values - mean)) * single(1 / _END)


@helper
def _measure(
    traces: Traces,
    row: int,
    detector: Detector,
    factors: Array,
    window: tuple[int, int],
    out: Array,
) -> float:
    """Write one event's `Moments` to `out`, (fields, channels). `window` is its first sample and
    its length. Returns the sum of all squares."""
    (start, length), all_squares = window, single(0)
    last, times = length - LANES, simd.lane_numbers(LANES) - (_BASELINE - 1) / 2
    for channel in range(len(factors)):
        head, level, slope = read(traces, row, channel, start), single(0), single(0)
        if not detector.zero_baseline:
            first_value = simd.lane(head, 0)
            rise = simd.total((head - first_value) * lanes_between(0, _BASELINE))
            level, changes = first_value + rise * single(1 / _BASELINE), simd.fill(0.0, LANES)
            for first in range(0, length, LANES):
                values = read(traces, row, channel, start + min(first, last)) - level
                changes += values * values
            if simd.total(changes) > 0:  # or else the channel is switched off
                slope = item(detector.tail_decay, channel) * (item(detector.rest, channel) - level)
        factor = item(factors, channel)
        sums = squares = values = simd.fill(0.0, LANES)
        for first in range(0, length, LANES):
            t = min(first, last)
            values = (read(traces, row, channel, start + t) - level - (times + t) * slope) * factor
            new = values * lanes_between(first - t, LANES)
            sums += new
            squares += new * new
        head = (head - level - times * slope) * factor
        area, square = simd.total(sums), simd.total(squares)
        net, after = _mean_and_variance(simd.halves(values)[1])
        put(out, (0, channel), area)
        put(out, (1, channel), square / length - (area / length) ** 2)
        put(out, (2, channel), net)
        put(out, (3, channel), after)
        put(out, (4, channel), _mean_and_variance(simd.halves(head)[0])[1])
        all_squares += square
    return all_squares


@kernel
def _moments(
    traces: Traces, detector: Detector, factors: Array, scratch: Array, out: Array
) -> None:
    length = detector.window if traces.samples >= detector.window + _END else traces.samples
    for row in range(len(out)):
        start = 0
        if length < traces.samples:
            start = _half_height(traces, row, detector, scratch) - detector.rise // 2 - 2
            start = min(max(start - detector.lead, 0), traces.samples - length)
        if not _measure(traces, row, detector, factors, (start, length), out[row]) < _LARGEST_POWER:
            for field in range(out.shape[1]):
                for channel in range(out.shape[2]):
                    put(out, (row, field, channel), 0.0)
