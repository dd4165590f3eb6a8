"""What a run's first events reveal: dead channels, polarity, decay and the core's range.

The findings are yes-or-no or coarsely rounded, so that a few bad events change nothing.
"""

import numpy as np

from psatool.basis.model import Layout, Learnt
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.electronics.readout import detector_for
from psatool.electronics.response import ideal_response
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.preprocess.traces import as_traces

_FEWEST_EVENTS = 4
_SETTLING_NS = 250.0  # from 90% of a pulse until its preamplifier's rise no longer shows
_USUAL_GAINS = 0.15  # a core further than this from the segments is on another range
_SAME_NOISE = 0.15
_SMALLEST_DECAY = 0.002  # across the window; less is not worth correcting


def survey(
    waveforms: Array, layout: Layout, recording: Recording, gains: Array | None = None
) -> Readout:
    """`waveforms` (rows, channels, samples) have the basis's sample period. `gains` are those
    known beforehand, with 0 for a dead channel."""
    response, traces = ideal_response(recording.channels), as_traces(waveforms)
    if gains is not None:
        response.dead[:], response.gain[:] = gains == 0, np.where(gains == 0, 1, gains)
    pulses = preprocess(traces, detector_for(layout, recording, Readout(response)))
    good = np.flatnonzero(pulses.status == Status.GOOD)
    with_pulse = len(good) + np.count_nonzero(pulses.status == Status.PILE_UP)
    if layout.core >= 0 and with_pulse < 0.1 * len(waveforms):
        response.dead[layout.core] = True
        coreless = preprocess(traces, detector_for(layout, recording, Readout(response)))
        without = np.flatnonzero(coreless.status == Status.GOOD)
        if len(without) >= max(5 * len(good), _FEWEST_EVENTS):
            pulses, good = coreless, without
        else:
            response.dead[layout.core] = False
    if len(good) < _FEWEST_EVENTS:
        return Readout(response)
    core_gain = 1 / np.median(pulses.charges[good].sum(axis=1, dtype=float))
    if abs(np.log(core_gain)) > _USUAL_GAINS:
        response.gain[layout.core] *= 2 ** (round(64 * np.log2(core_gain)) / 64)
        pulses = preprocess(traces, detector_for(layout, recording, Readout(response)))
        good = np.flatnonzero(pulses.status == Status.GOOD)
    response.dead[_dead_segments(waveforms, layout, pulses, good)] = True
    response.decay_per_us[:] = _decay_per_us(waveforms, layout, pulses, good, response.gain)
    return Readout(response, 1.0 if np.sign(pulses.scale[good]).prod(axis=1).mean() >= 0 else -1.0)


def _dead_segments(waveforms: Array, layout: Layout, pulses: Pulses, good: Array) -> Array:
    """Those that never hold charge, and stay silent when their neighbours are hit."""
    segments, charges = pulses.segments[good], pulses.charges[good]
    suspects = np.setdiff1d(np.arange(waveforms.shape[1]), [layout.core, *segments[charges > 0.1]])
    if not suspects.size:
        return suspects
    times = np.round(pulses.t0[good]).astype(int)[:, None] + np.arange(layout.window)
    times = times.clip(0, waveforms.shape[2] - 1)[:, None, :]
    power = waveforms[good[:, None, None], suspects[:, None], times].var(axis=2, dtype=float)
    noise = (pulses.noise[good] * pulses.energy[good]).astype(float) ** 2
    deposit = (charges[:, 0] * pulses.energy[good]).astype(float) ** 2
    least, usual = layout.transients[:, segments[:, 0]][:, :, suspects] * deposit[:, None]
    missing = np.count_nonzero(pulses.status == Status.NO_SEGMENT) >= 2

    dead = []
    for seen, low, mean in zip(power.T, least.T, usual.T, strict=True):
        far = mean < 0.05 * noise
        quiet = seen[far].mean() if far.sum() >= 20 else np.median(noise)
        scatter = quiet * np.sqrt(6 / layout.window)  # allows for correlated noise
        weights = mean / (np.linalg.norm(mean) or 1)
        excess, surely, probably = weights @ (seen - quiet), weights @ low, weights @ mean
        dead.append(
            (not seen.any() and np.median(pulses.noise[good]) > 1e-3)
            or (surely > 6 * scatter and excess < 0.3 * surely)
            or (missing and probably > 8 * scatter and excess < 0.03 * probably + 3 * scatter)
        )
    return suspects[np.array(dead, bool)]


def _decay_per_us(
    waveforms: Array, layout: Layout, pulses: Pulses, good: Array, gain: Array
) -> float:
    """From the slope of the hit segments' traces once they have settled; 0 if none shows."""
    period, segment = layout.sample_period_ns, pulses.segments[good, 0]
    t = np.arange(waveforms.shape[2])
    baseline, slope = (
        np.broadcast_to(each, waveforms.shape[:2])[good, segment, None]
        for each in (pulses.baseline, pulses.slope)
    )
    signals = waveforms[good, segment] - (baseline + slope * t)
    signals *= (pulses.scale[good, 0] / pulses.charges[good, 0] / gain[segment])[:, None]
    first = np.argmax(signals > 0.9, axis=1) + round(_SETTLING_NS / period)
    first = np.maximum(first, pulses.t0[good] + layout.lead + 1.5 * layout.rise)[:, None]
    used = (t >= first) & (t < first + 2 * layout.window)
    enough = used.sum(axis=1) >= 20
    if enough.sum() < _FEWEST_EVENTS:
        return 0.0
    used, signals = used[enough], signals[enough]
    count = used.sum(axis=1)
    centred = used * (t - ((used * t).sum(axis=1) / count)[:, None])
    rates = -(centred * signals).sum(axis=1) / (centred**2).sum(axis=1)
    rates /= (used * signals).sum(axis=1) / count
    rate = np.median(rates)
    error = 1.9 * np.median(np.abs(rates - rate)) / np.sqrt(len(rates))
    if not rate > max(5 * error, _SMALLEST_DECAY / layout.window):
        return 0.0
    return 2 ** (round(2 * np.log2(rate * 1000 / period)) / 2)


def measured_noise(
    waveforms: Array, layout: Layout, recording: Recording, readout: Readout
) -> float:
    """The median of what preprocessing finds when it is not told, in counts; 0 without events."""
    detector = detector_for(layout, recording, readout)._replace(noise=0.0)
    pulses = preprocess(as_traces(waveforms), detector)
    good = pulses.status == Status.GOOD
    return float(np.median((pulses.noise * pulses.energy)[good])) if good.any() else 0.0


def adapted(learnt: Learnt, waveforms: Array, layout: Layout, recording: Recording) -> Readout:
    """A learnt read-out for another run, which may have lost a channel or have another scale."""
    response = learnt.readout.response
    seen = survey(waveforms, layout, recording, np.where(response.dead, 0, response.gain))
    response = response._replace(dead=response.dead | seen.response.dead)
    readout = learnt.readout._replace(response=response)
    ratio = measured_noise(waveforms, layout, recording, readout) / learnt.measured_noise
    if ratio and abs(np.log(ratio)) > _SAME_NOISE:
        readout = readout._replace(response=response._replace(noise=response.noise * ratio))
    if np.isinf(readout.baseline_samples):  # that run's baselines were known; these may not be
        readout = readout._replace(baseline_samples=float(layout.lead))
    return readout
