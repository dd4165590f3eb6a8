"""Cut an event's traces to the basis's window, subtract baselines, and scale to unit charge."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import Detector, Pulses
from psatool.kernels.preprocess.traces import Traces, lanes_between, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.picks import mixer
from psatool.kernels.runtime.simd import LANES, Vector, single

_SCALE, _TILT, _OFFSET, COUNTS = range(4)
_one_back, _two_back = (mixer([*range(LANES - k, 2 * LANES - k)]) for k in (1, 2))


class Block(NamedTuple):
    """Preprocessed events."""

    traces: Traces
    detector: Detector
    pulses: Pulses
    order: Array  # the good rows, by segment, so that each segment's data stay in cache
    starts: Array  # each row's sample at which its window is first placed


def new_scalings(detector: Detector) -> Array:
    """Allocate (channels, 4): scratch for each channel's scale and baseline, and in column COUNTS
    whether it counts in the norm, as 1 or 0."""
    return np.ones((detector.gain.size, COUNTS + 1), np.float32)


def room_for_windows(detector: Detector, events: int) -> Array:
    return aligned_zeros((events, detector.gain.size, (detector.window // LANES + 2) * LANES))


@inline
def _whiten(out: Array, channel: int, length: int, whitening: Array) -> Vector:
    """Whiten one channel's noise in place, as `response.Whitening.matrices` does to the basis.
    Returns its squares, summed lane by lane."""
    now, last, earlier = item(whitening, 0), item(whitening, 1), item(whitening, 2)
    before, summed = simd.fill(item(out, (channel, 0)), LANES), simd.fill(0.0, LANES)
    for t in range(0, length, LANES):
        raw = simd.load(out, (channel, t), LANES)
        values = raw * now + _one_back(before, raw) * last + _two_back(before, raw) * earlier
        values = simd.if_less(simd.lane_numbers(LANES), length - t, values, 0.0)
        simd.store(out, (channel, t), values)
        before, summed = raw, summed + values
    offset = item(whitening, 3) / single(length) * simd.total(summed)
    squares = simd.fill(0.0, LANES)
    for t in range(0, length, LANES):
        values = simd.load(out, (channel, t), LANES) - offset
        values = simd.if_less(simd.lane_numbers(LANES), length - t, values, 0.0)
        simd.store(out, (channel, t), values)
        squares += values * values
    return squares


@inline
def _set_scalings(block: Block, row: int, channels: Array, scalings: Array) -> tuple[int, int]:
    """Fill `scalings` for one event. Returns the number of channels, and the number of them that
    count and are not dead."""
    detector, pulses, count, live = block.detector, block.pulses, 0, 0
    baseline_row = 0 if detector.zero_baseline else row
    while count < channels.size and item(channels, count) >= 0:
        channel, count = item(channels, count), count + 1
        gain = item(detector.gain, channel) * item(detector.weight, channel)
        scale = gain * item(pulses.scale, (row, int(channel == detector.core)))
        put(scalings, (channel, _SCALE), scale)
        put(scalings, (channel, _TILT), scale * item(pulses.slope, (baseline_row, channel)))
        put(scalings, (channel, _OFFSET), scale * item(pulses.baseline, (baseline_row, channel)))
        live += item(detector.gain, channel) * item(scalings, (channel, COUNTS)) != 0
    return count, live


@helper
def cut_channels(
    block: Block, row: int, start: int, channels: Array, scalings: Array, out: Array
) -> tuple[float, int]:
    """Cut the windows of `channels` (up to the first -1) from sample `start`, into `out`.

    A window is zero before the trace, and keeps the last level after it. Returns s.s and the number
    of samples measured, over the channels that count in `scalings`.
    """
    traces, detector, length = block.traces, block.detector, block.detector.window
    first, stop = max(0, -start), min(length, traces.samples - start)
    (count, live), norm = _set_scalings(block, row, channels, scalings), simd.fill(0.0, LANES)
    # Channels are the inner loops, since their iterations are independent and can overlap.
    for t in range(0, first, LANES):
        for slot in range(count):
            simd.store(out, (item(channels, slot), t), simd.fill(0.0, LANES))
    for t in range(first, stop, LANES):
        at, squares = min(t, stop - LANES), simd.fill(0.0, LANES)
        times = simd.lane_numbers(LANES) + (start + at)
        for slot in range(count):
            channel = item(channels, slot)
            baseline = times * item(scalings, (channel, _TILT)) + item(scalings, (channel, _OFFSET))
            values = read(traces, row, channel, start + at) * item(scalings, (channel, _SCALE))
            values -= baseline
            simd.store(out, (channel, at), values)
            squares += values * values * item(scalings, (channel, COUNTS))
        norm += squares * lanes_between(t - at, LANES)
    for t in range(stop, length, LANES):
        levels = np.float32(0)
        for slot in range(count):
            channel = item(channels, slot)
            level = simd.total(simd.load(out, (channel, stop - 4), 4)) * np.float32(0.25)
            simd.store(out, (channel, t), simd.fill(level, LANES))
            levels += level * level * item(scalings, (channel, COUNTS))
        norm += lanes_between(0, length - t) * levels
    if item(detector.whitening, 0) != 1 or item(detector.whitening, 3) != 0:
        norm = simd.fill(0.0, LANES)
        for slot in range(count):
            whitened = _whiten(out, item(channels, slot), length, detector.whitening)
            norm += whitened * item(scalings, (item(channels, slot), COUNTS))
    return simd.total(norm), live * (stop - first)


@inline
def clamp_start(block: Block, start: int) -> int:
    """The nearest window start that leaves LANES samples of the trace inside the window."""
    return min(max(start, LANES - block.detector.window), block.traces.samples - LANES)


def cut_windows(block: Block) -> Array:
    """Return the windows (events, channels, samples) of the events of `block.order`."""
    detector = block.detector
    out = np.zeros((len(block.order), detector.gain.size, detector.window), np.float32)
    channels, samples = np.arange(detector.gain.size), room_for_windows(detector, 1)[0]
    _cut_windows(block, channels, new_scalings(detector), samples, out)
    return out


@kernel
def _cut_windows(
    block: Block, channels: Array, scalings: Array, samples: Array, out: Array
) -> None:
    for k, row in enumerate(block.order):
        cut_channels(block, row, clamp_start(block, block.starts[row]), channels, scalings, samples)
        for channel in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[k, channel, t] = samples[channel, t]
