"""Turn channel statistics into candidate corrections, for `Diagnosis` to try.

A candidate is a list of corrections that are tried together.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from psatool.core.arrays import Array
from psatool.decomposition.locator import Locator
from psatool.detector.layout import DETECTOR
from psatool.electronics.estimators import BySegment, delays, log_gains, silent_channels
from psatool.electronics.quantiles import quantiles
from psatool.electronics.statistics import CLEAR_CHARGE, ChannelStatistics
from psatool.quality.corrections import (
    Correction,
    Downweight,
    LeaveOut,
    Realign,
    Rescale,
)
from psatool.quality.spans import SHORTEST_PART, Masks, best_span, parts_of

Candidates = Iterator[list[Correction]]

_NOISY, _NOISY_CORE = 2.2, 4.0  # times the others' rms; the core's pulse adds to its own
_NOISE_RATIO_CAP = 2.5  # on a variance over its limit, either way, so that no one event decides
_FEWEST_NOISY, _NOISY_EVIDENCE = 20, 15.0  # events over the limit, and the sum of their log ratios
_NOISE_BIAS = 1.13  # the true rms over the median rms of eight samples

_FEWEST_INVERTED, _INVERTED_SEGMENTS = 20, 4  # events and hit segments, to blame the core
_UPRIGHT_WEIGHT = 4  # inverted events that one upright event outweighs
_INVERTED_RATIOS = (-3, -0.3)  # segment over core: -1, give or take a wrong gain
_FEW_HITS = 4  # with fewer in a segment, one inverted event makes it a candidate
_MOST_TRIED_SINGLY = 4  # inverted channels; more would use up the trials
_LOUD_WEIGHT = 60  # quiet events that a loud one outweighs; a live channel is loud in one of 30
_FEWEST_CONSTANT = 10  # events in a row whose constant trace shows a channel that is switched off
_MUTE = 0.004  # of events: a channel that is loud in fewer shows nothing

_LEAST_GAIN, _LEAST_CORE_GAIN = 0.03, 0.02  # in log gain; less hardly moves a hit
_LEAST_CORE_DRIFT = 0.005  # which moves every energy; segments whose gains scatter hide so little
_LEAST_LAG, _LEAST_CORE_LAG = 0.45, 0.7  # samples; the core's slower preamplifier looks like a lag
_SEGMENT_SIGMAS, _LAG_SIGMAS = 6.0, 4.5  # for one segment of 36 in 15 parts to stand out
_GROUP_SIGMAS, _DRIFT_SIGMAS = 3.0, 4.0  # for a board's segments to agree; for a drift to show
_BOARD_SIGMAS, _CORE_SIGMAS = 1.3, 2.0  # of one segment, added to the least lag of each
_HEALTHY_SIGMAS, _HEALTHY_SHARE = 2.0, 0.3  # this share of segments so near 0 puts the centre there
_FEWEST_ON_BOARD, _BOARD_AGREEMENT = 4, 0.85  # hit segments, and the share that must lag alike

_SURPLUS, _SURPLUS_SIGMAS = 0.15, 12.0  # of the core's charge, plus noise: beyond any usual gain
_SURPLUS_MATCH = 0.25  # of the surplus: how closely one channel's charge must equal it
_FEWEST_BLAMED, _BLAMED_SHARE, _BLAMED_RATIO = 5, 0.005, 5  # events; of all; over a usual channel's


def noisy_channels(statistics: ChannelStatistics, locator: Locator) -> Masks:
    """Find noisy channels. They get no trial, as χ² cannot compare two sets of weights."""
    detector, found = locator.detector, Masks()
    scatter = statistics.scatter * detector.weight**2
    usual = quantiles(scatter[:, detector.gain != 0])[:, None]
    ratios = scatter / np.maximum(usual, statistics.noise**2 / 4 + 1e-30)
    limits = np.where(np.arange(scatter.shape[1]) == detector.core, _NOISY_CORE, _NOISY) ** 2
    evidence = np.log(np.clip(ratios / limits, 1 / _NOISE_RATIO_CAP, _NOISE_RATIO_CAP))
    for channel in np.flatnonzero((evidence > 0).sum(axis=0) >= _FEWEST_NOISY).tolist():
        span, total = best_span(evidence[:, channel])
        if total > _NOISY_EVIDENCE:
            factor = float(f"{np.sqrt(np.median(ratios[span, channel])):.2g}")
            usual_rms = float(f"{_NOISE_BIAS * statistics.noise:.2g}")
            found[Downweight("noisy", (channel,), factor, usual_rms)] = span
    return found


def inverted_core(statistics: ChannelStatistics, locator: Locator) -> Masks:
    """Find where the core's sign has changed. It gets no trial, as the fit accepts either sign."""
    core, single = locator.detector.core, statistics.single
    span, total = best_span(np.where(statistics.ratio < 0, 1, -_UPRIGHT_WEIGHT) * single)
    segments = len(np.unique(statistics.main[span & single]))
    if core < 0 or total < _FEWEST_INVERTED or segments < _INVERTED_SEGMENTS:
        return {}
    return {Rescale("inverted", (core,), -1.0): span}


