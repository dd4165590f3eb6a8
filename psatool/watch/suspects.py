"""From symptoms to mends that are worth a trial. Each function yields groups of them."""

from collections.abc import Iterator

import numpy as np

from psatool.core.arrays import Array, groups
from psatool.decomposition.locator import Locator
from psatool.watch.mends import Downweight, LeaveOut, Mend, Realign, Rescale
from psatool.watch.spans import Masks, best_span, parts_of
from psatool.watch.symptoms import Symptoms

Suspects = Iterator[list[Mend]]

_NOISY, _NOISY_CORE = 2.2, 4.0  # times the others' noise
_LEAST_GAIN, _LEAST_CORE_GAIN, _LEAST_LAG = 0.03, 0.02, 0.45
_BOARD = 9  # segments


def noisy_channels(seen: Symptoms, locator: Locator) -> Masks:
    """These need no trial, in which a change of weights could not be judged."""
    detector, found = locator.detector, Masks()
    scatter = seen.scatter * detector.weight**2
    usual = np.median(scatter[:, detector.gain != 0], axis=1, keepdims=True)
    ratios = scatter / np.maximum(usual, seen.noise**2 / 4 + 1e-30)
    limits = np.where(np.arange(scatter.shape[1]) == detector.core, _NOISY_CORE, _NOISY) ** 2
    evidence = np.log(np.clip(ratios / limits, 0.4, 2.5))
    for channel in np.flatnonzero((evidence > 0).sum(axis=0) >= 20).tolist():
        span, total = best_span(evidence[:, channel])
        if total > 15:
            factor = float(f"{np.sqrt(np.median(ratios[span, channel])):.2g}")
            found[Downweight("noisy", (channel,), factor, float(f"{1.13 * seen.noise:.2g}"))] = span
    return found


def inverted_core(seen: Symptoms, locator: Locator) -> Masks:
    """Against the run's start. Each event's fit finds its own signs, so no trial could tell."""
    core = locator.detector.core
    span, total = best_span(np.where(seen.ratio < 0, 1, -4) * seen.lone)
    if core < 0 or total < 20 or len(np.unique(seen.main[span & seen.lone])) < 4:
        return {}
    return {Rescale("inverted", (core,), -1.0): span}


def silent(seen: Symptoms, locator: Locator) -> Suspects:
    """Channels that show nothing for a while, though their neighbours are hit."""
    detector, count = locator.detector, len(seen.main)
    charge = seen.net[np.arange(count), seen.main, None] ** 2
    exposed = np.cumsum(detector.transients[seen.main] * charge > 8 * seen.floor, axis=0)
    loud, quiet = seen.loud, {}
    for channel in np.flatnonzero(detector.gain).tolist():
        ends = np.r_[0, np.flatnonzero(loud[:, channel]), count - 1]
        longest = int(np.diff(exposed[ends, channel]).argmax())
        if np.diff(exposed[ends, channel])[longest] >= 2 * np.log(count + 1):
            quiet[channel] = slice(ends[longest] + 1, ends[longest + 1])
    while quiet:
        own = max(quiet.values(), key=lambda each: each.stop - each.start)
        # Among dead neighbours, a channel is never expected to show anything.
        mute = (loud[own].mean(axis=0) < 0.004) & (detector.gain != 0)
        certain = [channel for channel, span in quiet.items() if mute[channel] or span == own]
        if mute.sum() > len(certain) > 2:
            yield [LeaveOut("dead", (channel,)) for channel in np.flatnonzero(mute).tolist()]
        yield [LeaveOut("dead", (channel,)) for channel in certain]
        quiet = {channel: span for channel, span in quiet.items() if channel not in certain}


def inverted(seen: Symptoms, locator: Locator) -> Suspects:
    wrong = seen.lone & (seen.ratio < -0.3) & (seen.ratio > -3)
    counts = np.bincount(seen.main[wrong], minlength=1)
    lit = np.bincount(seen.main[seen.lone], minlength=len(counts))[: len(counts)]
    channels = np.flatnonzero((counts >= 2) | ((counts == 1) & (lit < 4))).tolist()
    mends: list[Mend] = [Rescale("inverted", (channel,), -1.0) for channel in channels]
    if mends:
        yield mends
    if 1 < len(mends) <= 4:
        yield from ([mend] for mend in mends)


