"""Model what a read-out chain does to ideal pulses and to noise, channel by channel."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.filters import accurate_derivatives, advances, interpolation, stencil

USUAL_RISE_NS = 30.0  # the preamplifier's time constant that is assumed if none is known
NOISE_LAGS = 8  # samples over which the noise's correlation is stored
SHAPE_LAGS = np.arange(-5, 43)  # samples after a step at which `step_shape` is stored
_FINE = 8  # steps per sample, to integrate a pole


def ideal_response(channels: int, gains: Array | None = None) -> Response:
    """Return the response that leaves a basis's signals as they are, but for any `gains` of the
    channels, of which 0 marks a dead one."""
    gains = np.ones(channels) if gains is None else gains
    return Response(
        gain=np.where(gains == 0, 1.0, gains),
        delay_ns=np.zeros(channels),
        rise_ns=np.full(channels, USUAL_RISE_NS),
        basis_rise_ns=USUAL_RISE_NS,
        decay_per_us=np.zeros(channels),
        proportional=np.zeros((channels, channels)),
        differential_ns=np.zeros((channels, channels)),
        dead=gains == 0,
        noise=np.zeros(channels),
        noise_correlation=np.zeros(NOISE_LAGS),
        step_shape=np.zeros((channels, len(SHAPE_LAGS))),
        shared_noise=np.zeros((channels, channels)),
    )


def all_alive(response: Response) -> Response:
    """Make the dead channels live, with the median parameters of the others."""
    dead, changed = response.dead, {"dead": np.zeros_like(response.dead)}
    for name in ("gain", "delay_ns", "rise_ns", "decay_per_us", "noise"):
        values = getattr(response, name)
        changed[name] = np.where(dead, np.median(values[~dead]), values)
    return response._replace(**changed)  # type: ignore[arg-type]


@lru_cache(maxsize=4)
def _fine_grid(samples: int) -> Array:
    """Return the matrices that interpolate a trace in the fine cells between each two samples:
    (samples - 1, _FINE, samples)."""
    centres = (np.arange((samples - 1) * _FINE) + 0.5) / _FINE
    return interpolation(samples, centres).reshape(-1, _FINE, samples)


def single_pole(samples: int, rate: float) -> Array:
    """Return the matrix of out(t) = ∫ rate exp(-rate u) in(t - u) du, with `rate` per sample."""
    in_one_step = np.diff(np.exp(-rate * np.linspace(1, 0, _FINE + 1))) @ _fine_grid(samples)
    lags = np.arange(samples)[:, None] - np.arange(1, samples)  # since the end of each step
    return (np.exp(-rate * np.arange(samples))[lags] * (lags >= 0)) @ in_one_step


@lru_cache(maxsize=4)
def _steps(samples: int) -> Array:
    """Return, for each of SHAPE_LAGS, the filter whose step response is 1 at that lag alone."""
    return np.array(
        [stencil(samples, {-lag: 1, -lag - 1: -1}) for lag in SHAPE_LAGS.tolist()], np.float32
    )


def shape_filters(step_shapes: Array, samples: int) -> Array:
    """Return the filters (n, samples, samples) that have the step responses (n, SHAPE_LAGS)."""
    return np.tensordot(step_shapes.astype(np.float32), _steps(samples), 1)


def shaping(response: Response, samples: int, period_ns: float) -> Array:
    """Return each channel's preamplifier and delay as a matrix: (channels, samples, samples)."""

    @lru_cache
    def matrix(rise_ns: float, decay_per_us: float) -> Array:
        result = np.eye(samples)
        kept = response.basis_rise_ns / rise_ns  # (1 + s τ0) / (1 + s τ), in partial fractions
        if kept != 1:
            result = kept * result + (1 - kept) * single_pole(samples, period_ns / rise_ns)
        if decay_per_us:
            result = result - single_pole(samples, decay_per_us * period_ns / 1000) @ result
        return result

    settings = zip(response.rise_ns, response.decay_per_us, strict=True)
    matrices = np.array([matrix(*setting) for setting in settings], np.float32)
    if (late := np.flatnonzero(response.delay_ns)).size:
        delays = advances(samples, -np.take(response.delay_ns, late) / period_ns).swapaxes(1, 2)
        matrices[late] = delays @ matrices[late]
    if response.step_shape.any():
        matrices += matrices @ shape_filters(response.step_shape, samples)
    return matrices