def dead_so_far(statistics: ChannelStatistics, locator: Locator, known: list[Correction]) -> Masks:
    """Find the channels that are silent in all the events or constant in some, and follow the
    `known` dead ones until they show signals again. No trial fit is needed to tell."""
    count, found, loud = len(statistics.main), Masks(), statistics.loud
    for correction in known:
        silence = np.r_[0, np.cumsum(np.where(loud[:, correction.channels[0]], -_LOUD_WEIGHT, 1))]
        has_ended = silence.max() - silence[-1] > 2 * _LOUD_WEIGHT
        if not has_ended or silence.max() > 2 * _LOUD_WEIGHT:
            found[correction] = np.arange(count) < (silence.argmax() if has_ended else count)
    for channel, rows in silent_channels(statistics, locator.detector).items():
        if rows == slice(0, count):
            found[LeaveOut("dead", (channel,))] = np.ones(count, bool)
    constant = statistics.constant & (locator.detector.gain != 0)
    for channel in np.flatnonzero(constant.sum(axis=0) >= _FEWEST_CONSTANT).tolist():
        span, total = best_span(np.where(constant[:, channel], 1, -_LOUD_WEIGHT))
        if total >= _FEWEST_CONSTANT:
            found[LeaveOut("dead", (channel,))] = span
    return found


def plainly_working(
    left_out: list[Correction], statistics: ChannelStatistics, core: int, fits: Array
) -> Array:
    """Tell in which events one of these channels works: a dead one if it shows any signal, and
    another if it holds a strong charge in an event that `fits` well."""
    channels = [correction.channels[0] for correction in left_out]
    if left_out[0].kind == "dead":
        return np.asarray(statistics.loud[:, channels].any(axis=1))
    return statistics.single & fits & (np.isin(statistics.main, channels) | (core in channels))


def possibly_ended(corrections: list[Correction]) -> Candidates:
    """Propose to end corrections: all of a kind, as they may have begun together, and then each."""
    for kind in dict.fromkeys(correction.kind for correction in corrections):
        yield (group := [correction for correction in corrections if correction.kind == kind])
        if len(group) <= _MOST_TRIED_SINGLY:
            yield from ([correction] for correction in group)


def dead(statistics: ChannelStatistics, locator: Locator) -> Candidates:
    """Propose to leave out silent channels, together if they fell silent together."""
    silent = silent_channels(statistics, locator.detector)
    while silent:
        rows = max(silent.values(), key=lambda span: span.stop - span.start)
        mute = (statistics.loud[rows].mean(axis=0) < _MUTE) & (locator.detector.gain != 0)
        together = [channel for channel, span in silent.items() if mute[channel] or span == rows]
        # A channel whose neighbours are all dead is never expected to show anything.
        if mute.sum() > len(together) > 2:
            yield [LeaveOut("dead", (channel,)) for channel in np.flatnonzero(mute).tolist()]
        yield [LeaveOut("dead", (channel,)) for channel in together]
        silent = {channel: span for channel, span in silent.items() if channel not in together}


def inverted(statistics: ChannelStatistics) -> Candidates:
    """Propose to invert the segments whose charge has the opposite sign to the core's."""
    main, single, ratio = statistics.main, statistics.single, statistics.ratio
    wrong = single & (ratio > _INVERTED_RATIOS[0]) & (ratio < _INVERTED_RATIOS[1])
    counts, hits = (np.bincount(main[k], minlength=len(statistics.net.T)) for k in (wrong, single))
    channels = np.flatnonzero((counts >= 2) | ((counts == 1) & (hits < _FEW_HITS))).tolist()
    corrections: list[Correction] = [Rescale("inverted", (channel,), -1.0) for channel in channels]
    if corrections:
        yield corrections
    if 1 < len(corrections) <= _MOST_TRIED_SINGLY:
        yield from ([correction] for correction in corrections)


def _centre(values: Array, spread: float, least: float) -> float:
    """Return the healthy segments' value: the median of those near 0, if there are enough."""
    near = np.abs(values) < _HEALTHY_SIGMAS * spread + least / 2
    return float(np.median(values[near] if near.mean() > _HEALTHY_SHARE else values))


def _comparable(estimates: list[BySegment]) -> list[BySegment]:
    """Keep the estimates that have enough segments to tell which one stands out."""
    # A part's spread may be small by chance, and the whole's large if a fault covers half of it.
    least = min(estimates[0].spread, float(np.median([e.spread for e in estimates])))
    return [e._replace(spread=max(e.spread, least)) for e in estimates if np.isfinite(e.spread)]


