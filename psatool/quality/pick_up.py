"""Find and subtract pick-up: a disturbance that channels share, or a tone on each of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.quality.clipping import Censored
from psatool.quality.corrections import Correction, Step, Text
from psatool.quality.spans import spread

_TAIL = 16  # samples at the end of a trace, where the image charges have ended
_STRONG = 8.0  # a disturbance's variance over that of a channel's noise, from which it harms fits
_SMALLEST = 2e-3  # of the pulse, rms; the ends of slow image charges are shared too, but less

_BEGUN = 0.02  # of its height: a pulse that has risen so far has begun
_FEWEST_BEFORE = 3  # samples before the pulse, in which a disturbance can be seen to move
_FEWEST_EVENTS, _FEWEST_CHANNELS = 20, 8  # from which a covariance of channels is estimated
_FEWEST_PAIRS = 10  # events in which two channels are quiet; with fewer their covariance shrinks
_PULSE_HEIGHT = 3.0  # times the height that a fifth of the channels reach: a pulse, not pick-up
_LEAST_CORRELATION = 0.12  # between two channels; less is chance
_MOST_MODES = 3  # independent sources; more would absorb the image charges
_QUIET_POWER = 1.3  # times the noise's variance: what a channel without a signal may show
_BEFORE_PULSE = 0.04  # the least share of a mode's variance that must show at both ends of a trace
_FEWEST_DISTURBED = 0.1  # of the events, in which it must show
_AFFECTED = 0.25  # of the strongest channel's amplitude: a channel that picks the source up
_SELDOM_QUIET = 0.3  # of the usual share of events: a channel so seldom quiet cannot be measured
_EVERYWHERE, _FEWEST_AFFECTED = 0.9, 4  # channels: the share that means all; the count worth a mode
_REWEIGHTINGS = 3  # of the robust fit of the sources, after which it hardly changes

_TONE_EVENTS, _TONE_SAMPLES = 60, 512  # the most that go into a spectrum
_FEWEST_TRACES, _SHORTEST_TRACE = 200, 32  # quiet traces, and samples, that a spectrum needs
_OVERSAMPLING = 4  # bins of the spectrum for each cycle in a trace
_PEAK_WIDTH = 3 * _OVERSAMPLING  # bins from a peak to the background with which it is compared
_FINE_FREQUENCIES = np.linspace(-1.5, 1.5, 33)  # bins about the peak, in which a tone is fitted


@dataclass(frozen=True)
class SubtractShared(Correction):
    """Fits each event's shared disturbance on its quiet channels, and subtracts it from all.

    `modes`, (sources, channels), say how strongly each channel picks up each source. `value` is the
    variance of a channel's noise, in counts².
    """

    modes: tuple[tuple[float, ...], ...] = ()
    on_zero: bool = False  # whether the baselines are zero
    step = Step.SUBTRACT_SHARED

    def apply(self, traces: Array) -> Array:
        modes = np.array(self.modes, np.float32)
        moving = np.nan_to_num(traces - traces.mean(axis=2, keepdims=True))
        left = moving - np.median(moving, axis=1, keepdims=True) * (not self.channels)
        for _ in range(_REWEIGHTINGS):  # a channel with a pulse or an image charge loses its weight
            power = np.einsum("nct,nct->nc", left, left) / traces.shape[2]
            weights = (power > 0) / np.maximum(power / (_QUIET_POWER * self.value), 1) ** 2
            weighted = weights[:, None] * modes
            normal = weighted @ modes.T + 1e-9 * np.eye(len(modes), dtype=np.float32)
            sources = np.linalg.solve(normal, weighted @ moving)
            left = moving - modes.T @ sources
        needed = (sources**2).mean(axis=2).sum(axis=1) > _STRONG / 2 * self.value
        shared = modes.T @ sources[needed]
        # The sources have lost their means, which a baseline that is known to be zero must not.
        offsets = traces[needed].mean(axis=2, keepdims=True)
        shared += (
            modes.T @ np.linalg.solve(normal[needed], weighted[needed] @ offsets) * self.on_zero
        )
        traces[needed] -= shared
        return needed

    def describe(self, channels: str, period_ns: float) -> Text:
        where = channels if self.channels else "every channel"
        return Text(f"pick-up on {where}", "it was subtracted", "check the grounding and shields")


class FitTone(Censored):
    """Fits a sine of `value` cycles per sample beside the hits, with a phase for each channel."""

    step, restores = Step.FIT_TONE, True

    def missing(self, traces: Array) -> Array:
        return np.ones(traces.shape, bool)

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        waves = _waves(traces.shape[2], np.array([self.value]))[0]
        return traces - (traces - predicted) @ waves @ waves.T

    def describe(self, channels: str, period_ns: float) -> Text:
        problem = f"pick-up of {1000 * self.value / period_ns:.2g} MHz on every channel"
        return Text(problem, "it was subtracted", "check the grounding")


def _waves(samples: int, frequencies: Array) -> Array:
    """Return orthonormal sines and cosines: (frequencies, samples, 2)."""
    phases = 2 * np.pi * frequencies[:, None] * np.arange(samples)
    return np.linalg.qr(np.dstack([np.sin(phases), np.cos(phases)]))[0].astype(np.float32)


def _tone(traces: Array) -> float | None:
    """Return the frequency, in cycles per sample, of a peak in the quieter channels' spectrum."""
    traces = traces[spread(len(traces), _TONE_EVENTS), :, :_TONE_SAMPLES]
    sizes, samples = traces.var(axis=2), traces.shape[2]
    quiet = traces[(sizes <= np.median(sizes, axis=1, keepdims=True)) & (sizes > 0)]
    quiet = quiet - quiet.mean(axis=1, keepdims=True)
    if len(quiet) < _FEWEST_TRACES or samples < _SHORTEST_TRACE:
        return None
    power = (np.abs(np.fft.rfft(quiet, _OVERSAMPLING * samples)) ** 2).mean(axis=0)
    peak = _OVERSAMPLING + int(power[_OVERSAMPLING:-1].argmax())  # at least one cycle in a trace
    above, below = peak + _PEAK_WIDTH, peak - _PEAK_WIDTH
    beside = power[
        [above if above < len(power) else below, below if 2 * below >= _PEAK_WIDTH else -1]
    ]
    height = np.median(extremes_of(traces).height.max(axis=1))
    least = max(_STRONG * beside.max(), (_SMALLEST * height * samples) ** 2)
    if peak == _OVERSAMPLING or power[peak] < least:
        return None
    near = (peak + _FINE_FREQUENCIES) / (_OVERSAMPLING * samples)
    waves = _waves(samples, near)
    waves = np.linalg.qr(waves - waves.mean(axis=1, keepdims=True))[0]
    best = ((quiet @ waves) ** 2).sum(axis=(1, 2)).argmax()
    return float(near[best]) if _lasts(quiet, quiet @ waves[best] @ waves[best].T) else None


