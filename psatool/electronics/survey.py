"""Estimate the read-out from a run's first events: dead channels, polarity, decay, core range.

Each result is yes or no, or is coarsely rounded, so that a few bad events change nothing.
"""

import numpy as np

from psatool.basis.model import Layout, Learnt
from psatool.core.arrays import Array
from psatool.core.chain import Readout, Response
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.electronics.estimators import live_channels, log_gains, silent_channels
from psatool.electronics.readout import detector_for
from psatool.electronics.response import ideal_response
from psatool.electronics.statistics import CLEAR_CHARGE, channel_statistics
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.preprocess.traces import as_traces

_FEWEST_EVENTS = 4  # for a median that one bad event cannot move
_USUAL_GAINS = 0.15  # in log gain: a core further than this from the segments is on another range
_GAIN_STEPS, _DECAY_STEPS = 64, 2  # in each factor of two, to which the results are rounded
_SAME_NOISE = 0.15  # in log noise: a learnt noise that is this close is kept
_RISEN, _SETTLING_NS = 0.9, 250.0  # this long after this share of a pulse, its rise has ended
_SHORTEST_TAIL = 8  # samples, on which a slope can be measured
_MEDIAN_ERROR = 1.9  # a median's error x √events, in median absolute deviations
_DECAY_SIGMAS = 5.0  # by which a decay must differ from none
_SMALLEST_DECAY = 0.002  # of the charge, across the window; less is not worth correcting


def survey(
    waveforms: Array, layout: Layout, recording: Recording, gains: Array | None = None
) -> Readout:
    """Estimate the read-out from (events, channels, samples) at the basis's sample period.

    `gains`, (channels,), are those known beforehand, with 0 for a dead channel.
    """
    response = ideal_response(recording.channels)
    if gains is not None:
        response.dead[:], response.gain[:] = gains == 0, np.where(gains == 0, 1, gains)
    if len(waveforms) < _FEWEST_EVENTS:
        return Readout(response)
    dead, core_gain = _dead_and_core_gain(waveforms, layout, recording, response)
    if layout.core in dead:
        response.dead[layout.core] = True
    elif abs(core_gain) > _USUAL_GAINS:
        response.gain[layout.core] *= _rounded(np.exp(core_gain), _GAIN_STEPS)
        dead, _ = _dead_and_core_gain(waveforms, layout, recording, response)
    pulses = preprocess(as_traces(waveforms), detector_for(layout, recording, Readout(response)))
    good = np.flatnonzero(pulses.status == Status.GOOD)
    if len(good) < _FEWEST_EVENTS:
        return Readout(response)
    response.dead[dead] = True
    response.decay_per_us[:] = _decay_per_us(waveforms, layout, pulses, response.gain)
    return Readout(response, 1.0 if np.sign(pulses.scale[good]).prod(axis=1).mean() >= 0 else -1.0)


def _rounded(value: float, steps: int) -> float:
    return 2 ** (round(steps * np.log2(value)) / steps)


def _dead_and_core_gain(
    waveforms: Array, layout: Layout, recording: Recording, response: Response
) -> tuple[list[int], float]:
    """Return the channels that are dead in all events, and the log of the core's relative gain."""
    detector = detector_for(layout, recording, Readout(response))
    statistics = channel_statistics(waveforms, layout, detector, response, CLEAR_CHARGE)
    silent = silent_channels(statistics, detector)
    unsigned = statistics._replace(ratio=np.abs(statistics.ratio))  # the polarity is not yet known
    dead = [channel for channel, rows in silent.items() if rows == slice(0, len(waveforms))]
    return dead, log_gains(unsigned).of_core


def revived(waveforms: Array, layout: Layout, recording: Recording, readout: Readout) -> Array:
    """Tell which of the channels that `readout` has as dead work in these events: a mask."""
    dead = readout.response.dead
    if not dead.any() or not len(waveforms):
        return np.zeros_like(dead)
    response = _with_typical_values(readout.response, dead)
    detector = detector_for(layout, recording, readout._replace(response=response))
    statistics = channel_statistics(waveforms, layout, detector, response, 2 * CLEAR_CHARGE)
    return dead & live_channels(statistics, layout.core)