def _by_segment(seen: Symptoms, values: Array, rows: slice) -> tuple[Array, Array, Array, float]:
    """The segments that have lone events, their medians and those's errors, and how much
    neighbouring segments' medians differ when all is well."""
    used = np.flatnonzero(seen.lone[rows] & np.isfinite(values[rows]))
    own, members = values[rows][used], groups(seen.main[rows][used])
    if len(members) < 4:
        return np.zeros(0, int), np.zeros(0), np.zeros(0), np.inf
    segments, counts = np.array(list(members)), np.array([len(each) for each in members.values()])
    ordered, firsts = own[np.lexsort((own, seen.main[rows][used]))], np.cumsum(counts) - counts
    medians = (ordered[firsts + counts // 2] + ordered[firsts + (counts - 1) // 2]) / 2
    deviations = np.abs(ordered - np.repeat(medians, counts))[np.repeat(counts > 1, counts)]
    errors = 2.2 * (np.median(deviations) if deviations.size else np.inf) / np.sqrt(counts)
    errors[counts < 2] *= 3
    return segments, medians, errors, 1.05 * float(np.median(np.abs(np.diff(medians))))


def _centre(medians: Array, spread: float, least: float) -> float:
    """The value of the healthy segments: 0, if enough of them say so."""
    near = np.abs(medians) < 2 * spread + least / 2
    return float(np.median(medians[near] if near.mean() > 0.3 else medians))


def _log_ratio(seen: Symptoms) -> Array:
    return np.log(np.where(seen.ratio > 0.02, seen.ratio, np.nan))


def core_gain(seen: Symptoms) -> float:
    """The log of the core's gain over the segments', at the start; 0 if that is not tolerable."""
    early = slice(max(len(seen.main) // 8, 200))
    _, medians, _, spread = _by_segment(seen, _log_ratio(seen), early)
    value = -float(np.median(medians)) if medians.size else 0.0
    return value if abs(value) < max(_LEAST_CORE_GAIN, 3 * spread) else 0.0


def gains(seen: Symptoms, locator: Locator, usual_core: float) -> Suspects:
    """`usual_core` is the run's `core_gain`."""
    values, core, parts = _log_ratio(seen), locator.detector.core, parts_of(len(seen.main))
    if core < 0:
        return
    levels = [_by_segment(seen, values, rows) for rows in parts]
    own = dict(zip(*levels[0][:2], strict=True))
    for segments, medians, errors, spread in levels:
        if not segments.size:
            continue
        centre = _centre(medians + usual_core, spread, _LEAST_GAIN) - usual_core
        # Against each segment's own level, as the parts need not light the same ones.
        whole = np.array([own[each] for each in segments])
        steady = np.median(medians - whole) + _centre(
            levels[0][1] + usual_core, spread, _LEAST_GAIN
        )
        if abs(steady) > _LEAST_CORE_GAIN + 4 * np.median(errors) / np.sqrt(len(errors)):
            yield [Rescale("gain-drift", (core,), round(float(np.exp(-steady)), 3))]
        off = np.abs(medians - centre) > np.maximum(max(_LEAST_GAIN, 5 * spread), 5 * errors)
        factors = np.exp(medians - centre).round(3)[off].tolist()
        if factors:
            pairs = zip(segments[off].tolist(), factors, strict=True)
            yield [Rescale("gain-drift", (segment,), factor) for segment, factor in pairs]


def lags(seen: Symptoms, locator: Locator) -> Suspects:
    core, ratio = (
        locator.detector.core,
        locator.basis.layout.sample_period_ns / locator.recording.sample_period_ns,
    )

    def rounded(lag: float) -> float:
        lag *= ratio
        return float(round(lag) if abs(lag - round(lag)) < 0.3 and round(lag) else round(lag, 1))

    for rows in parts_of(len(seen.main)):
        segments, medians, errors, spread = _by_segment(seen, seen.lag, rows)
        if not segments.size:
            continue
        centre = _centre(medians, spread, _LEAST_LAG)
        if abs(centre) > max(_LEAST_LAG + 0.25, 3 * spread):
            yield [Realign("lag", (core,), rounded(-centre))]
        late = medians - centre
        own_spread = np.sqrt(max(spread**2 - np.median(errors) ** 2 / 2, 0))
        for board in np.unique(segments // _BOARD).tolist():
            members = segments // _BOARD == board
            value = float(np.median(late[members]))
            alike = np.abs(late[members] - value) < np.maximum(abs(value) / 2, 3 * errors[members])
            if (
                members.sum() > 3
                and alike.mean() > 0.85
                and abs(value) > max(_LEAST_LAG, 3 * spread)
            ):
                channels = range(
                    _BOARD * board, min(_BOARD * (board + 1), len(locator.detector.gain))
                )
                yield [Realign("lag", (each,), rounded(value)) for each in channels if each != core]
        off = np.abs(late) > np.maximum(max(_LEAST_LAG, 5 * own_spread), 4.5 * errors)
        if off.any():
            pairs = zip(segments[off].tolist(), late[off].tolist(), strict=True)
            yield [Realign("lag", (segment,), rounded(value)) for segment, value in pairs]


def surplus(seen: Symptoms, locator: Locator) -> Suspects:
    """Channels with a net charge that the core does not know of."""
    core = locator.detector.core
    if core < 0:
        return
    clear = seen.net * (np.abs(seen.net) > 6 * seen.noise)
    excess = (clear.sum(axis=1) - 2 * clear[:, core])[:, None]
    large = np.abs(excess) > 0.15 * np.abs(clear[:, [core]]) + 12 * seen.noise
    blamed = (large & (np.abs(excess - clear) < 0.25 * np.abs(excess))).sum(axis=0)
    blamed[core] = 0
    for channel in np.argsort(-blamed)[:2].tolist():
        if blamed[channel] > max(5, 0.005 * len(clear), 5 * np.median(blamed)):
            yield [LeaveOut("disagrees", (channel,))]
