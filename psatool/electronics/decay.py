"""Measure the preamplifiers' decay on the tails of the events' own pulses."""

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.pulses import Detector, Pulses

_FEWEST_EVENTS = 4  # for a median that one bad event cannot move
_RISEN, _SETTLING_NS = 0.9, 250.0  # this long after this share of a pulse, its rise has ended
_SHORTEST_TAIL = 8  # samples, on which a slope can be measured
_MEDIAN_ERROR = 1.9  # a median's error x √events, in median absolute deviations
# The scatter of few events may be small by chance. This widens the error as Student's t does at
# 5 σ, for a median absolute deviation, whose efficiency is 37%.
_FEW_EVENTS = 17
_DECAY_SIGMAS = 5.0  # by which a decay must differ from none, or from the one in use
_SMALLEST_DECAY = 0.002  # of the charge, across the window; less is not worth correcting
_STEPS = 2  # in each factor of two; crystals whose rounded decays agree can share one basis


def tail_decay(
    waveforms: Array, layout: Layout, pulses: Pulses, detector: Detector
) -> tuple[float, float]:
    """Measure the preamplifiers' decay rate on the hit segments' tails, once they have settled.

    Returns the rate and its uncertainty, per µs. That is infinite if the traces end too soon.
    """
    is_live = detector.gain[pulses.segments[:, 0]] != 0
    good = np.flatnonzero((pulses.status == Status.GOOD) & is_live)
    segment = pulses.segments[good, 0]
    period, t = layout.sample_period_ns, np.arange(waveforms.shape[2])
    baseline, slope = (
        np.broadcast_to(values, waveforms.shape[:2])[good, segment, None]
        for values in (pulses.baseline, pulses.slope)
    )
    signals = waveforms[good, segment] - (baseline + slope * t)
    signals *= (pulses.scale[good, 0] / pulses.charges[good, 0] * detector.gain[segment])[:, None]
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
    error *= 1 + _FEW_EVENTS / len(rates)
    return float(rate * 1000 / period), float(error * 1000 / period)


def rounded_decay(rate: float, error: float, known: float, layout: Layout) -> float:
    """Return the decay rate to use, per µs: the `known` one unless the measured `rate` differs
    from it by enough to matter, and by several times its `error`."""
    smallest = _SMALLEST_DECAY * 1000 / (layout.window * layout.sample_period_ns)
    if abs(rate - known) < max(_DECAY_SIGMAS * error, smallest, known / _STEPS / 2):
        return known
    return 2 ** (round(_STEPS * np.log2(rate)) / _STEPS) if rate > smallest else 0.0
