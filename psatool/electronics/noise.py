"""Compare a calibration's noise with that of a run's baselines, and replace it if they differ."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.electronics.quantiles import quantiles
from psatool.electronics.response import NOISE_LAGS

_FEWEST_SAMPLES, _FEWEST_EVENTS = 5, 20  # that give a channel's rms within 10%
_SAME_VARIANCE = 0.25  # in log variance; a smaller change hardly moves a hit
_LARGEST_SQUARES = 0.99  # the quantile at which squared differences are capped, against pulses
_NOISIEST = 2.0  # times the typical channel's rms; more is a fault, and is reported as one


def with_baseline_noise(baselines: Array, in_use: Response, fitted: Response) -> Response:
    """Return the first of the two responses whose noise is that of the `baselines`, which are
    (events, channels, samples). If neither is, return `fitted` with the baselines' noise.

    Half the mean square difference at lag k is variance x (1 - correlation(k)).
    """
    if len(baselines) < _FEWEST_EVENTS or baselines.shape[2] < _FEWEST_SAMPLES:
        return in_use
    lags = np.array([1, 2, min(baselines.shape[2] - 1, NOISE_LAGS)])
    samples = np.ascontiguousarray(baselines.transpose(1, 2, 0), np.float32)
    variogram = np.zeros((len(lags), baselines.shape[1]))
    for row, lag in zip(variogram, lags, strict=True):
        squares = ((samples[:, lag:] - samples[:, :-lag]) ** 2).reshape(len(row), -1)
        squares = squares if np.isfinite(squares).all() else np.nan_to_num(squares)
        row[:] = np.minimum(squares, quantiles(squares, _LARGEST_SQUARES)[:, None]).mean(axis=1) / 2
    live = ~fitted.dead & variogram.all(axis=0)
    if not live.any():
        return in_use
    for response in (in_use, fitted):
        expected = np.outer(1 - response.noise_correlation[lags - 1], response.noise[live] ** 2)
        ratios = np.median(variogram[:, live] / expected, axis=1)
        if (np.abs(np.log(ratios)) < _SAME_VARIANCE).all():
            return response
    typical = np.sqrt(np.median(variogram[-1, live]))
    noise = np.where(live, np.sqrt(variogram[-1]), typical).clip(max=_NOISIEST * typical)
    correlation = np.zeros(NOISE_LAGS)
    correlation[lags - 1] = 1 - np.median(variogram[:, live] / variogram[-1, live], axis=1)
    return fitted._replace(noise=noise, noise_correlation=correlation)
