"""The edge filter, which finds an event's pulse, its t0 and any pile-up."""

from typing import NamedTuple

from psatool.core.arrays import Array
from psatool.kernels.preprocess.levels import LEVEL, Levels
from psatool.kernels.preprocess.pulses import Detector, Pulses
from psatool.kernels.preprocess.traces import Traces, lanes_between, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import LANES

EDGE_TAPS = 8  # samples on each side of the edge filter
ONSET_LEVELS = (0.6, 0.3, 0.1)  # fractions of the pulse height whose times extrapolate to t0
SMALLEST_PILE_UP = 0.06  # fraction of the main edge; a smaller second edge is ignored
# A second edge must also exceed this many times a sample's noise. At the ends of a trace the filter
# repeats one sample EDGE_TAPS times, and its noise with it.
_PILE_UP_NOISE = 7 * EDGE_TAPS


class Edges(NamedTuple):
    trace: Array  # scratch: one trace, with margins
    steps: Array  # the edge filter's output


@inline
def _stride(detector: Detector) -> int:
    return max(1, (detector.rise + EDGE_TAPS) // (2 * EDGE_TAPS))


@helper
def _add_channel(
    traces: Traces,
    row: int,
    channel: int,
    detector: Detector,
    weight: float,
    pivot: float,
    trace: Array,
    at: int,
) -> None:
    """trace[at:] += weight * the channel's samples, with any earlier tail made level at `pivot`."""
    start = simd.lane(read(traces, row, channel, 0), 0)
    slope = detector.tail_decay[channel] * (detector.rest[channel] - start)
    for t in range(0, traces.samples, LANES):
        first = min(t, traces.samples - LANES)
        tail = (simd.lane_numbers(LANES) + (first - pivot)) * slope
        values = (read(traces, row, channel, first) - tail) * lanes_between(t - first, LANES)
        simd.store(trace, at + first, simd.load(trace, at + first, LANES) + values * weight)


@inline
def _clear(trace: Array, samples: int) -> None:
    for t in range(0, samples, LANES):
        simd.store(trace, t, simd.fill(0.0, LANES))


@inline
def find_edge(traces: Traces, row: int, detector: Detector, edges: Edges) -> int:
    """The sample at which the core (without one, the segments' sum) changes most; -1 if flat."""
    n, stride, trace = traces.samples, _stride(detector), edges.trace
    margin = EDGE_TAPS * stride + LANES
    _clear(trace, margin + n)
    if detector.core >= 0:
        _add_channel(traces, row, detector.core, detector, 1.0, 0.0, trace, margin)
    else:
        for channel in range(detector.gain.size):
            _add_channel(
                traces, row, channel, detector, float(detector.gain[channel]), 0.0, trace, margin
            )
    first, last = simd.fill(trace[margin], LANES), simd.fill(trace[margin + n - 1], LANES)
    for t in range(0, margin, LANES):
        simd.store(trace, max(0, margin - LANES - t), first)
        simd.store(trace, margin + n + t, last)
    largest = where = simd.fill(0.0, LANES)
    for t in range(0, n, LANES):
        step = simd.fill(0.0, LANES)
        for k in range(1, EDGE_TAPS + 1):
            after = simd.load(trace, margin + t + k * stride, LANES)
            step += after - simd.load(trace, margin + t - k * stride, LANES)
        size = simd.maximum(step, 0.0 - step)
        simd.store(edges.steps, t, size)
        where = simd.if_less(largest, size, simd.lane_numbers(LANES) + t, where)
        largest = simd.maximum(size, largest)
    peak = simd.greatest(largest)
    if not peak > 0:
        return -1
    return int(simd.least(simd.if_less(largest, peak, n - 1, where)))


@inline
def second_edge(
    samples: int, detector: Detector, edge: int, onset: int, noise: float, edges: Edges
) -> float:
    """How far the edge filter rises again before or after the pulse, over the least rise that is
    taken for a pile-up. `noise` is in counts."""
    steps, reach = edges.steps, EDGE_TAPS * _stride(detector)
    first = min(max(onset - reach, 0), edge)
    last = max(min(onset + detector.window - detector.lead, samples - 1), edge)
    rise = simd.fill(0.0, LANES)
    for t in range(0, samples, LANES):
        values = simd.load(steps, t, LANES)
        rise = simd.maximum((values - steps[first]) * lanes_between(0, first - t), rise)
        rise = simd.maximum((values - steps[last]) * lanes_between(last - t, samples - t), rise)
    return simd.greatest(rise) / max(SMALLEST_PILE_UP * steps[edge], _PILE_UP_NOISE * noise)


@inline
def crossings(trace: Array, head: int, tail: int, low: float, step: float) -> tuple[float, ...]:
    """The times, in samples, at which a pulse crosses each of ONSET_LEVELS.

    The pulse has baseline `low` and height `step`. The search walks back from `tail` to `head`.
    """
    t = tail - 1
    t60 = t30 = t10 = 0.0
    for level in ONSET_LEVELS:
        threshold = low + level * step
        while t > head and simd.item(trace, t) >= threshold:
            t -= 1
        rise = trace[min(t + 1, tail - 1)] - trace[t]
        fraction = min(max((threshold - trace[t]) / rise, -1.0), 1.0) if rise > 0 else 0.0
        t60, t30, t10 = t30, t10, t + fraction
    return t60, t30, t10


@kernel
def onset_times(pulses: Array, out: Array) -> None:
    """Fill `out` (rows, 3) with the `crossings` of pulses (rows, samples) that rise from 0 to 1."""
    for row in range(pulses.shape[0]):
        out[row, 0], out[row, 1], out[row, 2] = crossings(pulses[row], 0, pulses.shape[1], 0.0, 1.0)


@inline
def find_t0(
    traces: Traces,
    row: int,
    detector: Detector,
    head: int,
    tail: int,
    levels: Levels,
    edges: Edges,
    out: Pulses,
) -> float:
    """Find t0, in samples, on the sum of core and hit segments: it rises early for any position."""
    gain, core, count = detector.gain, detector.core, out.n_segments[row]
    _clear(edges.trace, traces.samples)
    low, step, dead = 0.0, 1.0 * (core >= 0), False
    for k in range(count):
        step += out.charges[row, k]
        dead |= gain[out.segments[row, k]] == 0
    for k in range(gain.size if dead else count + (core >= 0)):
        channel = k if dead else core if k == count else out.segments[row, k]
        weight = float(gain[channel] * out.scale[row, int(channel == core)])
        if dead:  # a dead segment's signal is the core's minus all the other segments'
            is_hit = False
            for j in range(count):
                is_hit |= out.segments[row, j] == channel
            weight *= 2 if channel == core else 0 if is_hit else -1
        _add_channel(traces, row, channel, detector, weight, tail - (LEVEL + 1) / 2, edges.trace, 0)
        low += weight * levels.before[channel]
    t60, t30, t10 = crossings(edges.trace, head, tail, low, step)
    onset = detector.onset[out.segments[row, 0]]
    return t10 + onset[0] * (t60 - t10) + onset[1] * (t30 - t10) + onset[2]
