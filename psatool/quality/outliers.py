"""Find a channel whose residual stands out from the others', whatever the cause."""

import numpy as np

from psatool.core.arrays import Array
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import residuals_of
from psatool.quality.candidates import Candidates
from psatool.quality.corrections import LeaveOut
from psatool.quality.spans import spread

_USUAL_EVENTS, _WORST_EVENTS, _WORST_SHARE = 200, 400, 1 / 8  # that are fitted again, at most
# The share of a channel's signal power that any fit may leave: of an image charge, of a net charge.
_ALLOWED = (0.05, 5e-4)
_BEYOND_USUAL = 8.0  # times the share that is usually left, if that allows more
_BEYOND_NOISE = 2.0  # times the noise's power, which is allowed as well
_CLEAR_SIGNAL = 10.0  # times the noise's power: a signal on which a misfit would show
_FEWEST_SEGMENTS = 3  # that are hit; around fewer, the basis's own error may single a channel out
_FEWEST_SIGNALS = 10  # that a channel is credited with, so that a dark one is not blamed by chance
_BLAME_RATIO, _BLAME_SIGMAS = 3.0, 5.0  # the blame must exceed so many times its due, by so much


def channel_residuals(locator: Locator, traces: Array) -> tuple[Array, Array, Array]:
    """Fit the traces, and return three arrays of shape (good events, channels).

    They are the mean squares of the residual and of the signal, both over the noise's, and whether
    the channel holds a net charge.
    """
    events = fit_events(locator, traces)
    if not len(events.row):
        none = np.zeros((0, locator.basis.channels))
        return none, none, none > 0
    residuals, variance = residuals_of(locator.basis, events), events.noise[:, None] ** 2
    channels = np.arange(locator.basis.channels)
    hit = (events.segments[:, :, None] == channels) & (events.charges[:, :, None] > 0)
    left, signal = ((x**2).mean(axis=2) for x in (residuals, events.windows - residuals))
    return left / variance, signal / variance, hit.any(axis=1) | (channels == locator.detector.core)


def disagreeing(locator: Locator, traces: Array, chi2: Array) -> Candidates:
    """Propose to leave out a channel that often has the worst residual. `chi2` is by event."""
    worst = np.argsort(-np.nan_to_num(chi2))[: min(_WORST_EVENTS, int(_WORST_SHARE * len(traces)))]
    rows = np.union1d(spread(len(traces), _USUAL_EVENTS), worst)
    left, signal, charged = channel_residuals(locator, traces[rows])
    if np.count_nonzero(charged.any(axis=0)) - (locator.detector.core >= 0) < _FEWEST_SEGMENTS:
        return
    excess, shares = left - 1, []
    for role, allowed in zip((~charged, charged), _ALLOWED, strict=True):
        clear = role & (signal > _CLEAR_SIGNAL)
        usual = np.median(excess[clear] / signal[clear]) if clear.any() else 0
        shares.append(max(allowed, _BEYOND_USUAL * usual))
    oddness = excess / (_BEYOND_NOISE + np.where(charged, shares[1], shares[0]) * signal)
    odd = oddness.max(axis=1, initial=0) > 1
    blamed = np.bincount(oddness[odd].argmax(axis=1), minlength=traces.shape[1])
    # A channel is due as much blame for each of its signals as the other channels get.
    exposed = np.maximum((signal > _CLEAR_SIGNAL).sum(axis=0), _FEWEST_SIGNALS)
    expected = exposed * (blamed.sum() - blamed) / (exposed.sum() - exposed) + 1
    surprise = (blamed - _BLAME_RATIO * expected) / np.sqrt(expected)
    for channel in np.argsort(-surprise)[:2].tolist():
        if surprise[channel] > _BLAME_SIGMAS:
            yield [LeaveOut("disagrees", (channel,))]
