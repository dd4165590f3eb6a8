"""First look at raw events: is there a pulse, where does it start, which segments hold charge.

Everything is measured from the event alone, so no event's result depends on another's.
"""

from typing import NamedTuple

import numpy as np

from psatool.arrays import Array
from psatool.kernels import simd
from psatool.kernels.jit import helper, inline, kernel
from psatool.kernels.simd import LANES
from psatool.kernels.traces import Traces, all_finite, lanes_between, read
from psatool.status import Status

MAX_SEGMENTS = 8
LEVEL = LANES // 2  # samples averaged for a level before or after the edge
EDGE_TAPS = 8  # samples on each side of the edge filter
BASELINE_SAMPLES = 64
SIGNIFICANCE = 5.0  # of a net charge, in standard deviations
SMALLEST_SHARE = 0.01  # of the event's charge that makes a segment a hit segment
NOISE_FLOOR = 1e-4  # relative to the charge: lets noise-free events through
ONSET_LEVELS = (0.6, 0.3, 0.1)


class Detector(NamedTuple):
    """What conditioning needs from the basis and the read-out."""

    core: int  # -1 if there is none
    window: int  # samples in a reference signal
    lead: int  # of which this many precede the pulse
    rise: int  # samples that a typical pulse takes
    covered: Array  # (channels,) whether the basis has points in this segment
    onset: Array  # (channels, 3) window start = t10 + this . (t60 - t10, t30 - t10, 1)
    gain: Array  # (channels,) factor on the counts; 0 for a dead channel
    zero_baseline: bool
    noise: float  # in counts; 0 to measure it


class Pulses(NamedTuple):
    """One row per event. Charges and noise are in units of `energy`."""

    status: Array
    energy: Array  # net charge in counts
    noise: Array
    start: Array  # the sample at which the basis's window is estimated to begin
    n_segments: Array
    segments: Array  # (rows, MAX_SEGMENTS), largest charge first
    charges: Array  # (rows, MAX_SEGMENTS)
    scale: Array  # (rows, 2) from counts to unit charge, with polarity: segments, core
    baseline: Array  # (rows, channels) counts at sample 0
    slope: Array  # (rows, channels) counts per sample


class Scratch(NamedTuple):
    trace: Array  # one trace with margins
    edge: Array  # the edge filter's output
    before: Array  # (channels,) level before the edge
    net: Array  # (channels,)
    fall: Array  # (channels,) how much the level is still falling after the edge
    variance: Array  # (channels,)


def _floats(*shape: int) -> Array:
    return np.zeros(shape, np.float32)


def new_pulses(rows: int, channels: int) -> Pulses:
    return Pulses(
        status=np.zeros(rows, np.uint8),
        energy=_floats(rows),
        noise=_floats(rows),
        start=_floats(rows),
        n_segments=np.zeros(rows, np.int32),
        segments=np.zeros((rows, MAX_SEGMENTS), np.int32),
        charges=_floats(rows, MAX_SEGMENTS),
        scale=_floats(rows, 2),
        baseline=_floats(rows, channels),
        slope=_floats(rows, channels),
    )


def condition(traces: Traces, detector: Detector) -> Pulses:
    rows, channels = traces.data.shape[:2]
    pulses = new_pulses(rows, channels)
    length = traces.samples + 2 * (EDGE_TAPS * max(1, detector.rise) + 2 * LANES)
    per_channel = (_floats(channels + LANES) for _ in range(4))
    _condition(traces, detector, Scratch(_floats(length), _floats(length), *per_channel), pulses)
    return pulses


