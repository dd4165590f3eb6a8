"""A disturbance that several channels share. It is measured where no pulse is, and taken off."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.watch.censored import Censored
from psatool.watch.mends import Mend
from psatool.watch.spans import spread

_TAIL, _MOST_MODES, _LEAST_CORRELATION = 16, 3, 0.12
_STRONG = 8.0  # a mode's variance over a channel's own
_SMALLEST = 2e-3  # of the pulse, rms; the ends of slow transients are shared too, but less


@dataclass(frozen=True)
class SubtractShared(Mend):
    """`modes` are how strongly each channel sees each source, and `value` is their own variance."""

    modes: tuple[tuple[float, ...], ...] = ()
    on_zero: bool = False  # whether the baselines are zero
    rank = 5

    def apply(self, traces: Array) -> Array:
        modes = np.array(self.modes, np.float32)
        moving = np.nan_to_num(traces - traces.mean(axis=2, keepdims=True))
        left = moving - np.median(moving, axis=1, keepdims=True) * (not self.channels)
        for _ in range(3):  # a channel with a pulse or a transient of its own has no say
            power = np.einsum("nct,nct->nc", left, left) / traces.shape[2]
            weights = (power > 0) / np.maximum(power / (1.3 * self.value), 1) ** 2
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

    def describe(self, channels: str, period_ns: float) -> str:
        where = channels if self.channels else "every channel"
        return f"pick-up on {where}, which was subtracted; check the grounding and the shields"


class FitTone(Censored):
    """A sine with a phase of its own on each channel, fitted beside the hits. `value` is its
    frequency in cycles per sample."""

    rank, undoes = 8, True

    def missing(self, traces: Array) -> Array:
        channels = np.isin(np.arange(traces.shape[1]), self.channels) | (not self.channels)
        return np.broadcast_to(channels[:, None], traces.shape)

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        waves = _waves(traces.shape[2], np.array([self.value]))[0]
        return traces - missing * ((traces - predicted) @ waves @ waves.T)

    def describe(self, channels: str, period_ns: float) -> str:
        where, mhz = channels if self.channels else "every channel", 1000 * self.value / period_ns
        return f"pick-up of {mhz:.2g} MHz on {where}, which was subtracted; check the grounding"


def _waves(samples: int, frequencies: Array) -> Array:
    """Orthonormal sines and cosines: (frequencies, samples, 2)."""
    phases = 2 * np.pi * frequencies[:, None] * np.arange(samples)
    return np.linalg.qr(np.dstack([np.sin(phases), np.cos(phases)]))[0].astype(np.float32)


def _tone(traces: Array) -> float | None:
    """The frequency of a peak in the spectrum of the quieter half of the channels."""
    traces, samples = traces[spread(len(traces), 60), :, :512], min(traces.shape[2], 512)
    sizes = traces.var(axis=2)
    quiet = traces[(sizes <= np.median(sizes, axis=1, keepdims=True)) & (sizes > 0)]
    quiet, bins = quiet - quiet.mean(axis=1, keepdims=True), 16
    if len(quiet) < 200 or samples < 32:
        return None
    power = (np.abs(np.fft.rfft(quiet, 4 * samples)) ** 2).mean(axis=0)
    peak = 4 + int(power[4:-1].argmax())
    beside = power[
        [peak + 12 if peak + 12 < len(power) else peak - 12, peak - 12 if peak >= 18 else -1]
    ]
    height = np.median(extremes_of(traces).height.max(axis=1))
    if peak == 4 or power[peak] < max(_STRONG * beside.max(), (_SMALLEST * height * samples) ** 2):
        return None
    near = (peak + np.linspace(-1.5, 1.5, 2 * bins + 1)) / (4 * samples)
    waves = _waves(samples, near)
    waves = np.linalg.qr(waves - waves.mean(axis=1, keepdims=True))[0]
    best = ((quiet @ waves) ** 2).sum(axis=(1, 2)).argmax()
    return float(near[best]) if _lasts(quiet, quiet @ waves[best] @ waves[best].T) else None


def _lasts(traces: Array, tone: Array) -> bool:
    """Transients make a peak in the spectrum too, but do not go on to the ends of the trace."""
    for end in (slice(_TAIL // 2), slice(-_TAIL // 2, None)):
        own = tone[:, end] - tone[:, end].mean(axis=1, keepdims=True)
        if (own * traces[:, end]).sum() < 0.5 * (own**2).sum():
            return False
    return True


def find_pick_up(traces: Array) -> Iterator[Mend]:
    shared, tone = list(_find_shared(traces)), _tone(traces)
    yield from shared
    if tone and not shared:
        yield FitTone("pick-up", (), tone)
    elif (
        tone
        and not shared[0].channels
        and np.ptp(shared[0].modes) > 0.4 * np.max(np.abs(shared[0].modes))
    ):
        # The channels see it unequally, and the core is never quiet enough to show how it does.
        core = int(np.median(extremes_of(traces).height, axis=0).argmax())
        yield FitTone("pick-up", (core,), tone)


def _find_shared(traces: Array) -> Iterator[SubtractShared]:
    channels = traces.shape[1]
    if channels < 8 or len(traces) < 20:
        return
    heights = extremes_of(traces).height
    tails = traces[:, :, -_TAIL:] - traces[:, :, -_TAIL:].mean(axis=2, keepdims=True)
    limit = 3 * np.sort(heights, axis=1)[:, -channels // 5, None]  # above it: pulses
    quiet = (heights <= limit) & (heights < 0.5 * heights.max(axis=1, keepdims=True))
    tails = (tails * quiet[:, :, None]).swapaxes(0, 1).reshape(channels, -1)
    pairs = _TAIL * (quiet.T.astype(np.float32) @ quiet)
    covariance = (tails @ tails.T).astype(float) / np.maximum(pairs, _TAIL * 10)
    sizes = np.sqrt(np.diag(covariance))
    own = float(np.median(np.linalg.eigvalsh(covariance)))
    # A channel that is merely noisy shares nothing, and must not make a mode of its own.
    covariance *= np.abs(covariance) > _LEAST_CORRELATION * np.outer(sizes, sizes)
    others = np.abs(covariance - np.diag(sizes**2)).max(axis=1)
    np.fill_diagonal(covariance, np.minimum(sizes**2, others + own))
    variances, modes = (each[..., ::-1] for each in np.linalg.eigh(covariance))
    least = max(_STRONG * own, channels * (_SMALLEST * np.median(heights.max(axis=1))) ** 2 / 4)
    modes = modes[:, : min(np.count_nonzero(variances > least), _MOST_MODES)]
    if not modes.size or own <= 0:
        return
    # Transients that run on into the tail are shared too, but are not there before the pulse.
    ends = (traces[:, :, : _TAIL // 2], traces[:, :, -_TAIL:])
    powers = [np.einsum("nct,nc->nt", end, quiet * modes[:, 0]).var(axis=1) for end in ends]
    if np.minimum(*powers).mean() < max(1.3 * own, 0.04 * variances[0]):
        return
    strength = np.linalg.norm(modes, axis=1)
    seen = (strength > 0.25 * strength.max()) | (unknown := quiet.mean(axis=0) < 0.02)
    everywhere = seen.mean() > 0.9
    modes[unknown] = np.median(modes[~unknown], axis=0) * everywhere  # the core is never quiet
    named = () if everywhere else tuple(np.flatnonzero(seen & ~unknown).tolist())
    if everywhere or len(named) >= 4:
        on_zero = bool(np.median(np.abs(np.median(traces[:, :, 0], axis=0))) < own**0.5)
        yield SubtractShared("pick-up", named, own, tuple(map(tuple, modes.T.tolist())), on_zero)