def _with_typical_values(response: Response, channels: Array) -> Response:
    """Make the `channels`, a mask, live, with the median parameters of the other live ones."""
    live, changed = ~response.dead, {}
    for name in ("gain", "delay_ns", "rise_ns", "decay_per_us", "noise"):
        values = getattr(response, name)
        changed[name] = np.where(channels, np.median(values[live]) if live.any() else 1, values)
    return response._replace(dead=response.dead & ~channels, **changed)  # type: ignore[arg-type]


def tail_decay(
    waveforms: Array, layout: Layout, pulses: Pulses, gain: Array
) -> tuple[float, float]:
    """Measure the preamplifiers' decay rate on the hit segments' tails, once they have settled.

    Returns the rate and its uncertainty, per µs. That is infinite if the traces end too soon.
    """
    good = np.flatnonzero(pulses.status == Status.GOOD)
    period, segment, t = (
        layout.sample_period_ns,
        pulses.segments[good, 0],
        np.arange(waveforms.shape[2]),
    )
    baseline, slope = (
        np.broadcast_to(values, waveforms.shape[:2])[good, segment, None]
        for values in (pulses.baseline, pulses.slope)
    )
    signals = waveforms[good, segment] - (baseline + slope * t)
    signals *= (pulses.scale[good, 0] / pulses.charges[good, 0] / gain[segment])[:, None]
    first = np.argmax(signals > _RISEN, axis=1) + round(_SETTLING_NS / period)
    first = np.maximum(first, pulses.t0[good] + layout.lead + 1.5 * layout.rise)[:, None]
    used = (t >= first) & (t < first + 2 * layout.window)
    enough = used.sum(axis=1) >= _SHORTEST_TAIL
    if enough.sum() < _FEWEST_EVENTS:
        return 0.0, np.inf
    used, signals, good = used[enough], signals[enough], good[enough]
    count = used.sum(axis=1)
    centred = used * (t - ((used * t).sum(axis=1) / count)[:, None])
    spread = (centred**2).sum(axis=1)
    rates = -(centred * signals).sum(axis=1) / spread / ((used * signals).sum(axis=1) / count)
    # A long tail on a large pulse counts most. The weighted median ignores piled-up events.
    precision = np.sqrt(spread) * pulses.energy[good] * pulses.charges[good, 0]
    order = np.argsort(rates)
    weights = np.cumsum(precision[order])
    rate = rates[order[np.searchsorted(weights, weights[-1] / 2)]]
    error = _MEDIAN_ERROR * np.median(np.abs(rates - rate) * precision) / np.linalg.norm(precision)
    return float(rate * 1000 / period), float(error * 1000 / period)


def _decay_per_us(waveforms: Array, layout: Layout, pulses: Pulses, gain: Array) -> float:
    """Return the decay rate, coarsely rounded, or 0 if it is uncertain or too slow to matter."""
    rate, error = tail_decay(waveforms, layout, pulses, gain)
    smallest = _SMALLEST_DECAY * 1000 / (layout.window * layout.sample_period_ns)
    return _rounded(rate, _DECAY_STEPS) if rate > max(_DECAY_SIGMAS * error, smallest) else 0.0


def measured_noise(
    waveforms: Array, layout: Layout, recording: Recording, readout: Readout
) -> float:
    """Return the median noise that preprocessing measures, in counts; 0 without good events."""
    detector = detector_for(layout, recording, readout)._replace(noise=0.0)
    pulses = preprocess(as_traces(waveforms), detector)
    good = pulses.status == Status.GOOD
    return float(np.median((pulses.noise * pulses.energy)[good])) if good.any() else 0.0


def adapted(learnt: Learnt, waveforms: Array, layout: Layout, recording: Recording) -> Readout:
    """Adapt a learnt read-out to another run, whose dead channels and noise may differ.

    A channel that has come back gets the typical parameters, from which a fit can start.
    """
    back = revived(waveforms, layout, recording, learnt.readout)
    response = _with_typical_values(learnt.readout.response, back)
    surveyed = survey(waveforms, layout, recording, np.where(response.dead, 0, response.gain))
    response = response._replace(dead=surveyed.response.dead)
    readout = learnt.readout._replace(response=response)
    ratio = measured_noise(waveforms, layout, recording, readout) / learnt.measured_noise
    if ratio and abs(np.log(ratio)) > _SAME_NOISE:
        readout = readout._replace(response=response._replace(noise=response.noise * ratio))
    if np.isinf(readout.baseline_samples):  # that run's baselines were known; these may not be
        readout = readout._replace(baseline_samples=float(layout.lead))
    return readout
