"""Try the causes of a mismatch that spoil every event alike: the sample period, and the sector at
which the numbering starts. Neither shows in the samples, nor in any single channel."""

from collections.abc import Iterator

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.quality.corrections import Correction, OtherPeriod, Reorder
from psatool.quality.decomposer import Decomposer

_EVENTS = 50  # the most energetic, on which each cause is tried
_MORE_EVENTS = 300  # to choose among orders, as a crystal is much like its mirror image
_WORST_CHI2 = 1e4  # for an event that is lost with a correction
_PERIODS_NS = np.array([1, 2, 2.5, 4, 5, 6.25, 8, 10, 12.5, 16, 20, 25, 32, 40, 50, 100])
_PERIOD_FACTORS = (1.05, 4.1)  # the least and the most by which those tried differ from the stated
# A slow crystal fits a longer period a little better, so a period must remove most of the misfit.
_PERIOD_SHARE, _PERIOD_EVIDENCE = 0.45, 0.15  # of the mean log χ²: the most left, the least removed
# With a mismatched basis, turned sectors fit better in up to 62% of a healthy run's events.
_TURN_SHARE, _TURN_SIGMAS = 0.85, 5.0  # of the events, that must fit better; and their mean gain
_FEWEST_SEGMENTS = 10  # that are hit, since a few points may happen to resemble others


def _other_periods(stated_ns: float) -> Iterator[Correction]:
    for period in _PERIODS_NS.tolist():
        if _PERIOD_FACTORS[0] < max(period / stated_ns, stated_ns / period) < _PERIOD_FACTORS[1]:
            yield OtherPeriod("sample-period", (), period)


def _turned_sectors(layout: Layout) -> Iterator[Correction]:
    """Yield the orders that number the sectors from another one, or the other way round."""
    if layout.channel_order:
        stated = DETECTOR.renumbering(layout.channel_order, ChannelOrder.BY_LAYER)[:-1]
        forwards = stated.reshape(-1, 6)  # (layers, sectors)
        turns = (np.roll(s, k, axis=1) for s in (forwards, forwards[:, ::-1]) for k in range(6))
        for order in list(turns)[1:]:
            yield Reorder("channel-order", tuple(stated.tolist()), 0, tuple(order.ravel().tolist()))


def cause_of_mismatch(decomposer: Decomposer, waveforms: Array) -> Correction | None:
    """Return the correction with which (events, channels, samples) fit far better, if any."""
    found = _best_correction(decomposer, waveforms, _EVENTS)
    if isinstance(found, Reorder):
        return _best_correction(decomposer, waveforms, _MORE_EVENTS) or found
    return found


def _best_correction(decomposer: Decomposer, waveforms: Array, count: int) -> Correction | None:
    """Try every cause on the `count` most energetic events."""
    traces, locator = decomposer.inspected(waveforms)
    pulses = locator.preprocess(traces)[1]
    waveforms = waveforms[np.argsort(-pulses.energy * (pulses.status == 0), kind="stable")[:count]]
    events, hits = decomposer(waveforms).located
    is_fitted, best, most = np.isfinite(events["chi2"]), None, 0.0
    before = np.log(events["chi2"][is_fitted].clip(1, _WORST_CHI2))
    candidates = list(_other_periods(decomposer.recording.sample_period_ns))
    if len(np.unique(hits["segment"])) >= _FEWEST_SEGMENTS:
        candidates += _turned_sectors(decomposer.basis.layout)
    for correction in candidates if is_fitted.any() else ():
        try:
            trial = decomposer.corrected_by([*decomposer.corrections, correction])
            chi2 = np.nan_to_num(trial(waveforms[is_fitted]).located.events["chi2"], nan=np.inf)
        except PsaError:  # this period would leave too few samples
            continue
        gains = before - np.log(chi2.clip(1, _WORST_CHI2))
        if isinstance(correction, OtherPeriod):
            least = max((1 - _PERIOD_SHARE) * before.mean(), _PERIOD_EVIDENCE)
        else:
            is_common = np.mean(chi2 < events["chi2"][is_fitted]) > _TURN_SHARE
            least = _TURN_SIGMAS * gains.std() / np.sqrt(len(gains)) if is_common else np.inf
        if gains.mean() > max(least, most):
            best, most = correction, gains.mean()
    return best
