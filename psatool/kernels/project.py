"""From a raw event to its coordinates on each hit segment's principal axes."""

from typing import NamedTuple

import numpy as np

from psatool.arrays import Array, aligned_zeros
from psatool.kernels import simd
from psatool.kernels.jit import helper, inline, kernel
from psatool.kernels.pulses import MAX_SEGMENTS, Detector, Pulses
from psatool.kernels.simd import LANES, Vector
from psatool.kernels.traces import Traces, lanes_between, read


class Space(NamedTuple):
    """For each segment, orthonormal axes that span its signals and their time derivatives."""

    channels: Array  # (segments, slots) the channels of its meta-signal, then -1
    spans: Array  # (segments, slots, 2) the samples outside which the axes vanish
    axes: Array  # (segments, slots, samples, components)
    derivatives: Array  # (segments, 3, components, components); row k: the derivative of axis k
    overlaps: Array  # (segments, segments, components, components) axis . other segment's axis


class Block(NamedTuple):
    """Conditioned events."""

    traces: Traces
    detector: Detector
    pulses: Pulses
    order: Array  # the good rows, by segment, so that each segment's data stay in cache


class Window(NamedTuple):
    """One event, cut to the basis's length and scaled to unit charge."""

    samples: Array  # (channels, padded length)
    is_cut: Array  # (channels,)
    coordinates: Array  # (MAX_SEGMENTS, components)


def new_window(detector: Detector, components: int) -> Window:
    channels = detector.gain.size
    return Window(
        aligned_zeros((channels, (detector.window // LANES + 2) * LANES)),
        np.zeros(channels, np.bool_),
        aligned_zeros((MAX_SEGMENTS, components)),
    )


@inline
def combine(matrix: Array, weights: Array, like: Vector) -> Vector:
    """Σ weights[k] matrix[k]: a vector times a square matrix."""
    even = odd = simd.fill(0.0, like)
    for k in range(0, matrix.shape[0], 2):
        even += simd.load(matrix, k, like) * weights[k]
        odd += simd.load(matrix, k + 1, like) * weights[k + 1]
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


@inline
def _cut_channel(block: Block, row: int, channel: int, start: int, out: Array) -> float:
    """Copy one channel's window, continued level beyond the trace. Returns its squared norm."""
    traces, detector, pulses = block.traces, block.detector, block.pulses
    length = detector.window
    scale = pulses.scale[row, int(channel == detector.core)]
    scale *= detector.gain[channel] * detector.weight[channel]
    slope = pulses.slope[row, channel]
    baseline = (simd.lane_numbers(LANES) + start) * slope + pulses.baseline[row, channel]
    first, stop = max(0, -start), min(length, traces.samples - start)
    if first > 0:
        for t in range(0, first, LANES):
            simd.store(out, (channel, t), simd.fill(0.0, LANES))
    values = simd.fill(0.0, LANES)
    for t in range(first, stop, LANES):
        at = min(t, stop - LANES)
        values = (
            read(traces, row, channel, start + at) - baseline - slope * np.float32(at)
        ) * scale
        simd.store(out, (channel, at), values)
    if stop < length:
        level = simd.fill(simd.total(values * lanes_between(LANES - 4, LANES)) * 0.25, LANES)
        for t in range(stop, length, LANES):
            simd.store(out, (channel, t), level)
    if detector.whitening[0] != 1 or detector.whitening[3] != 0:
        _whiten(out[channel], length, detector.whitening)
    norm = simd.fill(0.0, LANES)
    for t in range(0, length, LANES):
        values = simd.load(out, (channel, t), LANES) * lanes_between(0, length - t)
        norm += values * values
    return simd.total(norm)


@inline
def clamp_start(block: Block, start: int) -> int:
    """The nearest window start that leaves LANES samples of the trace inside the window."""
    return min(max(start, LANES - block.detector.window), block.traces.samples - LANES)


@helper
def project_event(
    block: Block, row: int, start: int, space: Space, window: Window, like: Vector
) -> tuple[float, int]:
    """Fill `window` from sample `start` on. Returns s.s and the number of samples measured."""
    detector, pulses = block.detector, block.pulses
    norm, channels_cut = 0.0, 0
    for channel in range(window.is_cut.size):
        window.is_cut[channel] = False
    for k in range(pulses.n_segments[row]):
        segment = pulses.segments[row, k]
        for channel in space.channels[segment]:
            if channel >= 0 and not window.is_cut[channel]:
                norm += _cut_channel(block, row, channel, start, window.samples)
                window.is_cut[channel] = True
                channels_cut += detector.gain[channel] != 0
        even = odd = simd.fill(0.0, like)
        for slot in range(space.channels.shape[1]):
            samples, axes = window.samples[space.channels[segment, slot]], space.axes[segment, slot]
            first, stop = space.spans[segment, slot, 0], space.spans[segment, slot, 1]
            for t in range(first, stop, 2):
                even += simd.load(axes, t, like) * simd.item(samples, t)
                odd += simd.load(axes, t + 1, like) * simd.item(samples, t + 1)
        simd.store(window.coordinates, k, even + odd)
    measured = min(detector.window, block.traces.samples - start) - max(0, -start)
    return norm, channels_cut * measured


def cut_windows(block: Block, starts: Array) -> Array:
    """Every channel's window (rows, channels, samples), for the rows of `block.order`."""
    window = new_window(block.detector, LANES)
    out = np.zeros((len(starts), block.detector.gain.size, block.detector.window), np.float32)
    _cut_windows(block, starts.astype(np.int64), window.samples, out)
    return out


@kernel
def _cut_windows(block: Block, starts: Array, padded: Array, out: Array) -> None:
    for k, row in enumerate(block.order):
        for channel in range(out.shape[1]):
            _cut_channel(block, row, channel, clamp_start(block, starts[k]), padded)
            for t in range(out.shape[2]):
                out[k, channel, t] = padded[channel, t]
