"""Project events onto the principal axes of their hit segments.

A *part* is one hit segment of one event. All of a block's parts are projected before the search,
segment by segment and six at once, since one segment's axes fill much of the processor's cache. An
argument `like` is any vector of as many lanes as there are components.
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
    new_scalings,
    room_for_windows,
)

COMPONENTS = 32  # principal axes of each segment in the grid search: two vectors of LANES
REALIGN_BEYOND = 1.8  # samples: the Taylor series degrades at larger shifts, so the window moves
_AT_ONCE = 6
_ROW, _RANK, _START, _SAMPLES = range(4)  # the columns of `Projection.parts`


class Space(NamedTuple):
    """Each segment's orthonormal axes, which span its signals and their time derivatives."""

    channels: Array  # (segments, slots) the channels of its meta-signal, then -1
    spans: Array  # (segments, slots, 2) the samples outside which the axes vanish
    axes: Array  # (segments, slots, samples, components)
    derivatives: Array  # (segments, 3, components, components); row k: the derivative of axis k
    overlaps: Array  # (segments, segments, components, components) axis . other segment's axis


class Axes(NamedTuple):
    """`Space.axes` as a list of rows, which may omit the samples outside the spans."""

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
    first: Array  # the first part of each event of `Block.order`
    parts: Array  # (parts, 4) row, rank of the segment, window start, number of samples
    norms: Array  # (parts,) s.s over the channels that the event's earlier parts lack
    projected: Array  # (parts, components)
    queue: Array  # the parts, sorted by segment
    ends: Array  # where each segment ends in `queue`
    scalings: Array  # see `window.new_scalings`
    samples: Array  # scratch for the windows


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
        new_scalings(block.detector),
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
    """Set whether the channels of an event's first `rank` segments count in its norm: 1 or 0."""
    for k in range(rank):
        for channel in space.channels[item(block.pulses.segments, (row, k))]:
            if channel >= 0:
                put(out.scalings, (channel, COUNTS), counts)


@helper
def _cut_part(block: Block, space: Axes, part: int, into: int, out: Projection) -> None:
    """Cut the windows of a part's channels into `out.samples[into]`, and record their norm."""
    row, rank = item(out.parts, (part, _ROW)), item(out.parts, (part, _RANK))
    segments, start = block.pulses.segments, item(out.parts, (part, _START))
    _count_earlier(block, space, row, rank, 0.0, out)
    channels = space.channels[item(segments, (row, rank))]
    norm, samples = cut_channels(block, row, start, channels, out.scalings, out.samples[into])
    _count_earlier(block, space, row, rank, 1.0, out)
    put(out.norms, part, norm)
    put(out.parts, (part, _SAMPLES), samples)


@inline
def _prefetch_parts(block: Block, at: int, channel: int, out: Projection) -> None:
    for n in range(at, min(at + _AT_ONCE, out.queue.size)):
        part = item(out.queue, n)
        row, start = item(out.parts, (part, _ROW)), max(item(out.parts, (part, _START)), 0)
        prefetch(block.traces, row, channel, start, block.detector.window)


@helper
def _project_parts(
    block: Block, space: Axes, segment: int, at: int, stop: int, out: Projection, like: Vector
) -> None:
    """Project the parts `out.queue[at:stop]`: at most `_AT_ONCE`, all of one segment."""
    for n in range(at, stop):
        ahead = item(out.queue, min(n + _AT_ONCE, out.queue.size - 1))
        simd.prefetch(out.parts, item(out.queue, min(n + 2 * _AT_ONCE, out.queue.size - 1)))
        prefetch_levels(block.pulses, item(out.parts, (ahead, _ROW)))
        _cut_part(block, space, item(out.queue, n), n - at, out)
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
        # Unused sums land on the last part, so store backwards: its true sums then come last.
        for n, sums in ((5, f), (4, e), (3, d), (2, c), (1, b), (0, a)):
            simd.store(out.projected, (item(out.queue, min(at + n, stop - 1)), lane), sums)


@helper
def _project_again(
    block: Block, space: Axes, segment: int, part: int, out: Projection, like: Vector
) -> None:
    """Project one part again, after its window has moved."""
    _cut_part(block, space, part, 0, out)
    even = odd = simd.fill(0.0, like)  # two sums, which need not wait for each other
    spans = space.spans[segment]
    for slot, channel in enumerate(space.channels[segment]):
        origin = item(space.origins, (segment, slot))
        for t in range(item(spans, (slot, 0)), item(spans, (slot, 1))):
            term = simd.load(space.rows, origin + t, like) * item(out.samples, (0, channel, t))
            even, odd = odd, even + term
    simd.store(out.projected, part, even + odd)


@helper
def project_block(block: Block, space: Axes, out: Projection, like: Vector) -> None:
    """Project every part of `block`, with the windows at `block.starts`."""
    pulses, ends, count = block.pulses, out.ends, 0
    for index, row in enumerate(block.order):
        prefetch_pulses(pulses, item(block.order, min(index + 16, block.order.size - 1)))
        put(out.first, index, count)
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
def list_parts(block: Block, index: int, out: Projection) -> None:
    """Prepare `project_event` for one event of a block that has not been projected."""
    row = item(block.order, index)
    put(out.first, index, 0)
    for k in range(item(block.pulses.n_segments, row)):
        put(out.parts, (k, _ROW), row)
        put(out.parts, (k, _RANK), k)
        put(out.parts, (k, _START), -block.detector.window)  # where no window starts


@inline
def project_event(
    block: Block, index: int, start: int, space: Axes, out: Projection, like: Vector
) -> tuple[float, int]:
    """Fill `out.coordinates` for event `block.order[index]`, with its window at sample `start`.
    Needs `project_block` or `list_parts` first. Returns s.s and the number of samples measured."""
    pulses, row, norm, samples = block.pulses, item(block.order, index), 0.0, 0
    ahead = item(block.order, min(index + 4, block.order.size - 1))
    prefetch_pulses(pulses, ahead)
    simd.prefetch(block.starts, ahead)
    for k in range(item(pulses.n_segments, row)):
        part = item(out.first, index) + k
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
