"""A read-out chain: what it does to ideal pulses, channel by channel."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.filters import accurate_derivatives, advance, interpolation, stencil

USUAL_RISE_NS = 30.0
NOISE_LAGS = 8
_FINE = 8  # steps per sample, to integrate a pole


def ideal_response(channels: int) -> Response:
    return Response(
        gain=np.ones(channels),
        delay_ns=np.zeros(channels),
        rise_ns=np.full(channels, USUAL_RISE_NS),
        basis_rise_ns=USUAL_RISE_NS,
        decay_per_us=np.zeros(channels),
        proportional=np.zeros((channels, channels)),
        differential_ns=np.zeros((channels, channels)),
        dead=np.zeros(channels, bool),
        noise=np.zeros(channels),
        noise_correlation=np.zeros(NOISE_LAGS),
    )


@lru_cache(maxsize=4)
def _fine_grid(samples: int) -> tuple[Array, Array]:
    """Lags from each sample back to the edges of fine cells; and the signal in those cells."""
    edges = np.arange((samples - 1) * _FINE + 1) / _FINE
    lags = (np.arange(samples)[:, None] - edges).clip(min=0)
    return lags, interpolation(samples, (edges[1:] + edges[:-1]) / 2)


def _pole(samples: int, rate: float) -> Array:
    """out(t) = ∫ rate exp(-rate u) in(t - u) du, for a signal that starts from zero."""
    lags, cells = _fine_grid(samples)
    return np.diff(np.exp(-rate * lags), axis=1) @ cells


def shaping(response: Response, samples: int, period_ns: float) -> Array:
    """Each channel's rise, decay and delay as a matrix: (channels, samples, samples)."""

    @lru_cache
    def matrix(rise_ns: float, decay_per_us: float, delay_ns: float) -> Array:
        result = np.eye(samples)
        kept = response.basis_rise_ns / rise_ns  # (1 + s τ0) / (1 + s τ), in partial fractions
        if kept != 1:
            result = kept * result + (1 - kept) * _pole(samples, period_ns / rise_ns)
        if decay_per_us:
            result = result - _pole(samples, decay_per_us * period_ns / 1000) @ result
        return advance(samples, -delay_ns / period_ns) @ result if delay_ns else result

    settings = zip(response.rise_ns, response.decay_per_us, response.delay_ns, strict=True)
    return np.array([matrix(*each) for each in settings], np.float32)


def with_crosstalk(response: Response, channels: Array, signals: Array, period_ns: float) -> Array:
    """`signals` is (len(channels), samples, n)."""
    among = np.ix_(channels, channels)
    if not (response.proportional[among].any() or response.differential_ns[among].any()):
        return signals
    slopes = accurate_derivatives(signals.shape[1])[0].astype(np.float32) @ signals
    mixed = np.tensordot(response.proportional[among].astype(np.float32), signals, 1)
    per_sample = (response.differential_ns[among] / period_ns).astype(np.float32)
    return signals + mixed + np.tensordot(per_sample, slopes, 1)


def autoregression(correlation: Array) -> tuple[float, float, float]:
    """(a1, a2, the innovation's rms) of unit noise n(t) = a1 n(t-1) + a2 n(t-2) + innovation."""
    first = float(np.clip(correlation[0], -0.95, 0.95))
    a2 = float(np.clip((correlation[1] - first**2) / (1 - first**2), -0.8, 0.8))
    return first * (1 - a2), a2, float(np.sqrt((1 - first**2) * (1 - a2**2)))


class Whitening(NamedTuple):
    """What makes a window's noise white, and equal on all channels, once gains are divided out."""

    taps: Array  # on the sample and the two before it; they add up to 1
    offset_share: float  # of the window's mean that is taken off, as the baseline is uncertain
    weight: Array  # (channels,)
    noise: float  # what remains, in counts; 0 if unknown

    def matrices(self, samples: int) -> Array:
        """(channels, samples, samples)"""
        colour = stencil(samples, {-lag: tap for lag, tap in enumerate(self.taps)})
        matrix = colour - self.offset_share * colour.mean(axis=0)
        return (self.weight[:, None, None] * matrix).astype(np.float32)


def whitening(response: Response, window: int, baseline_samples: float) -> Whitening:
    """`baseline_samples` is how many the baseline is estimated from: infinite if it is known."""
    live, noise = ~response.dead, response.noise / np.abs(response.gain)
    share = 1 - (1 + window / baseline_samples) ** -0.5
    if not noise[live].all():
        return Whitening(np.array([1.0, 0, 0]), share, live.astype(float), 0.0)
    a1, a2, innovation = autoregression(response.noise_correlation)
    typical = float(np.median(noise[live]))
    weight = np.where(live, typical / noise.clip(min=typical / 2), 0)
    taps = np.array([1, -a1, -a2]) / (1 - a1 - a2)
    return Whitening(taps, share, weight, typical * innovation * taps[0])
