"""The spectrum of a run's noise, measured on its baselines."""

from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array

_HIGHEST_ORDER = 64  # of the autoregressive model; each tone needs about ten terms
_LONGEST_BASELINE, _SHORTEST_BASELINE, _FEWEST_SAMPLES = 256, 6, 200
_MOST_TRACES = 1000  # more baselines would only take time
_WHITE_SAMPLES = 400  # of each trace, for a first estimate
_DISTURBED = (
    8.0  # times the variances' lower quartile; such a baseline holds an earlier pulse or its tail
)
_STRAIGHT = 0.9  # the share of a tail's power that a straight line explains
_SLOWEST = 30  # times the variance that white noise gives a baseline's mean; more is drift
_WHITE_SHARE = 1e-5  # of the variance is taken to be white, which bounds the weights
_PRIOR_SAMPLES = 100  # the weight of all channels' variance in that of each one
_THIRD_DIFFERENCE = np.array([1.0, -3, 3, -1])


class Noise(NamedTuple):
    """Stationary noise. Each channel has its own variance, and all have the same spectrum."""

    variance: Array  # (channels,)
    first_lags: Array = np.ones(1)  # the autocorrelation from lag 0 to the model's order
    predictor: Array = np.zeros(0)  # the weights that predict a sample from those before it

    def continued(self, values: Array, length: int) -> Array:
        """Continue `values` of this noise to a `length`, with what they let one predict."""
        order, weights = len(self.predictor), self.predictor[::-1].copy()
        out = np.r_[np.zeros(order), values, np.zeros(length)]
        for t in range(len(values), length if order else 0):
            out[order + t] = weights @ out[t : order + t]
        return out[order : order + length]

    def autocorrelation(self, length: int) -> Array:
        """The correlation of two samples, at so many distances from 0 on."""
        lags = self.continued(self.first_lags, length)
        return np.where(np.abs(lags) < 1e-9, 0, lags)  # tiny numbers slow arithmetic

    def correlation(self, length: int) -> Array:
        """The correlation matrix of `length` consecutive samples."""
        times = np.arange(length)
        return self.autocorrelation(length)[np.abs(times[:, None] - times)]

    def level_in(self, traces: Array) -> Array:
        """The variance that noise of this spectrum has in each of `traces`, (..., samples), which
        may hold pulses. It is measured on the third differences that are too small to be theirs."""
        squares = np.sort(np.diff(traces, 3) ** 2)
        variance = squares[..., squares.shape[-1] // 2] / 0.455  # the median of χ² for one value
        for _ in range(2):
            is_noise = squares <= 12 * variance[..., None]
            variance = np.einsum("...t,...t", squares, is_noise) / is_noise.sum(axis=-1)
        return variance / (_THIRD_DIFFERENCE @ self.correlation(4) @ _THIRD_DIFFERENCE)


def white_noise(traces: Array) -> Noise:
    """Measure noise that is taken to be white, on traces (rows, channels, samples) with pulses."""
    levels = Noise(np.ones(1)).level_in(traces[:, :, :_WHITE_SAMPLES]) if len(traces) else 0.0
    return Noise(np.full(traces.shape[1], np.median(levels), float))


def _baselines(traces: Array, ends: Array, most: int) -> Array | None:
    """Cut the part of the baseline that most rows have before their `ends`, from the first `most`
    of those rows. Returns None if it is too short."""
    stop = int(np.sort(ends)[len(ends) // 4]) if len(ends) else 0
    stop = min(stop, traces.shape[2])
    length = min(stop, _LONGEST_BASELINE)
    if length < _SHORTEST_BASELINE:
        return None
    baselines = traces[np.flatnonzero(ends >= stop)[:most], :, stop - length : stop]
    return baselines if baselines.size >= _FEWEST_SAMPLES else None


def baseline_noise(traces: Array, ends: Array) -> Noise | None:
    """Measure the noise on the samples of (rows, channels, samples) before each row's `ends`.

    Each baseline may have its own offset. Returns None if the baselines are too short.
    """
    baselines = _baselines(traces, ends, _MOST_TRACES // traces.shape[1] + 16)
    if baselines is None:
        return None
    length = baselines.shape[2]
    offsets = baselines.mean(axis=2, keepdims=True)
    baselines = baselines - offsets
    powers = np.einsum("nct,nct->nc", baselines, baselines, dtype=float) / (length - 1)
    is_quiet = powers <= _DISTURBED * np.quantile(powers, 0.25, axis=0, method="higher")
    counts = is_quiet.sum(axis=0)
    # The offsets hold the noise that is slower than a baseline is long, unless they drift by more.
    offsets = (offsets[..., 0] - (offsets[..., 0] * is_quiet).sum(axis=0) / counts) * is_quiet
    is_drifting = (offsets**2).sum() * length > _SLOWEST * (powers * is_quiet).sum()
    is_drifting |= len(baselines) < 8
    if is_drifting:  # what they hold is then judged by the means of each baseline's quarters
        quarters = baselines[:, :, : length // 4 * 4].reshape(*powers.shape, 4, -1).mean(axis=3)
        slow = quarters.var(axis=2, ddof=1) * (length // 4) / length
    else:
        baselines += offsets[..., None].astype(np.float32)
        slow = offsets**2
    powers = powers * (1 - 1 / length) + slow
    own = (powers * is_quiet).sum(axis=0) / counts
    if not own.any():
        return Noise(own)
    counts *= length - 1
    variance = (counts * own + _PRIOR_SAMPLES * np.median(own)) / (counts + _PRIOR_SAMPLES)
    variance = np.maximum(variance, 0.1 * np.median(own))  # or a dead channel would outweigh all
    rms = np.sqrt(np.where(own > 0, own, np.inf)).astype(np.float32)
    scaled = (baselines / rms[:, None])[is_quiet & (own > 0)]
    products = scaled.T @ scaled / len(scaled)
    products += is_drifting * (slow * is_quiet).sum() / (powers * is_quiet).sum()
    span = min(_HIGHEST_ORDER, length * 2 // 3) + 1
    blocks = np.lib.stride_tricks.sliding_window_view(products, (span, span))
    covariance = np.einsum("iijk->jk", blocks, dtype=float) / len(blocks)
    return Noise(variance, *_autoregression(covariance + _WHITE_SHARE * np.eye(span), scaled.size))


def has_tails(traces: Array, ends: Array) -> bool:
    """Whether any of the baselines before `ends` slope far beyond the usual noise, as they do on
    the tail of an earlier pulse."""
    baselines = _baselines(traces, ends, len(traces))
    if baselines is None:
        return False
    baselines = baselines - baselines.mean(axis=2, keepdims=True)
    ramp = np.linspace(-1, 1, baselines.shape[2], dtype=np.float32)
    powers = np.einsum("nct,nct->n", baselines, baselines)
    of_ramp = ((baselines @ ramp) ** 2).sum(axis=1) / (ramp @ ramp)
    usual = np.sort(powers)[len(powers) // 4]
    return bool((of_ramp > np.maximum(_DISTURBED * usual, _STRAIGHT * powers)).any())


def _autoregression(covariance: Array, samples: int) -> tuple[Array, Array]:
    """Fit autoregressive models to the `covariance` of consecutive samples, by Burg's method.

    Returns the autocorrelation and the weights of the one that the Bayesian information criterion
    prefers, for so many `samples`.
    """
    covariance = covariance + covariance[::-1, ::-1]  # forwards and backwards in time
    best = forward = np.ones(1)  # the filter that leaves the error of the prediction
    lags = np.ones(len(covariance))
    error: Any = 1.0
    lowest = 1.0
    for order in range(1, len(covariance)):
        forward = np.append(forward, 0)
        product = covariance[: order + 1, : order + 1] @ forward
        backward = forward[::-1]
        power = forward @ product + backward @ covariance[: order + 1, : order + 1] @ backward
        reflection = 2 * (backward @ product) / power
        lags[order] = reflection * error - forward[1:order] @ lags[order - 1 : 0 : -1]
        forward, error = forward - reflection * backward, error * (1 - reflection**2)
        criterion = error * samples ** (order / samples)
        if criterion < lowest:
            best, lowest = forward, criterion
    return lags[: len(best)], -best[1:]
