"""The general net: a channel whose residual stands out from the others', whatever the cause."""

import numpy as np

from psatool.core.arrays import Array
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import residuals_of
from psatool.watch.mends import LeaveOut
from psatool.watch.spans import spread
from psatool.watch.suspects import Suspects

_MOST_EVENTS = 600
# The share of a channel's signal power that any fit may leave: of a transient, of a net charge.
_ALLOWED = (0.05, 5e-4)
_BEYOND_USUAL, _BEYOND_NOISE = 8.0, 2.0


def channel_residuals(locator: Locator, traces: Array) -> tuple[Array, Array, Array]:
    """For each good event and channel, the residual's mean square and the signal's, over the
    noise's; and whether the channel holds charge."""
    events = fit_events(locator, traces)
    if not len(events.row):
        none = np.zeros((0, locator.basis.channels))
        return none, none, none > 0
    residuals, variance = residuals_of(locator.basis, events), events.noise[:, None] ** 2
    channels = np.arange(locator.basis.channels)
    hit = (events.segments[:, :, None] == channels) & (events.charges[:, :, None] > 0)
    left, signal = ((each**2).mean(axis=2) for each in (residuals, events.windows - residuals))
    return left / variance, signal / variance, hit.any(axis=1) | (channels == locator.detector.core)


def disagreeing(locator: Locator, traces: Array, chi2: Array) -> Suspects:
    """`chi2` are the events', of which the worst are looked at, beside a few of the others."""
    worst = np.argsort(-np.nan_to_num(chi2))[: min(2 * _MOST_EVENTS // 3, len(traces) // 8)]
    rows = np.union1d(spread(len(traces), _MOST_EVENTS // 3), worst)
    left, signal, charged = channel_residuals(locator, traces[rows])
    excess, shares = left - 1, []
    for role, allowed in zip((~charged, charged), _ALLOWED, strict=True):
        clear = role & (signal > 10)
        usual = np.median(excess[clear] / signal[clear]) if clear.any() else 0
        shares.append(max(allowed, _BEYOND_USUAL * usual))
    oddness = excess / (_BEYOND_NOISE + np.where(charged, shares[1], shares[0]) * signal)
    odd = oddness.max(axis=1, initial=0) > 1
    blamed = np.bincount(oddness[odd].argmax(axis=1), minlength=traces.shape[1])
    # Against the channels that had as much chance to be wrong.
    exposed = np.maximum((signal > 10).sum(axis=0), 10)
    expected = exposed * (blamed.sum() - blamed) / (exposed.sum() - exposed) + 1
    surprise = (blamed - 3 * expected) / np.sqrt(expected)
    for channel in np.argsort(-surprise)[:2].tolist():
        if surprise[channel] > 5:
            yield [LeaveOut("disagrees", (channel,))]
