"""A read-out's noise, from what a fit leaves."""

import numpy as np

from psatool.basis.model import Layout
from psatool.core.chain import Response
from psatool.decomposition.fitted import Fitted
from psatool.electronics.response import NOISE_LAGS


def with_noise(response: Response, layout: Layout, residuals: Fitted) -> Response:
    """Each channel's noise, and its correlation, from the residuals far from the hits.

    Half the mean square difference at lag k is variance (1 - correlation(k)), whatever the
    error of the baseline.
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
    return response._replace(noise=np.maximum(noise, floor), noise_correlation=correlation)
