"""An event's windows: its traces cut to the basis's length, and scaled to unit charge."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import Detector, Pulses
from psatool.kernels.preprocess.traces import Traces, lanes_between, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import LANES


class Block(NamedTuple):
    """Preprocessed events."""

    traces: Traces
    detector: Detector
    pulses: Pulses
    order: Array  # the good rows, by segment, so that each segment's data stay in cache
    starts: Array  # for each row, the sample at which its window is first placed


def room_for_windows(detector: Detector, events: int) -> Array:
    return aligned_zeros((events, detector.gain.size, (detector.window // LANES + 2) * LANES))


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
def cut_channels(block: Block, row: int, start: int, channels: Array, out: Array) -> float:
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


def cut_windows(block: Block) -> Array:
    """Every channel's window (rows, channels, samples), for the rows of `block.order`."""
    detector = block.detector
    out = np.zeros((len(block.order), detector.gain.size, detector.window), np.float32)
    _cut_windows(block, np.arange(detector.gain.size), room_for_windows(detector, 1)[0], out)
    return out


@kernel
def _cut_windows(block: Block, channels: Array, samples: Array, out: Array) -> None:
    for k, row in enumerate(block.order):
        cut_channels(block, row, clamp_start(block, block.starts[row]), channels, samples)
        for channel in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[k, channel, t] = samples[channel, t]