def rise_and_overshoot(response: Response, period_ns: float) -> tuple[Array, Array]:
    """Return each channel's 10% to 90% rise time for a step, in ns, and its relative overshoot."""
    times = np.arange(2 * SHAPE_LAGS[0], 2 * SHAPE_LAGS[-1], 1 / _FINE)
    steps = (times >= 0) * -np.expm1(-times.clip(min=0) * period_ns / response.rise_ns[:, None])
    taps = np.diff(response.step_shape, axis=1, prepend=0, append=0)
    delayed = np.searchsorted(times, times - np.r_[SHAPE_LAGS, SHAPE_LAGS[-1] + 1][:, None])
    steps = steps + np.einsum("ck,ckt->ct", taps, steps[:, delayed.clip(max=len(times) - 1)])
    crossings = [times[np.argmax(steps > level, axis=1)] for level in (0.1, 0.9)]
    return (crossings[1] - crossings[0]) * period_ns, (steps.max(axis=1) - 1).clip(min=0)


@lru_cache(maxsize=4)
def _derivative(samples: int) -> Array:
    return accurate_derivatives(samples)[0].astype(np.float32)


def with_crosstalk(response: Response, channels: Array, signals: Array, period_ns: float) -> Array:
    """Add the crosstalk among `channels` to their `signals`, (len(channels), samples, n)."""
    among = np.ix_(channels, channels)
    shares = np.array([response.proportional[among], response.differential_ns[among] / period_ns])
    if not shares.any():
        return signals
    mixed = shares.astype(np.float32) @ signals.reshape(len(signals), -1)
    proportional, differential = mixed.reshape(2, *signals.shape)
    proportional += signals
    proportional += _derivative(signals.shape[1]) @ differential
    return proportional


def autoregression(correlation: Array) -> tuple[float, float, float]:
    """Fit unit noise as n(t) = a1 n(t-1) + a2 n(t-2) + e(t). Returns a1, a2 and the rms of e."""
    first = float(np.clip(correlation[0], -0.95, 0.95))
    a2 = float(np.clip((correlation[1] - first**2) / (1 - first**2), -0.8, 0.8))
    return first * (1 - a2), a2, float(np.sqrt((1 - first**2) * (1 - a2**2)))


class Whitening(NamedTuple):
    """The filter that makes the noise white and equal on all channels, once gains are removed."""

    taps: Array  # on the sample and the two before it; they add up to 1
    offset_share: float  # of the window's mean that is taken off, as the baseline is uncertain
    weight: Array  # (channels,)
    noise: float  # what remains, in counts; 0 if unknown

    def matrices(self, samples: int) -> Array:
        """Return the filter as a matrix for each channel: (channels, samples, samples)."""
        colour = stencil(samples, {-lag: tap for lag, tap in enumerate(self.taps)})
        matrix = colour - self.offset_share * colour.mean(axis=0)
        return (self.weight[:, None, None] * matrix).astype(np.float32)


def whitening(response: Response, window: int, baseline_samples: float) -> Whitening:
    """Design the filter. Baselines are measured on `baseline_samples`: infinite if known."""
    live, noise = ~response.dead, response.noise / np.abs(response.gain)
    share = 1 - (1 + window / baseline_samples) ** -0.5
    if not noise[live].all():
        return Whitening(np.array([1.0, 0, 0]), share, live.astype(float), 0.0)
    a1, a2, innovation = autoregression(response.noise_correlation)
    typical = float(np.median(noise[live]))
    weight = np.where(live, typical / noise.clip(min=typical / 2), 0)
    taps = np.array([1, -a1, -a2]) / (1 - a1 - a2)
    return Whitening(taps, share, weight, typical * innovation * taps[0])
