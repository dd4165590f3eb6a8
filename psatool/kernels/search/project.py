"""From a raw event to its coordinates on each hit segment's principal axes."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Detector, Pulses, prefetch_pulses
from psatool.kernels.preprocess.traces import Traces, lanes_between, prefetch, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import LANES, Vector

REALIGN_BEYOND = 1.8  # samples of shift at which the window is moved instead


class Space(NamedTuple):
    """For each segment, orthonormal axes that span its signals and their time derivatives."""

    channels: Array  # (segments, slots) the channels of its meta-signal, then -1
    spans: Array  # (segments, slots, 2) the samples outside which the axes vanish
    axes: Array  # (segments, slots, samples, components)
    derivatives: Array  # (segments, 3, components, components); row k: the derivative of axis k
    overlaps: Array  # (segments, segments, components, components) axis . other segment's axis


class Axes(NamedTuple):
    """`Space.axes`, of which only the spans need be there."""

    channels: Array
    spans: Array
    origins: Array  # (segments, slots) the row that sample 0 would have
    rows: Array  # (rows, components)


def all_axes(space: Space) -> Axes:
    segments, slots, samples, components = space.axes.shape
    origins = samples * np.arange(segments * slots).reshape(segments, slots)
    return Axes(space.channels, space.spans, origins, space.axes.reshape(-1, components))


class Block(NamedTuple):
    """Preprocessed events."""

    traces: Traces
    detector: Detector
    pulses: Pulses
    order: Array  # the good rows, by segment, so that each segment's data stay in cache
    starts: Array  # for each row, the sample at which its window is first placed


class Window(NamedTuple):
    """One event, cut to the basis's length and scaled to unit charge."""

    samples: Array  # (channels, padded length)
    wanted: Array  # (channels,) scratch
    coordinates: Array  # (MAX_SEGMENTS, components)
    # The next event is projected along with it where it can be, which halves the loads of axes.
    next_samples: Array
    next_coordinates: Array
    next_facts: Array  # its turn, or -1, and what `cut_event` returned


