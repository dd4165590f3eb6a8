"""Baselines, net charges and noise, from each channel's level before and after the edge."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Detector, Pulses, floats
from psatool.kernels.preprocess.traces import Traces, lanes_between, prefetch, prefetch_read, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.products import row_totals
from psatool.kernels.runtime.simd import LANES, Vector, item

LEVEL = LANES // 2  # samples averaged for a level
BASELINE_SAMPLES = 64  # the most that are averaged for a baseline
SLOPE_SIGNIFICANCE = 12.0  # σ; high, since σ assumes white noise and real noise is correlated
_QUIET_VARIANCE = 2.5  # times the pooled variance; noise exceeds it in one channel of a thousand
_IDLE_SIGMAS = 6  # a net charge within so many σ of the white noise counts as noise
_FEWEST_IDLE = 12  # channels; the scatter of fewer is too uncertain to use


class Levels(NamedTuple):
    """One event's levels: an entry for each channel, padded with LANES zeros."""

    gain: Array  # a copy of `Detector.gain`
    before: Array  # the level before the edge, in counts, continued down any earlier tail
    net: Array  # net charge; this and the next two are in counts times `measure_levels`'s `unit`
    fall: Array  # how much the level is still falling after the edge
    variance: Array  # of the samples after the edge
    terms: Array  # (4, channels, LEVEL) scratch: terms of sums
    line: Array  # (2, channels) scratch: each baseline's mean and slope


def new_levels(detector: Detector) -> Levels:
    gain = np.concatenate([detector.gain, floats(LANES)])
    before, net, fall, variance = floats(4, gain.size)
    terms = aligned_zeros((4, gain.size, LEVEL))
    return Levels(gain, before, net, fall, variance, terms, floats(2, gain.size))


@inline
def _tail_slope(detector: Detector, first: int, levels: Vector) -> Vector:
    """The slopes that earlier pulses give the baselines of eight channels from `first` on."""
    return simd.load(detector.tail_decay, first, 8) * (simd.load(detector.rest, first, 8) - levels)


@inline
def measure_levels(
    traces: Traces, row: int, detector: Detector, head: int, tail: int, unit: float, out: Levels
) -> None:
    """Measure each channel's net charge, and its variance over the LANES samples before `tail`."""
    terms, channels = out.terms, detector.gain.size
    if detector.core >= 0:
        prefetch(traces, row + 1, detector.core, 0, min(traces.samples, 512))
    for channel in range(0 if detector.zero_baseline else channels):
        prefetch_read(traces, row + 1, channel, head)
        simd.store(terms, (3, channel), simd.halves(read(traces, row, channel, head))[0])
    for channel in range(channels):
        prefetch_read(traces, row + 1, channel, tail - LANES)
        values = read(traces, row, channel, tail - LANES)
        last = simd.lane(values, LANES - 1)  # subtracted, so a constant channel gives exactly 0
        early, late = simd.halves((values - last) * (item(out.gain, channel) * np.float32(unit)))
        simd.store(terms, (0, channel), early)
        simd.store(terms, (1, channel), late)
        simd.store(terms, (2, channel), early * early + late * late)
        put(out.net, channel, last)
    for first in range(0, channels, LEVEL):
        gain, before = simd.load(out.gain, first, 8), simd.fill(0.0, 8)
        if not detector.zero_baseline:
            before = row_totals(terms, (3, first)) * (1 / LEVEL)
            before += _tail_slope(detector, first, before) * (tail - LEVEL - head)
        early, late = row_totals(terms, (0, first)), row_totals(terms, (1, first))
        squares = row_totals(terms, (2, first)) - (early + late) * (early + late) * (1 / LANES)
        net = late * (1 / LEVEL) + (simd.load(out.net, first, 8) - before) * (gain * unit)
        simd.store(out.before, first, before)
        # A NaN beyond the last channel would stay there for the next event.
        simd.store(out.net, first, simd.if_less(simd.lane_numbers(8), channels - first, net, 0.0))
        simd.store(out.fall, first, (early - late) * (1 / LEVEL))
        simd.store(out.variance, first, simd.maximum(0.0, squares) * (1 / (LANES - 1)))


@inline
def _mean_below(values: Array, squared: bool, limit: float) -> tuple[float, float]:
    """The mean and number of the values, or their squares, that lie between 0 and `limit`."""
    summed = count = simd.fill(0.0, LANES)
    for first in range(0, values.size - LANES, LANES):
        value = simd.load(values, first, LANES)
        value = value * value if squared else value
        use = simd.if_less(0.0, value, simd.if_less(value, limit, 1.0, 0.0), 0.0)
        summed += value * use
        count += use
    used = simd.total(count)
    return simd.total(summed) / max(used, 1.0), used


@inline
def pooled_noise(levels: Levels) -> float:
    """The rms noise of the channels that are neither constant nor still changing after the edge."""
    variance, kept = _mean_below(levels.variance, False, np.inf)
    for _ in range(12):
        variance, used = _mean_below(levels.variance, False, _QUIET_VARIANCE * variance)
        if used == kept:
            break
        kept = used
    return np.sqrt(variance)


@inline
def net_charge_noise(levels: Levels, white: float) -> float:
    """The rms net charge of channels without a hit: `white`, or more if the noise is correlated."""
    variance, used = _mean_below(levels.net, True, (_IDLE_SIGMAS * white) ** 2)
    return max(white, np.sqrt(variance)) if used >= _FEWEST_IDLE else white