@inline
def _edge_stride(detector: Detector) -> int:
    return max(1, (detector.rise + EDGE_TAPS) // (2 * EDGE_TAPS))


@inline
def _add_channel(
    traces: Traces, row: int, channel: int, weight: float, trace: Array, at: int
) -> None:
    """trace[at:] += weight * the channel's samples."""
    for t in range(0, traces.samples, LANES):
        first = min(t, traces.samples - LANES)
        values = read(traces, row, channel, first) * lanes_between(t - first, LANES)
        simd.store(trace, at + first, simd.load(trace, at + first, LANES) + values * weight)


@inline
def _clear(trace: Array, samples: int) -> None:
    for t in range(0, samples, LANES):
        simd.store(trace, t, simd.fill(0.0, LANES))


@inline
def _find_edge(traces: Traces, row: int, detector: Detector, scratch: Scratch) -> int:
    """The sample at which the core, or else the sum of the segments, changes most."""
    n, stride, trace = traces.samples, _edge_stride(detector), scratch.trace
    margin = EDGE_TAPS * stride + LANES
    _clear(trace, margin + n)
    if detector.core >= 0:
        _add_channel(traces, row, detector.core, 1.0, trace, margin)
    else:
        for channel in range(traces.data.shape[1]):
            _add_channel(traces, row, channel, detector.gain[channel], trace, margin)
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
        simd.store(scratch.edge, t, step)
        size = simd.maximum(step, 0.0 - step)
        where = simd.if_less(largest, size, simd.lane_numbers(LANES) + t, where)
        largest = simd.maximum(size, largest)
    peak = simd.greatest(largest)
    if not peak > 0:
        return -1
    return int(simd.least(simd.if_less(largest, peak, n - 1, where)))


@inline
def _measure_levels(
    traces: Traces, row: int, detector: Detector, head: int, tail: int, unit: float, out: Scratch
) -> None:
    """Each channel's net charge, and its variance over the LANES samples before `tail`."""
    early, late = lanes_between(0, LEVEL), lanes_between(LEVEL, LANES)
    for channel in range(traces.data.shape[1]):
        before = np.float32(0.0)
        if not detector.zero_baseline:
            before = simd.total(read(traces, row, channel, head) * early) / np.float32(LEVEL)
        values = (read(traces, row, channel, tail - LANES) - before) * (
            detector.gain[channel] * np.float32(unit)
        )
        mean = simd.total(values) / np.float32(LANES)
        net = simd.total(values * late) / np.float32(LEVEL)
        values -= mean
        out.before[channel] = before
        out.net[channel] = net
        out.fall[channel] = np.float32(2.0) * (mean - net)
        out.variance[channel] = simd.total(values * values) / np.float32(LANES - 1)


@inline
def _pooled_variance(variance: Array, channels: int) -> float:
    """The mean variance, less the channels that are constant or still hold a pulse."""
    limit, mean, kept = np.inf, 0.0, -1.0
    for _ in range(12):
        summed = count = simd.fill(0.0, LANES)
        for first in range(0, channels, LANES):
            values = simd.load(variance, first, LANES)
            use = simd.if_less(0.0, values, simd.if_less(values, limit, 1.0, 0.0), 0.0)
            summed += values * use
            count += use
        used = simd.total(count)
        if used == kept or used == 0:
            break
        kept, mean = used, simd.total(summed) / used
        limit = 2.5 * mean  # noise alone passes this once in a thousand channels
    return mean


@inline
def _find_segments(
    detector: Detector, scratch: Scratch, sign: float, threshold: float, row: int, out: Pulses
) -> int:
    """List the segments with net charge, largest first, and return how many there are."""
    count = 0
    for channel in range(detector.gain.size):
        net = sign * scratch.net[channel]
        # The end of a slow transient is not a net charge: it is still falling.
        if net < threshold or channel == detector.core or net < sign * scratch.fall[channel]:
            continue
        if count == MAX_SEGMENTS:
            return count + 1
        slot = count
        while slot > 0 and out.charges[row, slot - 1] < net:
            out.charges[row, slot] = out.charges[row, slot - 1]
            out.segments[row, slot] = out.segments[row, slot - 1]
            slot -= 1
        out.charges[row, slot] = net
        out.segments[row, slot] = channel
        count += 1
    return count


@inline
def _is_saturated(
    traces: Traces, row: int, channel: int, tail: int, rising: bool, noisy: bool
) -> bool:
    """Whether the pulse reaches the limit of its type, or ends too flat for its noise."""
    values = read(traces, row, channel, tail - LANES)
    top, bottom = simd.greatest(values), simd.least(values)
    at_limit = top >= traces.highest if rising else bottom <= traces.lowest
    if at_limit or not noisy:
        return at_limit
    apart = values - (top if rising else bottom)
    return simd.total(simd.if_less(0.0, apart * apart, 0.0, 1.0)) >= 10


@inline
def crossings(trace: Array, head: int, tail: int, low: float, step: float) -> tuple[float, ...]:
    """Walking back from `tail`, when the trace first drops below each of ONSET_LEVELS."""
    t = tail - 1
    t60 = t30 = t10 = 0.0
    for level in ONSET_LEVELS:
        threshold = low + level * step
        while t > head and trace[t] >= threshold:
            t -= 1
        rise = trace[min(t + 1, tail - 1)] - trace[t]
        fraction = min(max((threshold - trace[t]) / rise, -1.0), 1.0) if rise > 0 else 0.0
        t60, t30, t10 = t30, t10, t + fraction
    return t60, t30, t10


@kernel
def onset_times(pulses: Array, out: Array) -> None:
    """`crossings` for unit pulses (rows, samples), from which the basis learns its onsets."""
    for row in range(pulses.shape[0]):
        out[row, 0], out[row, 1], out[row, 2] = crossings(pulses[row], 0, pulses.shape[1], 0.0, 1.0)


@inline
def _window_start(
    traces: Traces, row: int, detector: Detector, head: int, tail: int, work: Scratch, out: Pulses
) -> float:
    """Time the sum of the core and the hit segments, which rises early wherever the hit is."""
    _clear(work.trace, traces.samples)
    low = step = 0.0
    for k in range(out.n_segments[row] + (detector.core >= 0)):
        is_core = k == out.n_segments[row]
        channel = detector.core if is_core else out.segments[row, k]
        weight = detector.gain[channel] * out.scale[row, int(is_core)]
        _add_channel(traces, row, channel, weight, work.trace, 0)
        low += weight * work.before[channel]
        step += 1.0 if is_core else out.charges[row, k]
    t60, t30, t10 = crossings(work.trace, head, tail, low, step)
    onset = detector.onset[out.segments[row, 0]]
    return t10 + onset[0] * (t60 - t10) + onset[1] * (t30 - t10) + onset[2]


@helper
def _measure_baselines(traces: Traces, row: int, stop: int, out: Pulses) -> None:
    """The mean of up to BASELINE_SAMPLES before `stop`."""
    first = max(0, stop - BASELINE_SAMPLES)
    for channel in range(traces.data.shape[1]):
        summed = simd.fill(0.0, LANES)
        for t in range(first, stop, LANES):
            at = min(t, traces.samples - LANES)
            summed += read(traces, row, channel, at) * lanes_between(t - at, stop - at)
        out.baseline[row, channel] = simd.total(summed) / (stop - first)


@inline
def _inspect(traces: Traces, row: int, detector: Detector, work: Scratch, out: Pulses) -> Status:
    n, channels, core = traces.samples, traces.data.shape[1], detector.core
    if not all_finite(traces, row):
        return Status.NOT_FINITE
    edge = _find_edge(traces, row, detector, work)
    if edge < 0:
        return Status.FLAT
    span = detector.window - detector.lead
    head = min(max(0, edge - span - LEVEL), n - LANES)
    tail = max(min(n, edge + span), LANES)
    unit = EDGE_TAPS / abs(work.edge[edge])  # keeps squares in range, whatever the input's unit
    _measure_levels(traces, row, detector, head, tail, unit, work)
    noise = detector.noise * unit
    if noise == 0:
        noise = np.sqrt(_pooled_variance(work.variance, channels))

    strongest = 0.0
    for channel in range(channels):
        if channel != core and abs(work.net[channel]) > abs(strongest):
            strongest = work.net[channel]
    charge = work.net[core] if core >= 0 else strongest
    resolution = SIGNIFICANCE * noise * np.sqrt((1 if detector.zero_baseline else 2) / LEVEL)
    if not abs(charge) > max(resolution, 0.2):
        return Status.NOISE_ONLY
    sign = 1.0 if strongest > 0 else -1.0
    count = _find_segments(
        detector, work, sign, max(resolution, SMALLEST_SHARE * abs(charge)), row, out
    )
    # Integer traces can be flat without being clipped, if the noise is below one count.
    noisy = noise > (1.5 * unit if np.isfinite(traces.highest) else 1e-3 * abs(charge))
    if core >= 0 and _is_saturated(traces, row, core, tail, charge > 0, noisy):
        return Status.SATURATED
    for k in range(min(count, MAX_SEGMENTS)):
        if _is_saturated(traces, row, out.segments[row, k], tail, sign > 0, noisy):
            return Status.SATURATED
    if edge < 2 or edge > n - LEVEL:
        return Status.EDGE_OUTSIDE
    if count == 0:
        return Status.NO_SEGMENT
    if count > MAX_SEGMENTS:
        return Status.TOO_MANY_SEGMENTS

    collected = 0.0
    for k in range(count):
        if not detector.covered[out.segments[row, k]]:
            return Status.NO_REFERENCE
        collected += out.charges[row, k]
    energy = abs(charge) if core >= 0 else collected
    for k in range(count):
        out.charges[row, k] /= energy
    out.n_segments[row] = count
    out.energy[row] = energy / unit
    out.noise[row] = max(noise / energy, NOISE_FLOOR)
    out.scale[row, 0] = sign * unit / energy
    out.scale[row, 1] = np.sign(charge) * unit / energy

    out.start[row] = _window_start(traces, row, detector, head, tail, work, out)
    onset = out.start[row] + detector.lead
    if not (-3 if detector.zero_baseline else 4) <= onset <= n - detector.rise - LEVEL:
        return Status.EDGE_OUTSIDE
    if not detector.zero_baseline:
        _measure_baselines(traces, row, max(2, int(onset) - 2), out)
    return Status.GOOD


@kernel
def _condition(traces: Traces, detector: Detector, scratch: Scratch, out: Pulses) -> None:
    for row in range(traces.data.shape[0]):
        out.status[row] = _inspect(traces, row, detector, scratch, out).value
