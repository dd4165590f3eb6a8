"""From raw events to their coordinates on each hit segment's principal axes.

A *part* is one hit segment of one event. A block's parts are projected before any is searched,
segment by segment and six at once, since a segment's axes fill much of the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, prefetch_levels, prefetch_pulses
from psatool.kernels.preprocess.traces import prefetch
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import add, item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import Vector
from psatool.kernels.search.window import (
    COUNTS,
    Block,
    clamp_start,
    cut_channels,
    new_lines,
    room_for_windows,
)

REALIGN_BEYOND = 1.8  # samples of shift at which the window is moved instead
_AT_ONCE = 6
_ROW, _RANK, _START, _SAMPLES = range(4)  # the columns of `Projection.parts`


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


class Projection(NamedTuple):
    coordinates: Array  # (MAX_SEGMENTS, components) of the event that is being searched
    first: Array  # for each of `Block.order`, its first part
    parts: Array  # its event's row, its segment's rank there, and where the window starts
    norms: Array  # s.s over the channels that it adds to its event, which have `_SAMPLES`
    projected: Array  # (parts, components)
    queue: Array  # the parts by segment; this and the rest are scratch
    ends: Array
    lines: Array
    samples: Array


def new_projection(block: Block, components: int) -> Projection:
    parts, channels = int(block.pulses.n_segments.sum()), block.detector.gain.size
    coordinates = aligned_zeros((MAX_SEGMENTS + parts, components))
    return Projection(
        coordinates[:MAX_SEGMENTS],
        np.empty(len(block.order), np.int32),
        np.empty((parts, _SAMPLES + 1), np.int32),
        np.empty(parts),
        coordinates[MAX_SEGMENTS:],
        np.zeros(parts, np.int32),
        np.zeros(channels + 1, np.int32),
        new_lines(block.detector),
        room_for_windows(block.detector, _AT_ONCE),
    )


@inline
def combine(matrix: Array, weights: Array, like: Vector) -> Vector:
    """Σ weights[k] matrix[k]: a vector times a square matrix."""
    even = odd = simd.fill(0.0, like)
    for k in range(0, simd.width(like), 2):
        even += simd.load(matrix, k, like) * item(weights, k)
        odd += simd.load(matrix, k + 1, like) * item(weights, k + 1)
    return even + odd


@inline
def _count_earlier(
    block: Block, space: Axes, row: int, rank: int, counts: float, out: Projection
) -> None:
    """Set whether the channels of an event's first `rank` segments count."""
    for k in range(rank):
        for channel in space.channels[item(block.pulses.segments, (row, k))]:
            if channel >= 0:
                put(out.lines, (channel, COUNTS), counts)


@helper
def _cut_part(block: Block, space: Axes, part: int, into: int, out: Projection) -> None:
    """Its channels' windows, into `out.samples[into]`."""
    row, rank = item(out.parts, (part, _ROW)), item(out.parts, (part, _RANK))
    segments, start = block.pulses.segments, item(out.parts, (part, _START))
    _count_earlier(block, space, row, rank, 0.0, out)
    channels = space.channels[item(segments, (row, rank))]
    norm, samples = cut_channels(block, row, start, channels, out.lines, out.samples[into])
    _count_earlier(block, space, row, rank, 1.0, out)
    put(out.norms, part, norm)
    put(out.parts, (part, _SAMPLES), samples)


@inline
def _prefetch_parts(block: Block, at: int, channel: int, out: Projection) -> None:
    for each in range(at, min(at + _AT_ONCE, out.queue.size)):
        part = item(out.queue, each)
        row, start = item(out.parts, (part, _ROW)), max(item(out.parts, (part, _START)), 0)
        prefetch(block.traces, row, channel, start, block.detector.window)


