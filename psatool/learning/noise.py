"""Estimate a read-out's noise from the residuals of fitted events."""

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.decomposition.fitted import Fitted
from psatool.electronics.response import NOISE_LAGS

_SIGNIFICANCE = 5.0  # σ, among some 700 pairs of channels
_CHANCE = 1.0  # the variance of a log rms that is measured on differences, times the samples


def with_noise(response: Response, layout: Layout, residuals: Fitted) -> Response:
    """The response with its noise and autocorrelation measured on channels far from the hits.

    Half the mean square difference at lag k is variance x (1 - correlation(k)), whatever the error
    of the baseline.
    """
    counts = residuals.windows[:, :, 3:-3] * residuals.energy[:, None, None].astype(np.float32)
    sizes = (residuals.charges * residuals.energy[:, None]) ** 2
    nearness = np.einsum("nh,nhc->nc", sizes, layout.transients[1, residuals.segments])
    quiet = nearness <= np.percentile(nearness, 50, axis=0)
    lags = [*range(1, NOISE_LAGS + 1), min(3 * NOISE_LAGS, counts.shape[2] // 2)]
    squares = np.array([np.mean((counts[:, :, k:] - counts[:, :, :-k]) ** 2, axis=2) for k in lags])
    typical = np.nanmedian(np.where(quiet, squares[-1], np.nan), axis=0)
    quiet &= squares[-1] <= 4 * typical
    variogram = (squares * quiet).sum(axis=1) / quiet.sum(axis=0) / 2
    idle = ~response.dead & (np.arange(len(response.dead)) != layout.core)
    floor = 1e-4 * np.median(residuals.energy)
    shape = np.median(variogram[:-1, idle] / np.maximum(variogram[-1, idle], floor**2), axis=1)
    # The core always holds a pulse, whose misfit shows least between adjacent samples.
    noise = np.sqrt(np.minimum(variogram[-1], variogram[0] / max(shape[0], 0.02)))
    correlation = 1 - shape if np.median(noise) > floor else np.zeros(NOISE_LAGS)
    # The channels keep only so much of their differences as exceeds the estimates' own scatter.
    logs = np.log(np.maximum(noise, floor))
    typical, chance = np.median(logs[idle]), _CHANCE / (quiet.sum(axis=0) * counts.shape[2])
    kept = 1 - (chance / (np.mean((logs - typical)[~response.dead] ** 2) + 1e-30)).clip(max=1)
    return response._replace(
        noise=np.exp(typical + kept * (logs - typical)),
        noise_correlation=correlation,
        shared_noise=_shared(np.diff(counts, axis=2), quiet & ~response.dead),
    )


def _shared(steps: Array, quiet: Array) -> Array:
    """The correlation between each two channels' `steps`, in the events where both are `quiet`.

    It is 0 where it could be chance.
    """
    flat = (steps * quiet[:, :, None]).swapaxes(0, 1).reshape(quiet.shape[1], -1)
    pairs = np.maximum(quiet.T.astype(float) @ quiet * steps.shape[2], 1)
    covariance = flat @ flat.T / pairs
    sizes = np.sqrt(np.diag(covariance)) + 1e-30
    correlation = (covariance / sizes / sizes[:, None] * (1 - np.eye(len(sizes)))).clip(-1, 1)
    return correlation * (np.abs(correlation) > _SIGNIFICANCE / np.sqrt(pairs))
