"""How pulses scatter about their template beyond the electronic noise: photon statistics, say."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array

# The variance grows as a power of the amplitude: 0 for slow noise, 1 for photon statistics, and 2
# for shapes that vary.
_EXPONENTS = (0.0, 1.0, 1.5, 2.0)
_SHAPE_AXES = 6  # a wrong shape lies along no more axes
_ONE_SIDED = 1.5  # the ratio of the rms on the two sides of zero that is not chance
_OUTLIER = 4.0  # times the median χ²; such a pulse is piled up, clipped or wrongly labelled
_MOST_BINS, _MOST_AXES = 1024, 160  # these bound the time for pulses of many channels
_ROUNDS = 3  # of weighting the pulses and fitting the variances


class Scatter(NamedTuple):
    """A covariance of whitened bins, in units of the noise: 1 + snr^exponent × Σ variance axis².

    A pulse's `snr` is its rms over that of its noise.
    """

    axes: Array  # (bins of all channels, axes), orthonormal
    variances: Array
    exponent: float

    def whiten(self, vectors: Array, snr: Array) -> Array:
        """Scale (..., events, any, bins) so that only the noise's variance is left on each axis."""
        shrink = 1 - (1 + snr[:, None, None] ** self.exponent * self.variances) ** -0.5
        return vectors - (vectors @ self.axes * shrink.astype(np.float32)) @ self.axes.T

    def share(self, snr: Array) -> Array:
        """The mean share of the scatter in a bin's variance, for pulses of this `snr`."""
        ratios = snr[:, None] ** self.exponent * self.variances
        return np.sum(ratios / (1 + ratios), axis=1) / len(self.axes)


def without_one_sided(residuals: Array) -> Array:
    """Remove from `residuals` (pulses, bins) what pulses of a wrong shape have added.

    Chance scatters to both sides of a template. Along a principal axis on which the residuals lie
    mostly to one side, they are shrunk to the width of the other side.
    """
    axes = np.linalg.svd(residuals, full_matrices=False)[2][:_SHAPE_AXES]
    along = residuals @ axes.T
    above, below = (np.sum(along.clip(*side) ** 2, axis=0) for side in ((0, None), (None, 0)))
    less, more = np.minimum(above, below), np.maximum(above, below)
    kept = np.where(more > _ONE_SIDED**2 * less, np.sqrt(2 * less / (less + more)), 1)
    return residuals - along * (1 - kept) @ axes


def _fit_variances(squares: Array, growth: Array) -> tuple[Array, Array, float]:
    """Fit `squares` (pulses, bins) with 1 + growth × variance, for each bin's variance.

    Returns the variances, the mask of the pulses that are no outliers, and -2 ln likelihood.
    """
    growth = growth[:, None]
    variances = (2.2 * np.median(squares / growth, axis=0) - np.median(1 / growth)).clip(min=0)
    for _ in range(_ROUNDS):
        expected = 1 + growth * variances
        chi2 = (squares / expected).mean(axis=1)
        limit = _OUTLIER * max(np.median(chi2), 1)
        weights = (chi2 <= limit)[:, None] * growth / expected**2
        variances = ((weights * (squares - 1)).sum(0) / (weights * growth).sum(0)).clip(min=0)
    return variances, chi2 <= limit, np.sum(chi2.clip(max=limit) + np.log(expected).mean(axis=1))


def _covariance(residuals: Array, growth: Array, variances: Array) -> Array:
    """The covariance of `residuals` (pulses, bins) for unit `growth`, given its diagonal.

    With few pulses most correlations are chance. Each is shrunk by the share that chance explains
    among those of bins as far apart (after Schäfer and Strimmer, 2005). That is done twice, since a
    false correlation harms a discriminant more than a missed one.
    """
    typical = variances @ variances / max(variances.sum(), 1e-30)
    weights = (growth / (1 + growth * typical)) ** 2
    weights /= weights.sum()
    scaled = residuals / np.sqrt(growth)[:, None]
    covariance = scaled.T * weights @ scaled
    sigmas = np.sqrt(np.diag(covariance)).clip(min=1e-30)
    squares, bins = (scaled / sigmas) ** 2, np.arange(len(sigmas))
    apart = np.ceil(2 * np.log2(1 + np.abs(bins - bins[:, None]))).astype(int)
    observed = np.bincount(apart.ravel(), ((covariance / np.outer(sigmas, sigmas)) ** 2).ravel())
    chance = np.bincount(apart.ravel(), (squares.T * weights**2 @ squares).ravel())
    covariance *= (1 - chance / observed.clip(min=1e-30)).clip(min=0)[apart] ** 2
    np.fill_diagonal(covariance, variances)
    return covariance


def measure_scatter(residuals: Array, snr: Array, fitted: Array, offsets: Array) -> Scatter:
    """Measure the scatter of `residuals` (pulses, bins), which are in units of each pulse's rms.

    `fitted` (pulses, n, bins) are the directions that a pulse's own fit removes: its template and
    its slope. `offsets` (channels, bins) are those of the baselines, which may be zero.
    """
    residuals = residuals * snr[:, None]
    fitted = np.concatenate([fitted, np.broadcast_to(offsets, (len(snr), *offsets.shape))], axis=1)
    for _ in range(2):
        fits = {power: _fit_variances(residuals**2, snr**power) for power in _EXPONENTS}
        exponent = min(fits, key=lambda power: fits[power][2])
        (variances, is_usual, _), growth = fits[exponent], snr**exponent
        # An unweighted fit spreads the scatter of the peak over the quiet bins; so fit again.
        weighted = fitted / (1 + growth[:, None, None] * variances).astype(np.float32)
        normal = weighted @ fitted.swapaxes(1, 2)
        shares = np.linalg.pinv(normal, hermitian=True) @ (weighted @ residuals[:, :, None])
        residuals = residuals - (shares * fitted).sum(axis=1)

    bins = np.sort(np.argsort(variances)[-_MOST_BINS:])
    covariance = _covariance(residuals[is_usual][:, bins], growth[is_usual], variances[bins])
    covariance += 1e3 * variances.max() * offsets[:, bins].T @ offsets[:, bins]  # as if fitted
    strengths, directions = (each[..., -_MOST_AXES:] for each in np.linalg.eigh(covariance))
    axes = np.zeros((len(variances), len(strengths)), np.float32)
    axes[bins] = directions
    return Scatter(axes, strengths.clip(min=0), exponent)