@helper
def _project_parts(
    block: Block, space: Axes, segment: int, at: int, stop: int, out: Projection, like: Vector
) -> None:
    """`out.queue[at:stop]`, which are at most `_AT_ONCE`, and all of this segment."""
    for each in range(at, stop):
        ahead = item(out.queue, min(each + _AT_ONCE, out.queue.size - 1))
        simd.prefetch(out.parts, item(out.queue, min(each + 2 * _AT_ONCE, out.queue.size - 1)))
        prefetch_levels(block.pulses, item(out.parts, (ahead, _ROW)))
        _cut_part(block, space, item(out.queue, each), each - at, out)
    zeros, samples, spans = simd.strip(like), out.samples, space.spans[segment]
    for lane in range(0, simd.width(like), simd.width(zeros)):
        a = b = c = d = e = f = zeros
        for slot, channel in enumerate(space.channels[segment]):
            if lane == 0 and channel >= 0:
                _prefetch_parts(block, stop, channel, out)
            origin = item(space.origins, (segment, slot))
            for t in range(item(spans, (slot, 0)), item(spans, (slot, 1))):
                axis = simd.load(space.rows, (0, (origin + t) * simd.width(like) + lane), zeros)
                a += axis * item(samples, (0, channel, t))
                b += axis * item(samples, (1, channel, t))
                c += axis * item(samples, (2, channel, t))
                d += axis * item(samples, (3, channel, t))
                e += axis * item(samples, (4, channel, t))
                f += axis * item(samples, (5, channel, t))
        # Backwards, so that where there are fewer than six, the last one's own sums stand.
        for each, sums in ((5, f), (4, e), (3, d), (2, c), (1, b), (0, a)):
            simd.store(out.projected, (item(out.queue, min(at + each, stop - 1)), lane), sums)


@helper
def _project_again(
    block: Block, space: Axes, segment: int, part: int, out: Projection, like: Vector
) -> None:
    """One part alone, whose window has moved."""
    _cut_part(block, space, part, 0, out)
    summed, spans = simd.fill(0.0, like), space.spans[segment]
    for slot, channel in enumerate(space.channels[segment]):
        origin = item(space.origins, (segment, slot))
        for t in range(item(spans, (slot, 0)), item(spans, (slot, 1))):
            summed += simd.load(space.rows, origin + t, like) * item(out.samples, (0, channel, t))
    simd.store(out.projected, part, summed)


@helper
def project_block(block: Block, space: Axes, out: Projection, like: Vector) -> None:
    """With each window at its `block.starts`."""
    pulses, ends, count = block.pulses, out.ends, 0
    for turn, row in enumerate(block.order):
        prefetch_pulses(pulses, item(block.order, min(turn + 16, block.order.size - 1)))
        put(out.first, turn, count)
        for k in range(item(pulses.n_segments, row)):
            put(out.parts, (count, _ROW), row)
            put(out.parts, (count, _RANK), k)
            put(out.parts, (count, _START), clamp_start(block, item(block.starts, row)))
            add(ends, item(pulses.segments, (row, k)) + 1, 1)
            count += 1
    for segment in range(1, ends.size):
        add(ends, segment, item(ends, segment - 1))
    for part in range(count):
        segment = item(pulses.segments, (out.parts[part, _ROW], out.parts[part, _RANK]))
        put(out.queue, item(ends, segment), part)
        add(ends, segment, 1)
    for segment in range(ends.size - 1):
        stop = item(ends, segment)
        for at in range(item(ends, segment - 1) if segment else 0, stop, _AT_ONCE):
            _project_parts(block, space, segment, at, min(at + _AT_ONCE, stop), out, like)


@inline
def project_event(
    block: Block, turn: int, start: int, space: Axes, out: Projection, like: Vector
) -> tuple[float, int]:
    """After `project_block`: `out.coordinates` of event `block.order[turn]`, with its window at
    sample `start`. Returns s.s and the number of samples measured."""
    pulses, row, norm, samples = block.pulses, item(block.order, turn), 0.0, 0
    ahead = item(block.order, min(turn + 4, block.order.size - 1))
    prefetch_pulses(pulses, ahead)
    simd.prefetch(block.starts, ahead)
    for k in range(item(pulses.n_segments, row)):
        part = item(out.first, turn) + k
        simd.prefetch(out.parts, part + 8)
        simd.prefetch(out.norms, part + 8)
        for lane in range(0, simd.width(like), simd.LANES):
            simd.prefetch(out.projected, (part + 4, lane))
        if start != item(out.parts, (part, _START)):
            put(out.parts, (part, _START), start)
            _project_again(block, space, item(pulses.segments, (row, k)), part, out, like)
        simd.store(out.coordinates, k, simd.load(out.projected, part, like))
        norm, samples = norm + item(out.norms, part), samples + item(out.parts, (part, _SAMPLES))
    return norm, samples


@inline
def cut_event(block: Block, turn: int, space: Axes, out: Projection) -> None:
    """The windows that `project_event` has projected last for it, into `out.samples[0]`."""
    for k in range(item(block.pulses.n_segments, item(block.order, turn))):
        _cut_part(block, space, item(out.first, turn) + k, 0, out)