def new_window(detector: Detector, components: int) -> Window:
    channels = detector.gain.size
    shape = (channels, (detector.window // LANES + 2) * LANES)
    return Window(
        aligned_zeros(shape),
        np.arange(channels),
        aligned_zeros((MAX_SEGMENTS, components)),
        aligned_zeros(shape),
        aligned_zeros((components,)),
        np.full(3, -1.0),
    )


@inline
def combine(matrix: Array, weights: Array, like: Vector) -> Vector:
    """Σ weights[k] matrix[k]: a vector times a square matrix."""
    even = odd = simd.fill(0.0, like)
    for k in range(0, simd.width(like), 2):
        even += simd.load(matrix, k, like) * simd.item(weights, k)
        odd += simd.load(matrix, k + 1, like) * simd.item(weights, k + 1)
    return even + odd


@helper
def _whiten(samples: Array, length: int, whitening: Array) -> None:
    """In place, as `response.Whitening.matrices` does to the basis."""
    now, last, earlier, offset_share = whitening[0], whitening[1], whitening[2], whitening[3]
    first, second = samples[0], samples[1]
    summed = simd.fill(0.0, LANES)
    for t in range(2 + (length - 3) // LANES * LANES, 0, -LANES):
        values = simd.load(samples, t, LANES) * now + simd.load(samples, t - 1, LANES) * last
        values = (values + simd.load(samples, t - 2, LANES) * earlier) * lanes_between(
            0, length - t
        )
        simd.store(samples, t, values)
        summed += values
    samples[1] = second * now + first * (last + earlier)
    offset = offset_share * (simd.total(summed) + first + samples[1]) / length
    for t in range(0, length, LANES):
        simd.store(samples, t, simd.load(samples, t, LANES) - offset)


@helper
def _cut_channels(block: Block, row: int, start: int, channels: Array, out: Array) -> float:
    """Copy these channels' windows, continued level beyond the trace. Returns s.s."""
    traces, detector, pulses = block.traces, block.detector, block.pulses
    length, core, gain, weight = detector.window, detector.core, detector.gain, detector.weight
    own = 0 if detector.zero_baseline else row
    baselines, slopes, scales = pulses.baseline[own], pulses.slope[own], pulses.scale[row]
    first, stop = max(0, -start), min(length, traces.samples - start)
    times, last_four = simd.lane_numbers(LANES) + start, lanes_between(LANES - 4, LANES) * 0.25
    for channel in channels:
        scale = (
            simd.item(scales, int(channel == core))
            * simd.item(gain, channel)
            * simd.item(weight, channel)
        )
        tilt = -scale * simd.item(slopes, channel)
        offset = times * tilt - scale * simd.item(baselines, channel)
        values = simd.fill(0.0, LANES)
        for t in range(0, first, LANES):
            simd.store(out, (channel, t), values)
        for t in range(first, stop, LANES):
            at = min(t, stop - LANES)
            values = read(traces, row, channel, start + at) * scale + (
                offset + tilt * np.float32(at)
            )
            simd.store(out, (channel, at), values)
        for t in range(stop, length, LANES):
            simd.store(out, (channel, t), simd.fill(simd.total(values * last_four), LANES))
    if detector.whitening[0] != 1 or detector.whitening[3] != 0:
        for channel in channels:
            _whiten(out[channel], length, detector.whitening)
    norm = simd.fill(0.0, LANES)
    for t in range(0, length, LANES):
        inside = lanes_between(0, length - t)
        for channel in channels:
            values = simd.load(out, (channel, t), LANES) * inside
            norm += values * values
    return simd.total(norm)


@inline
def clamp_start(block: Block, start: int) -> int:
    """The nearest window start that leaves LANES samples of the trace inside the window."""
    return min(max(start, LANES - block.detector.window), block.traces.samples - LANES)


@helper
def cut_event(
    block: Block, row: int, start: int, space: Axes, wanted: Array, out: Array
) -> tuple[float, int]:
    """The windows that its hit segments need. Returns s.s and the number of samples measured."""
    detector, count, live = block.detector, 0, 0
    for k in range(block.pulses.n_segments[row]):
        earlier = count
        for channel in space.channels[block.pulses.segments[row, k]]:
            new = channel >= 0
            for other in wanted[:earlier]:
                new &= other != channel
            if new:
                wanted[count] = channel
                count, live = count + 1, live + (simd.item(detector.gain, channel) != 0)
    measured = min(detector.window, block.traces.samples - start) - max(0, -start)
    return _cut_channels(block, row, start, wanted[:count], out), live * measured


@inline
def _row_at(block: Block, turn: int) -> int:
    return simd.item(block.order, min(turn, block.order.size - 1))


@helper
def project_event(
    block: Block, turn: int, start: int, space: Axes, window: Window, like: Vector
) -> tuple[float, int]:
    """The coordinates of event `block.order[turn]`, with its window at sample `start`.

    Returns what `cut_event` does.
    """
    pulses, facts = block.pulses, window.next_facts
    row, after = block.order[turn], _row_at(block, turn + 1)
    prefetch_pulses(pulses, _row_at(block, turn + 4))
    if facts[0] == turn and start == clamp_start(block, block.starts[row]):
        simd.store(window.coordinates, 0, simd.load(window.next_coordinates, 0, like))
        return facts[1], int(facts[2])
    ours = theirs = window.samples
    result = cut_event(block, row, start, space, window.wanted, ours)
    lone = pulses.n_segments[row] == 1 and pulses.n_segments[after] == 1
    paired = lone and pulses.segments[row, 0] == pulses.segments[after, 0] and facts[0] != turn + 1
    if paired:
        theirs, start = window.next_samples, clamp_start(block, block.starts[after])
        facts[0] = turn + 1
        facts[1], facts[2] = cut_event(block, after, start, space, window.wanted, theirs)
    # The events after these are probably of this segment too, and nowhere near in memory.
    upcoming = _row_at(block, turn + 1 + paired), _row_at(block, turn + 2 + paired)
    for k in range(pulses.n_segments[row]):
        segment = pulses.segments[row, k]
        first = second = simd.fill(0.0, like)
        axes, spans = space.rows, space.spans[segment]
        for slot, channel in enumerate(space.channels[segment]):
            for each in upcoming:
                begin = max(simd.item(block.starts, each), 0)
                prefetch(block.traces, each, channel, begin, block.detector.window)
            origin = simd.item(space.origins, (segment, slot))
            for t in range(simd.item(spans, (slot, 0)), simd.item(spans, (slot, 1))):
                axis = simd.load(axes, origin + t, like)
                first += axis * simd.item(ours, (channel, t))
                second += axis * simd.item(theirs, (channel, t))
        simd.store(window.coordinates, k, first)
        if paired:
            simd.store(window.next_coordinates, 0, second)
    return result


def cut_windows(block: Block) -> Array:
    """Every channel's window (rows, channels, samples), for the rows of `block.order`."""
    detector = block.detector
    out = np.zeros((len(block.order), detector.gain.size, detector.window), np.float32)
    _cut_windows(block, new_window(detector, LANES), out)
    return out


@kernel
def _cut_windows(block: Block, window: Window, out: Array) -> None:
    for k, row in enumerate(block.order):
        start = clamp_start(block, block.starts[row])
        _cut_channels(block, row, start, window.wanted, window.samples)
        for channel in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[k, channel, t] = window.samples[channel, t]
