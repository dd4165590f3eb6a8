"""An event's levels before and after its edge: baselines, net charges and noise."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Detector, Pulses, floats
from psatool.kernels.preprocess.traces import Traces, lanes_between, prefetch, prefetch_read, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.products import row_totals
from psatool.kernels.runtime.simd import LANES, item

LEVEL = LANES // 2  # samples averaged for a level
BASELINE_SAMPLES = 64
SLOPE_SIGNIFICANCE = 12.0  # as if the noise were white, which it seldom is


class Levels(NamedTuple):
    """For each channel, and LANES zeros beyond."""

    gain: Array  # the detector's
    before: Array  # counts
    net: Array  # in the unit given to `measure_levels`, as are the others
    fall: Array  # how much the level is still falling after the edge
    variance: Array
    terms: Array  # (4, channels, LEVEL) scratch: what is to be added up
    line: Array  # (2, channels) scratch


def new_levels(detector: Detector) -> Levels:
    gain = np.concatenate([detector.gain, floats(LANES)])
    before, net, fall, variance = floats(4, gain.size)
    terms = aligned_zeros((4, gain.size, LEVEL))
    return Levels(gain, before, net, fall, variance, terms, floats(2, gain.size))


@inline
def measure_levels(
    traces: Traces, row: int, detector: Detector, head: int, tail: int, unit: float, out: Levels
) -> None:
    """Each channel's net charge, and its variance over the LANES samples before `tail`."""
    terms, channels = out.terms, detector.gain.size
    if detector.core >= 0:
        prefetch(traces, row + 1, detector.core, 0, min(traces.samples, 512))
    for channel in range(0 if detector.zero_baseline else channels):
        prefetch_read(traces, row + 1, channel, head)
        simd.store(terms, (3, channel), simd.halves(read(traces, row, channel, head))[0])
    for channel in range(channels):
        prefetch_read(traces, row + 1, channel, tail - LANES)
        values = read(traces, row, channel, tail - LANES)
        last = simd.lane(values, LANES - 1)  # from which a constant channel differs by 0
        early, late = simd.halves((values - last) * (item(out.gain, channel) * np.float32(unit)))
        simd.store(terms, (0, channel), early)
        simd.store(terms, (1, channel), late)
        simd.store(terms, (2, channel), early * early + late * late)
        put(out.net, channel, last)
    for first in range(0, channels, LEVEL):
        gain, before = simd.load(out.gain, first, 8), simd.fill(0.0, 8)
        if not detector.zero_baseline:
            before = row_totals(terms, (3, first)) * (1 / LEVEL)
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
        each = simd.load(values, first, LANES)
        each = each * each if squared else each
        use = simd.if_less(0.0, each, simd.if_less(each, limit, 1.0, 0.0), 0.0)
        summed += each * use
        count += use
    used = simd.total(count)
    return simd.total(summed) / max(used, 1.0), used


@inline
def pooled_noise(levels: Levels) -> float:
    """The rms of the channels that are neither constant nor still hold a pulse."""
    variance, kept = _mean_below(levels.variance, False, np.inf)
    for _ in range(12):
        # Noise alone passes this limit once in a thousand channels.
        variance, used = _mean_below(levels.variance, False, 2.5 * variance)
        if used == kept:
            break
        kept = used
    return np.sqrt(variance)


@inline
def net_charge_noise(levels: Levels, white: float) -> float:
    """The scatter of the idle channels' net charges, which correlated noise makes above `white`."""
    variance, used = _mean_below(levels.net, True, (6 * white) ** 2)
    return max(white, np.sqrt(variance)) if used >= 12 else white


@helper
def _median(values: Array, gain: Array, live: int) -> float:
    """Over the live channels."""
    lower = simd.fill(-np.inf, LANES)
    for first in range(0, gain.size - LANES, LANES):
        own, rank = simd.load(values, first, LANES), simd.fill(0.0, LANES)
        for other in range(gain.size - LANES):
            rank += simd.if_less(item(values, other), own, np.float32(item(gain, other) != 0), 0.0)
        weight = simd.load(gain, first, LANES)
        own = simd.if_less(0.0, weight * weight, own, -np.inf)
        lower = simd.maximum(simd.if_less(rank, live / 2, own, -np.inf), lower)
    return simd.greatest(lower)


@inline
def remove_common_drift(levels: Levels) -> float:
    """Take off, and return, the net charge that most channels show: baselines moving together."""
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
    """Insert it among the `count` hit segments, largest first. Returns their new number."""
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
    """The one whose neighbours show the strongest transients; -1 if no segment is dead."""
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
    """Whether the pulse reaches the limit of its type, or `too_many` last samples share its top."""
    values = read(traces, row, channel, tail - LANES)
    top = simd.greatest(values) if rising else simd.least(values)
    if top >= traces.highest if rising else top <= traces.lowest:
        return True
    apart = values - top
    return simd.total(simd.if_less(0.0, apart * apart, 0.0, 1.0)) >= too_many


@helper
def measure_baselines(
    traces: Traces, row: int, stop: int, noise: float, levels: Levels, out: Pulses
) -> None:
    """From up to BASELINE_SAMPLES before `stop`: their mean, and their slope if it is certain.

    `noise` is in counts. A baseline slopes on the tail of an earlier pulse; a slow hum tilts
    them all alike, which shows sooner.
    """
    first = max(0, stop - BASELINE_SAMPLES)
    count, middle = stop - first, (first + stop - 1) / 2
    spread = count * (count**2 - 1) / 12
    certain = SLOPE_SIGNIFICANCE * noise / np.sqrt(spread) if count >= LANES else np.inf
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
        slope = row_totals(terms, (1, channel)) * (1 / spread)
        simd.store(means, channel, row_totals(terms, (0, channel)) / count)
        simd.store(slopes, channel, slope)
        exists = simd.if_less(simd.lane_numbers(8), channels - channel, 1.0, 0.0)
        uses = simd.if_less(simd.maximum(slope, 0.0 - slope), 2 * certain, exists, 0.0)
        shared, sharing = shared + simd.if_less(0.0, uses, slope, 0.0), sharing + uses
    total, number = simd.total(shared), simd.total(sharing)
    common = total / number if abs(total) > certain * np.sqrt(number) / 2 else np.float32(0)
    for channel in range(channels):
        own = item(slopes, channel) if abs(item(slopes, channel) - common) > certain else common
        put(out.slope, (row, channel), own)
        put(out.baseline, (row, channel), item(means, channel) - own * middle)
