"""Read an event's whole trace: which samples can be used, and which segments hold charge.

`Work.plain` holds each channel less its baseline, from LANES on. Its last row is how fast the
fastest channel moves, and the row before holds the net charges.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.pile_up.state import MOST_SEGMENTS, Event, Given
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.preprocess.traces import Traces, lanes_between, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES

_SPAN = 4  # samples in each of the two means whose difference measures a slope
# A trace is quiet where no channel moves by more than so many σ of a sample, or this share of the
# event's height, between those two means.
_QUIET_SIGMAS, _QUIET_SHARE = 4.5, 0.006
_SLOW_RISE = 1.3  # times the usual rise
_NEARLY_QUIET = 2.0  # times that limit: a preamplifier's overshoot still settling
_NET_SIGMAS, _NET_SHARE = 4.3, 0.005  # that a hit segment's net charge must exceed
_CLIPPED_RUN = 6  # samples that equal a channel's extreme


@inline
def _mean(plain: Array, channel: int, first: int) -> float:
    """The mean of _SPAN samples of a channel, from `first` on."""
    return simd.total(simd.load(plain, (channel, LANES + first), _SPAN)) * np.float32(1 / _SPAN)


@helper
def _first_clipped(traces: Traces, row: int, channel: int, samples: Array) -> int:
    """The first sample that lies at a channel's extreme, or the trace's length if too few do.
    `samples` is scratch."""
    n, top, equal = traces.samples, 0, 0
    for t in range(0, n, LANES):
        simd.store(samples, min(t, n - LANES), read(traces, row, channel, min(t, n - LANES)))
    for t in range(n):
        top = t if abs(samples[t] - samples[0]) > abs(samples[top] - samples[0]) else top
    for t in range(top, n):
        equal += samples[t] == samples[top]
    return top if top > 0 and equal >= _CLIPPED_RUN else n


@inline
def _read_channels(traces: Traces, row: int, detector: Detector, plain: Array) -> None:
    """Fill `plain`, but for the net charges. The first sample is repeated before the trace."""
    n, channels = traces.samples, detector.gain.size
    for channel in range(channels):
        start = simd.halves(simd.halves(read(traces, row, channel, 0))[0])[0]
        level = simd.total(start) * np.float32(0.0 if detector.zero_baseline else 1 / _SPAN)
        slope = item(detector.tail_decay, channel) * (item(detector.rest, channel) - level)
        gain = item(detector.gain, channel)
        simd.store(plain, (channel, 0), simd.fill((simd.lane(start, 0) - level) * gain, LANES))
        for t in range(0, n, LANES):
            at = min(t, n - LANES)
            baseline = (simd.lane_numbers(LANES) + at) * slope + level
            values = read(traces, row, channel, at) - baseline
            simd.store(plain, (channel, LANES + at), values * gain)
    for t in range(0, n, LANES):
        fastest = simd.fill(0.0, LANES)
        for channel in range(channels):
            step = simd.fill(0.0, LANES)
            for k in range(_SPAN):
                step += simd.load(plain, (channel, LANES + t + _SPAN + k), LANES)
                step -= simd.load(plain, (channel, LANES + t + k), LANES)
            fastest = simd.maximum(simd.maximum(step, 0.0 - step), fastest)
        simd.store(plain, (channels + 1, t), fastest * (1 / _SPAN))


@helper
def _quiet_place(moving: Array, begin: int, end: int, step: int, quiet: float) -> int:
    """Going from `begin` towards `end`, the first place that is about as quiet as any there."""
    least = np.inf
    for t in range(begin, end, step):
        least = min(least, moving[t])
    if least < _NEARLY_QUIET * quiet:
        for t in range(begin, end, step):
            if moving[t] <= max(quiet, 1.3 * least):
                return t
    return begin


@inline
def _choose_samples(n: int, given: Given, event: Event) -> None:
    """Leave out a pulse that the trace's start or end cuts off, if a quiet place parts it from the
    event's own."""
    plain, detector = given.work.plain, given.detector
    moving, last, height, trigger = plain[-1], n - 2 * _SPAN, 0.0, given.run.trigger
    for channel in range(detector.gain.size):
        height = max(height, abs(item(plain, (channel, LANES + n - 1))))
    quiet = max(_QUIET_SIGMAS * given.run.plain_noise, _QUIET_SHARE * height)
    # The own pulse cannot have finished by `onset`, and a slow one is well under way by `risen`.
    onset = round(max(trigger.earliest, trigger.latest - detector.rise)) + detector.lead
    risen = round(trigger.latest + _SLOW_RISE * detector.rise) + detector.lead
    early = _quiet_place(moving, 0, min(onset - _SPAN + 1, last), 1, quiet)
    late = _quiet_place(moving, last, max(risen - 2 * _SPAN - 2, early + LANES), -1, quiet)
    before = after = 0.0
    for channel in range(detector.gain.size if early > 0 or late < last else 0):
        before = max(before, abs(_mean(plain, channel, early + _SPAN) - plain[channel, LANES]))
        after = max(after, abs(plain[channel, LANES + n - 1] - _mean(plain, channel, late)))
    event.first, event.last, event.outside_time, event.outside_charge = 0, n, np.nan, np.nan
    if early > 0:
        event.first = early + _SPAN // 2
        event.outside_time = event.first - detector.rise - detector.lead
        event.outside_charge = before
    if late < last:
        event.last = late + _SPAN + _SPAN // 2
        event.outside_time = event.last - detector.lead
        event.outside_charge = after