def _lasts(traces: Array, tone: Array) -> bool:
    """Whether the tone reaches both ends of the traces, as the peak of image charges does not."""
    for end in (slice(_TAIL // 2), slice(-_TAIL // 2, None)):
        wave = tone[:, end] - tone[:, end].mean(axis=1, keepdims=True)
        if (wave * traces[:, end]).sum() < 0.5 * (wave**2).sum():
            return False
    return True


def find_pick_up(traces: Array) -> Iterator[Correction]:
    """Yield the corrections for any pick-up in (events, channels, samples)."""
    shared = list(_find_shared(traces))
    yield from shared
    if not shared and (tone := _tone(traces)):
        yield FitTone("pick-up", (), tone)


def _samples_before_pulse(traces: Array, heights: Array) -> int:
    """Count the samples before a typical pulse begins, which are few at a long sample period."""
    events, tallest = np.arange(len(traces)), heights.argmax(axis=1)
    risen = traces[events, tallest, : _TAIL // 2 + 1] - traces[events, tallest, :1]
    typical = np.median(risen / np.maximum(heights[events, tallest, None], 1e-30), axis=0)
    begun = np.append(np.abs(typical) > _BEGUN, True).argmax()
    return max(int(begun) - 1, _FEWEST_BEFORE)


def _find_shared(traces: Array) -> Iterator[SubtractShared]:
    """Find sources as the principal components of the quiet channels' tails."""
    channels = traces.shape[1]
    if channels < _FEWEST_CHANNELS or len(traces) < _FEWEST_EVENTS:
        return
    heights = extremes_of(traces).height
    tails = traces[:, :, -_TAIL:] - traces[:, :, -_TAIL:].mean(axis=2, keepdims=True)
    limit = _PULSE_HEIGHT * np.sort(heights, axis=1)[:, -channels // 5, None]
    quiet = (heights <= limit) & (heights < 0.5 * heights.max(axis=1, keepdims=True))
    quiet_tails = (tails * quiet[:, :, None]).swapaxes(0, 1).reshape(channels, -1)
    pairs = _TAIL * (quiet.T.astype(np.float32) @ quiet)
    covariance = (quiet_tails @ quiet_tails.T).astype(float) / np.maximum(
        pairs, _TAIL * _FEWEST_PAIRS
    )
    sizes = np.sqrt(np.diag(covariance))
    noise = float(np.median(np.linalg.eigvalsh(covariance)))
    # A channel that is merely noisy shares nothing, and must not make a mode of its own.
    covariance *= np.abs(covariance) > _LEAST_CORRELATION * np.outer(sizes, sizes)
    others = np.abs(covariance - np.diag(sizes**2)).max(axis=1)
    np.fill_diagonal(covariance, np.minimum(sizes**2, others + noise))
    variances, modes = (x[..., ::-1] for x in np.linalg.eigh(covariance))
    least = max(_STRONG * noise, channels * (_SMALLEST * np.median(heights.max(axis=1))) ** 2 / 4)
    modes = modes[:, : min(np.count_nonzero(variances > least), _MOST_MODES)]
    if not modes.size or noise <= 0:
        return
    # Image charges that run on into the tail are shared too, but are not there before the pulse.
    ends = (traces[:, :, : _samples_before_pulse(traces, heights)], traces[:, :, -_TAIL:])
    powers = [np.einsum("nct,nc->nt", end, quiet * modes[:, 0]).var(axis=1) for end in ends]
    # So are the tails of large pulses, but only in a few events.
    lesser = np.minimum(*powers)
    usual = np.quantile(lesser, 1 - _FEWEST_DISTURBED)
    if min(usual, lesser.mean()) < max(_QUIET_POWER * noise, _BEFORE_PULSE * variances[0]):
        return
    strength = np.linalg.norm(modes, axis=1)
    unknown = quiet.mean(axis=0) < _SELDOM_QUIET * np.median(quiet.mean(axis=0))
    affected = (strength > _AFFECTED * strength.max()) | unknown
    everywhere = affected.mean() > _EVERYWHERE
    # The core is never quiet, but where its pulses have settled it follows the sources too.
    modes[unknown] = 0
    weights = quiet[:, None] * modes.T
    sources = weights @ tails / (weights * modes.T).sum(axis=2, keepdims=True).clip(min=1e-9)
    # The sources' own noise is taken out of their power, as it would lower the core's share.
    power = ((sources**2).sum(axis=2) - _TAIL * noise).clip(min=_TAIL * noise)
    shares = tails[:, unknown] @ sources.swapaxes(1, 2) / power[:, None]
    modes[unknown] = np.median(shares[power[:, 0] >= np.quantile(power[:, 0], 0.95) / 4], axis=0)
    named = () if everywhere else tuple(np.flatnonzero(affected & ~unknown).tolist())
    if everywhere or len(named) >= _FEWEST_AFFECTED:
        on_zero = bool(np.median(np.abs(np.median(traces[:, :, 0], axis=0))) < noise**0.5)
        yield SubtractShared("pick-up", named, noise, tuple(map(tuple, modes.T.tolist())), on_zero)