def usual_core_gain(statistics: ChannelStatistics) -> float:
    """Return the log of the core's relative gain in the first events, or 0 if it is a fault."""
    early = log_gains(statistics, slice(max(len(statistics.main) // 8, SHORTEST_PART)))
    usual = abs(early.of_core) < max(_LEAST_CORE_GAIN, _SEGMENT_SIGMAS * early.spread) < np.inf
    return early.of_core if usual else 0.0


def gains(statistics: ChannelStatistics, locator: Locator, usual_core: float) -> Candidates:
    """Propose to rescale the core or segments. `usual_core` is the run's `usual_core_gain`."""
    parts = _comparable([log_gains(statistics, rows) for rows in parts_of(len(statistics.main))])
    if (core := locator.detector.core) < 0:
        return
    for segments, values, errors, spread in parts:
        # Each segment is compared with itself in the whole chunk, as parts may light other ones.
        whole = parts[0].values[np.searchsorted(parts[0].segments, segments)]
        offset = _centre(parts[0].values + usual_core, spread, _LEAST_GAIN)
        drift = np.median(values - whole) + offset
        least = min(_LEAST_CORE_DRIFT + spread / 2, _LEAST_CORE_GAIN)
        if abs(drift) > least + _DRIFT_SIGMAS * np.median(errors) / np.sqrt(len(errors)):
            yield [Rescale("gain-drift", (core,), round(float(np.exp(-drift)), 3))]
    for segments, values, errors, spread in parts:  # later, as the core's drift can look like these
        centre = _centre(values + usual_core, spread, _LEAST_GAIN) - usual_core
        limits = np.maximum(_LEAST_GAIN, _SEGMENT_SIGMAS * np.maximum(spread, errors))
        if (off := np.abs(values - centre) > limits).any():
            factors = np.exp(values - centre).round(3)[off].tolist()
            pairs = zip(segments[off].tolist(), factors, strict=True)
            yield [Rescale("gain-drift", (segment,), factor) for segment, factor in pairs]


def refined_gain(
    drift: Correction, span: Array, statistics: ChannelStatistics, core: int, usual_core: float
) -> Correction:
    """Measure a gain again on just the events `span`, in whose `statistics` it is corrected. It was
    proposed from a part of the chunk that may have held healthy events too."""
    found = log_gains(replace(statistics, alone=statistics.alone & span))
    if drift.channels == (core,):
        left = found.of_core - usual_core if np.isfinite(found.spread) else 0.0
    else:
        left = (found.values + found.of_core)[found.segments == drift.channels[0]].sum()
    return replace(drift, value=round(drift.value * float(np.exp(left)), 3))


def lags(statistics: ChannelStatistics, locator: Locator) -> Candidates:
    """Propose to move the core, a digitiser board's segments, or single segments in time."""
    core, per_board = locator.detector.core, DETECTOR.segments_per_board

    def realigned(channels: Iterable[int], lags: Iterable[float]) -> list[Correction]:
        """Whole samples only: interpolation would smooth the noise, and so always lower χ²."""
        ratio = locator.basis.layout.sample_period_ns / locator.recording.sample_period_ns
        whole = {channel: round(lag * ratio) for channel, lag in zip(channels, lags, strict=False)}
        return [Realign("lag", (channel,), lag) for channel, lag in whole.items() if lag]

    parts = _comparable([delays(statistics, rows) for rows in parts_of(len(statistics.main))])
    for segments, values, errors, spread in parts:
        centre = _centre(values, spread, _LEAST_LAG)
        if abs(centre) > _LEAST_CORE_LAG + _CORE_SIGMAS * spread:
            yield realigned([core], [-centre])
        late = values - centre
        for board in np.unique(segments // per_board).tolist():
            members = segments // per_board == board
            lag = float(np.median(late[members]))
            tolerance = np.maximum(abs(lag) / 2, _GROUP_SIGMAS * errors[members])
            agree = np.mean(np.abs(late[members] - lag) < tolerance) > _BOARD_AGREEMENT
            is_large = abs(lag) > _LEAST_LAG + _BOARD_SIGMAS * spread
            if members.sum() >= _FEWEST_ON_BOARD and agree and is_large:
                channels = range(locator.basis.channels)[per_board * board :][:per_board]
                yield realigned((k for k in channels if k != core), repeat(lag))
        true_spread = np.sqrt(max(spread**2 - np.median(errors) ** 2 / 2, 0))
        limits = np.maximum(max(_LEAST_LAG, _SEGMENT_SIGMAS * true_spread), _LAG_SIGMAS * errors)
        if (off := np.abs(late) > limits).any():
            yield realigned(segments[off].tolist(), late[off].tolist())


def surplus(statistics: ChannelStatistics, locator: Locator) -> Candidates:
    """Propose to leave out a segment that often holds a charge which the core lacks."""
    core, noise = locator.detector.core, statistics.noise
    if core < 0:
        return
    clear = statistics.net * (np.abs(statistics.net) > CLEAR_CHARGE * noise)
    excess = (clear.sum(axis=1) - 2 * clear[:, core])[:, None]
    large = np.abs(excess) > _SURPLUS * np.abs(clear[:, [core]]) + _SURPLUS_SIGMAS * noise
    blamed = (large & (np.abs(excess - clear) < _SURPLUS_MATCH * np.abs(excess))).sum(axis=0)
    blamed[core] = 0
    least = max(_FEWEST_BLAMED, _BLAMED_SHARE * len(clear), _BLAMED_RATIO * np.median(blamed))
    for channel in np.argsort(-blamed)[:2].tolist():
        if blamed[channel] > least:
            yield [LeaveOut("disagrees", (channel,))]