@inline
def _list_hit_segments(plain: Array, detector: Detector, noise: float, event: Event) -> float:
    """List the segments with net charge, largest first, or none if there are too many. Returns the
    sign of their pulses."""
    net, strongest, total = plain[-2], 0.0, 0.0
    for channel in range(detector.gain.size):
        end = _mean(plain, channel, event.last - _SPAN) + _mean(
            plain, channel, event.last - 2 * _SPAN
        )
        net[channel] = end / 2 - _mean(plain, channel, event.first)
        total = max(total, abs(net[channel]))
        if channel != detector.core and abs(net[channel]) > abs(strongest):
            strongest = net[channel]
    sign, event.count = np.sign(strongest), 0
    for channel in range(detector.gain.size):
        charge = sign * net[channel]
        if detector.covered[channel] and charge > max(_NET_SIGMAS * noise, _NET_SHARE * total):
            if event.count == MOST_SEGMENTS:
                event.count = 0
                break
            place, event.count = event.count, event.count + 1
            while place > 0 and event.net[place - 1] < charge:
                event.segments[place] = event.segments[place - 1]
                event.net[place] = event.net[place - 1]
                place -= 1
            event.segments[place], event.net[place] = channel, charge
    return sign


@helper
def read_event(traces: Traces, row: int, is_saturated: bool, given: Given, event: Event) -> None:
    """Start `event` without any part, so that the residual is the trace, scaled and whitened as the
    fit's windows are. It has no hit segment if it cannot be fitted."""
    detector, work, n = given.detector, given.work, traces.samples
    plain, taps, clipped = work.plain, detector.whitening, 0
    _read_channels(traces, row, detector, plain)
    _choose_samples(n, given, event)
    sign = _list_hit_segments(plain, detector, given.run.plain_noise, event)
    event.samples = 0
    for channel in range(detector.gain.size):
        stop = _first_clipped(traces, row, channel, work.columns[0]) if is_saturated else n
        clipped += stop < n
        stop = min(stop, event.last) if item(detector.gain, channel) else 0
        event.samples += max(stop - event.first, 0)
        scale = np.sign(plain[-2, channel]) if channel == detector.core else sign
        scale *= item(detector.weight, channel)
        for t in range(0, n, LANES):
            white = simd.fill(0.0, LANES)
            for lag in range(3):
                white += simd.load(plain, (channel, LANES + t - lag), LANES) * item(taps, lag)
            used = lanes_between(event.first - t, stop - t)
            simd.store(work.residual, (channel, work.front + t), white * used * scale)
            simd.store(work.used, (channel, work.front + t), used)
    if clipped != is_saturated:  # with two channels clipped, nothing says how the charge is shared
        event.count = 0
    for pulse in range(2):
        for place in range(MOST_SEGMENTS):
            event.charges[pulse, place] = 0


@helper
def leave_out_from(given: Given, event: Event, last: int) -> None:
    """Stop using the samples from `last` on."""
    work, dropped = given.work, simd.fill(0.0, LANES)
    for channel in range(given.detector.gain.size):
        for t in range(work.front, work.stop, LANES):
            used = simd.load(work.used, (channel, t), LANES)
            kept = used * lanes_between(0, work.front + last - t)
            simd.store(work.used, (channel, t), kept)
            dropped += used - kept
    event.last, event.samples = last, event.samples - round(simd.total(dropped))