@helper
def _median(values: Array, gain: Array, live: int) -> float:
    """The median of `values` over the `live` channels whose gain is not 0."""
    lower = simd.fill(-np.inf, LANES)
    for first in range(0, gain.size - LANES, LANES):
        value, rank = simd.load(values, first, LANES), simd.fill(0.0, LANES)
        for other in range(gain.size - LANES):
            rank += simd.if_less(
                item(values, other), value, np.float32(item(gain, other) != 0), 0.0
            )
        weight = simd.load(gain, first, LANES)
        value = simd.if_less(0.0, weight * weight, value, -np.inf)
        lower = simd.maximum(simd.if_less(rank, live / 2, value, -np.inf), lower)
    return simd.greatest(lower)


@inline
def remove_common_drift(levels: Levels) -> float:
    """Subtract and return the median net charge, which comes from baselines drifting together."""
    live = 0
    for gain in levels.gain:
        live += gain != 0
    if live > 2 * (MAX_SEGMENTS + 1):
        common = _median(levels.net, levels.gain, live)
        for first in range(0, levels.gain.size - LANES, LANES):
            gain, net = simd.load(levels.gain, first, LANES), simd.load(levels.net, first, LANES)
            simd.store(levels.net, first, simd.if_less(0.0, gain * gain, net - common, 0.0))
        return common
    return 0.0


@inline
def add_segment(row: int, count: int, channel: int, charge: float, out: Pulses) -> int:
    """Insert a channel among the `count` hit segments, largest first. Returns the new count."""
    slot = count
    if count < MAX_SEGMENTS:
        while slot > 0 and out.charges[row, slot - 1] < charge:
            out.charges[row, slot] = out.charges[row, slot - 1]
            out.segments[row, slot] = out.segments[row, slot - 1]
            slot -= 1
        out.charges[row, slot], out.segments[row, slot] = charge, channel
    return count + 1


@helper
def likeliest_dead_segment(
    traces: Traces, row: int, detector: Detector, edge: int, threshold: float, levels: Levels
) -> int:
    """The dead segment whose neighbours show the strongest image charges; -1 if none is dead."""
    best, highest, at = -1, -1.0, min(max(edge - 12, 0), traces.samples - LANES)
    for segment in range(detector.gain.size):
        if detector.gain[segment] == 0 and detector.covered[segment]:
            seen = expected = 0.0
            for channel in range(detector.gain.size):
                if abs(levels.net[channel]) < threshold:
                    values = read(traces, row, channel, at) - levels.before[channel]
                    usual = detector.transients[segment, channel] * abs(detector.gain[channel])
                    seen += usual * simd.total(values * values)
                    expected += usual
            if best < 0 or seen / expected > highest:
                best, highest = segment, seen / expected
    return best


@inline
def is_saturated(
    traces: Traces, row: int, channel: int, tail: int, rising: bool, too_many: int
) -> bool:
    """Whether the pulse reaches its type's limit, or `too_many` late samples equal its extreme."""
    values = read(traces, row, channel, tail - LANES)
    top = simd.greatest(values) if rising else simd.least(values)
    if top >= traces.highest if rising else top <= traces.lowest:
        return True
    apart = values - top
    return simd.total(simd.if_less(0.0, apart * apart, 0.0, 1.0)) >= too_many


@helper
def measure_baselines(
    traces: Traces,
    row: int,
    detector: Detector,
    stop: int,
    noise: float,
    levels: Levels,
    out: Pulses,
) -> None:
    """Fit each baseline to up to BASELINE_SAMPLES before `stop`, with a slope if significant.

    `noise` is in counts. The slope that the run's tails predict needs no evidence. A slow hum tilts
    all baselines alike, so a common slope is fitted too, which is significant sooner.
    """
    first = max(0, stop - BASELINE_SAMPLES)
    count, middle = stop - first, (first + stop - 1) / 2
    spread = count * (count**2 - 1) / 12
    slope_limit = SLOPE_SIGNIFICANCE * noise / np.sqrt(spread) if count >= LANES else np.inf
    channels, last = traces.data.shape[1], stop - 1 - (count - 1) % LANES
    at, times = min(last, traces.samples - LANES), simd.lane_numbers(LANES) - middle
    inside, terms = lanes_between(last - at, stop - at), levels.terms
    for channel in range(channels):
        summed = read(traces, row, channel, at) * inside
        tilted = summed * (times + at)
        for t in range(first, last, LANES):
            values = read(traces, row, channel, t)
            summed, tilted = summed + values, tilted + values * (times + t)
        for which, (low, high) in enumerate((simd.halves(summed), simd.halves(tilted))):
            simd.store(terms, (which, channel), low + high)
    means, slopes = levels.line[0], levels.line[1]
    shared = sharing = simd.fill(0.0, 8)
    for channel in range(0, channels, LEVEL):
        mean = row_totals(terms, (0, channel)) / count
        slope = row_totals(terms, (1, channel)) * (1 / spread) - _tail_slope(
            detector, channel, mean
        )
        simd.store(means, channel, mean)
        simd.store(slopes, channel, slope)
        exists = simd.if_less(simd.lane_numbers(8), channels - channel, 1.0, 0.0)
        uses = simd.if_less(simd.maximum(slope, 0.0 - slope), 2 * slope_limit, exists, 0.0)
        shared, sharing = shared + simd.if_less(0.0, uses, slope, 0.0), sharing + uses
    total, number = simd.total(shared), simd.total(sharing)
    common = total / number if abs(total) > slope_limit * np.sqrt(number) / 2 else np.float32(0)
    for channel in range(channels):
        chosen = (
            item(slopes, channel) if abs(item(slopes, channel) - common) > slope_limit else common
        )
        chosen += item(detector.tail_decay, channel) * (detector.rest[channel] - means[channel])
        put(out.slope, (row, channel), chosen)
        put(out.baseline, (row, channel), item(means, channel) - chosen * middle)
