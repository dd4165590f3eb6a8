"""Turn samples into bins whose noise is white, so that a plain sum of squares is a χ²."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from psatool.core.arrays import Array

# White noise that is added before whitening, as a share of the variance. Without it, errors of
# interpolation would dominate at the frequencies that a digitiser's filter leaves empty.
_WHITE_FLOOR = 0.15


class Whitener:
    """Sums windows in the bins `bounds`, and whitens noise of the given `autocorrelation`.

    Noise of unit variance in the samples has unit variance in each whitened bin. Unless the
    baselines are `at_zero`, each channel's offset is projected out.
    """

    def __init__(self, bounds: Array, autocorrelation: Array, at_zero: bool) -> None:
        self._bounds, self._widths = bounds, np.diff(bounds)
        scale = self._widths**-0.5
        matrix = np.diag(scale)
        if autocorrelation[1:].any():
            # A sum over two bins is a second difference of the autocorrelation, integrated twice.
            twice = np.r_[0, np.cumsum(np.cumsum(autocorrelation) - autocorrelation[0] / 2)]
            sums = -np.diff(np.diff(twice[np.abs(bounds - bounds[:, None])], axis=0), axis=1)
            covariance = sums * np.outer(scale, scale)
            variances, axes = np.linalg.eigh(covariance)
            # The symmetric root keeps each whitened bin at its own time.
            matrix = matrix @ (axes / np.sqrt(variances.clip(min=0) + _WHITE_FLOOR)) @ axes.T
        self._of_means = self._widths[:, None] * matrix
        offset = self._of_means.sum(axis=0) * (not at_zero)
        self.offset = offset / max(np.linalg.norm(offset), 1e-30)  # its direction in the bins
        self._projection = np.eye(len(scale)) - np.outer(self.offset, self.offset)
        self._matrix = (matrix @ self._projection).astype(np.float32)

    def __call__(self, windows: Array) -> tuple[Array, Array]:
        """The whitened bins (rows, channels, bins), scaled to an rms of 1; and the rms they had."""
        if len(self._widths) < windows.shape[2]:
            windows = np.add.reduceat(windows, self._bounds[:-1], axis=2)
        bins = windows @ self._matrix
        rms = np.sqrt(np.einsum("nct,nct->n", bins, bins, dtype=float) / np.prod(bins.shape[1:]))
        rms = rms.clip(min=1e-37)
        bins /= rms.astype(np.float32)[:, None, None]
        return bins, rms

    def derivatives(self, stencils: Array, smoothing: float) -> Array:
        """The first three derivatives in time, as matrices on a channel's whitened bins.

        `stencils` are those for equal bins. `smoothing` is a Gaussian's σ in samples, or 0.
        """
        first = stencils[0] / self._widths[:, None]
        growth = np.gradient(self._widths.astype(float))[:, None]
        second = (stencils[1] - growth * first) / self._widths[:, None] ** 2
        matrices = np.stack([first, second, stencils[2] / self._widths[:, None] ** 3])
        if smoothing:
            sigma = smoothing / self._widths.min()
            matrices = gaussian_filter1d(matrices, sigma, axis=1, mode="nearest")
        return self._projection @ self._of_means.T @ matrices @ np.linalg.inv(self._of_means.T)


def baseline_variances(baselines: Array) -> Array:
    """Each trace's variance of noise, from (traces, channels, samples).

    A short baseline gives a poor estimate, so each is drawn toward the usual one as far as the two
    halves of the baselines disagree on which traces are the noisy ones.
    """
    half = baselines.shape[2] // 2
    whole, *halves = (
        part.var(axis=2, dtype=float).mean(axis=1)
        for part in (baselines, baselines[:, :, :half], baselines[:, :, half:])
    )
    usual = np.median(whole)
    if not usual:
        return np.zeros(len(whole))
    early, late = (np.log(each / usual + 0.01) for each in halves)
    agreement = 1 - np.var(early - late) / max(np.var(early + late), 1e-30)
    return usual * (whole / usual + 0.01) ** max(agreement, 0)
