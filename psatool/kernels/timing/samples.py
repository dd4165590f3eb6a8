"""Read an event into the scratch arrays, and test its samples for clipping and for their noise."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.traces import Traces, lanes_between, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.timing.state import Limits, Scratch, TimingSettings

_CLIPPED_RUN = 6  # equal samples at the top of a noisy pulse; noise would make them differ
_WEAKEST_CLIPPED = 0.25  # of the widest channel's range; a weaker one may be idle at a rail
_LEVEL_BINS = 4  # at a trace's end, whose mean is its level there


@inline
def load(traces: Traces, row: int, settings: TimingSettings, work: Scratch) -> float:
    """Fill `work.samples`. Returns the widest channel's range, or NaN if a sample is not finite."""
    out, pad, last = work.samples, work.pad, traces.samples - LANES
    widest, probe = np.float32(0), simd.fill(0.0, LANES)
    for channel in range(out.shape[0]):
        first = read(traces, row, channel, 0)
        origin = np.float32(0) if settings.at_zero else simd.lane(first, 0)
        low = high = first
        for t in range(0, traces.samples, LANES):
            at = min(t, last)
            values = read(traces, row, channel, at)
            low, high = simd.minimum(values, low), simd.maximum(values, high)
            values -= origin
            probe += values * 0.0
            simd.store(out, (channel, pad + at), values)
        lowest, highest = simd.least(low), simd.greatest(high)
        work.origins[channel] = origin
        work.extremes[channel, 0] = lowest
        work.extremes[channel, 1] = highest
        widest = max(widest, highest - lowest)
    return widest + simd.total(probe)


@inline
def average(source: Array, out: Array, pad: int, length: int, count: int, scale: float) -> None:
    """Fill `out` with `scale` times the means of each `count` values of `source`, a power of two.
    In both, the channels' traces start at `pad`, and those of `source` have this `length`."""
    for channel in range(out.shape[0]):
        for t in range(0, length if count == 1 else 0, LANES):
            simd.store(
                out, (channel, pad + t), simd.load(source, (channel, pad + t), LANES) * scale
            )
        halves, done, factor = source, 1, np.float32(scale / 2)
        while done < count:
            done *= 2
            for t in range(0, length // done, LANES):
                low = simd.load(halves, (channel, pad + 2 * t), LANES)
                high = simd.load(halves, (channel, pad + 2 * t + LANES), LANES)
                simd.store(out, (channel, pad + t), simd.pair_sums(low, high) * factor)
            halves, factor = out, np.float32(0.5)


@inline
def _level(traces: Array, channel: int, start: int) -> float:
    return simd.total(simd.load(traces, (channel, start), _LEVEL_BINS)) / np.float32(_LEVEL_BINS)


@inline
def continue_level(traces: Array, begin: int, bins: int, reach: int) -> None:
    """Continue each trace by `reach` bins beyond its ends, at the mean of its nearest bins."""
    for channel in range(traces.shape[0]):
        before = simd.fill(_level(traces, channel, begin), LANES)
        after = simd.fill(_level(traces, channel, begin + bins - _LEVEL_BINS), LANES)
        for t in range(0, reach, LANES):
            simd.store(traces, (channel, begin - t - LANES), before)
            simd.store(traces, (channel, begin + bins + t), after)


@helper
def continue_pulse(work: Scratch, first: int, stop: int, lag: int, amplitude: float) -> None:
    """Where the bins from `first` to `stop` reach beyond the event, continue it as the reference
    does when it is `lag` bins late."""
    event, reference, pad, end = work.event, work.reference, work.pad, work.pad + work.bins
    for channel in range(event.shape[0]):
        if first < 0:
            level = _level(event, channel, pad) - amplitude * _level(reference, channel, pad - lag)
            for t in range(pad - LANES, pad + first - LANES, -LANES):
                model = simd.load(reference, (channel, t - lag), LANES) * amplitude
                simd.store(event, (channel, t), model + level)
        if stop > work.bins:
            at = end - _LEVEL_BINS
            level = _level(event, channel, at) - amplitude * _level(reference, channel, at - lag)
            for t in range(end, pad + stop, LANES):
                model = simd.load(reference, (channel, t - lag), LANES) * amplitude
                simd.store(event, (channel, t), model + level)


@inline
def roughness(work: Scratch, most: float) -> float:
    """The event's mean |second difference|, which follows its noise. None counts over `most`."""
    event, count, summed = work.event, work.bins - 2, simd.fill(0.0, LANES)
    for channel in range(event.shape[0]):
        for t in range(0, count, LANES):
            at = work.pad + t
            outer = simd.load(event, (channel, at), LANES)
            outer += simd.load(event, (channel, at + 2), LANES)
            size = simd.absolute(outer - simd.load(event, (channel, at + 1), LANES) * 2.0)
            size = simd.minimum(size, most)
            summed += size if t + LANES <= count else size * lanes_between(0, count - t)
    return simd.total(summed) / np.float32(count * event.shape[0])


@inline
def _has_flat_top(work: Scratch, channel: int, samples: int, top: float) -> bool:
    count = simd.fill(0.0, LANES)
    for t in range(work.pad, work.pad + samples, LANES):
        distance = simd.absolute(simd.load(work.samples, (channel, t), LANES) - top)
        count += simd.if_less(0.0, distance, 0.0, 1.0)
    run = 0
    for t in range(samples if simd.total(count) >= _CLIPPED_RUN else 0):
        run = run + 1 if simd.item(work.samples, (channel, work.pad + t)) == top else 0
        if run >= _CLIPPED_RUN:
            return True
    return False


@inline
def is_clipped(work: Scratch, samples: int, widest: float, limits: Limits) -> bool:
    """Whether a pulse reaches a rail of the digitiser, or has a flat top despite the noise."""
    for channel in range(work.samples.shape[0]):
        low, high = work.extremes[channel, 0], work.extremes[channel, 1]
        if high - low < _WEAKEST_CLIPPED * widest:
            continue
        baseline = work.origins[channel] + simd.item(work.samples, (channel, work.pad))
        for side in range(2):
            top = work.extremes[channel, side]
            if abs(top - baseline) < _WEAKEST_CLIPPED * (high - low):
                continue
            if top == limits.rails[channel, side]:
                return True
            top -= work.origins[channel]
            if limits.is_noisy and _has_flat_top(work, channel, samples, top):
                return True
    return False
