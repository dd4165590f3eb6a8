"""The centre and the width of the peak in a time spectrum, from as few as ten events.

A Gaussian is fitted to the unbinned times by their first two moments, under a Gaussian weight that
follows the peak, so that outliers count for nothing. Accidental coincidences are taken to be flat
under the peak, and are measured in a sideband on each side. Below, u = (time - centre) / σ.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from psatool.core.arrays import Array

FWHM_PER_SIGMA = 2.3548
FEWEST_EVENTS = 10  # fewer cannot pass the test of _FALSE_ALARM
SIDEBAND = 4.0, 10.0  # in σ from the centre: beyond the peak, but with the same background
_SIDEBANDS_WIDTH = 2 * (SIDEBAND[1] - SIDEBAND[0])
# The weight's variance, in σ². A time 5σ off weighs 0.2%, and the width's error is only a fifth
# above the least possible for a pure Gaussian.
_WEIGHT_VARIANCE = 2.0
_MEAN_SQUARE = _WEIGHT_VARIANCE / (1 + _WEIGHT_VARIANCE)  # of u, for a Gaussian under that weight
_CORE = 2.0  # in σ from the centre: the part of the peak that is tested against the sidebands
# The greatest chance that a flat spectrum gives such an excess in one place, times the number of
# events, with which the places to look grow. Under one flat spectrum in a thousand passes.
_FALSE_ALARM = 1e-5
# The same against the fuller sideband alone, or the end of a flat spectrum would pass for a peak.
_ONE_SIDED_FALSE_ALARM = 2e-4
_MOST_POINTS = 20_000  # more times than this are represented by as many quantiles
_ROUNDING_NS = 1e-4  # closer times count as equal: this is float32's precision at 1 µs
_MOST_ROUNDS, _TOLERANCE = 200, 1e-5  # the latter in σ
_UNIT_GAUSSIAN = ndtri((np.arange(200) + 0.5) / 200)  # as quantiles


class TimePeak(NamedTuple):
    """A Gaussian on a flat background. Times are in ns, and errors are standard errors."""

    centre: float
    centre_error: float
    fwhm: float
    fwhm_error: float
    events: float  # in the peak, less the background
    background: float  # events per ns


def _quantiles(values: Array, most: int) -> Array:
    """Sort the values, and keep at most `most` of them, evenly spaced in rank."""
    count = min(len(values), most)
    ranks = ((np.arange(count) + 0.5) * len(values) / count).astype(int)
    return np.sort(values)[ranks].astype(float)


def _dense_intervals(ordered: Array, step: float) -> list[tuple[float, float]]:
    """The middles and widths of the shortest intervals that hold 80%, 40%, 20% ... of the times.

    The one that a flat spectrum is least likely to fill so comes first, and then the wider ones.
    """
    total, intervals, likelihoods = len(ordered), [], []
    span, count = np.ptp(ordered) + step, int(0.8 * total)
    while count >= min(FEWEST_EVENTS, int(0.8 * total)):
        widths = ordered[count - 1 :] - ordered[: total - count + 1]
        first, share = widths.argmin(), count / total
        intervals.append((ordered[first] + widths[first] / 2, widths[first] + step))
        flat = min((widths[first] + step) / span, share)
        inside, outside = np.log(share / flat), np.log((1 - share) / (1 - flat))
        likelihoods.append(share * inside + (1 - share) * outside)
        count //= 2
    return intervals[np.argmax(likelihoods) :: -1]


def _in_sidebands(u: Array) -> Array:
    return (np.abs(u) > SIDEBAND[0]) & (np.abs(u) < SIDEBAND[1])


def _weights(u: Array) -> tuple[Array, Array]:
    """Each time's weight in the peak, and in the background that is subtracted from the peak."""
    per_sideband_event = np.sqrt(2 * np.pi * _WEIGHT_VARIANCE) / _SIDEBANDS_WIDTH
    return np.exp(-0.5 * u**2 / _WEIGHT_VARIANCE), per_sideband_event * _in_sidebands(u)


def _fit(times: Array, centre: float, sigma: float, least_sigma: float) -> tuple[float, float]:
    """Adjust `centre` and `sigma` until the weighted moments of u are a unit Gaussian's."""
    for _ in range(_MOST_ROUNDS):
        u = (times - centre) / sigma
        weight, background = _weights(u)
        if (total := weight.sum() - background.sum()) <= 0:
            break
        mean = weight @ u / total
        mean_square = (weight @ u**2 - _WEIGHT_VARIANCE * background.sum()) / total
        factor = np.sqrt(np.clip(mean_square / _MEAN_SQUARE, 0.5, 2))
        centre += sigma * np.clip(mean, -1, 1)
        sigma = max(sigma * factor, least_sigma)
        if max(abs(mean), abs(factor - 1)) < _TOLERANCE:
            break
    return centre, sigma


def _standard_errors(u: Array, events_each: float) -> Array:
    """The errors of the centre and of σ, in σ, by the sandwich formula for `_fit`'s two equations.

    It holds for a peak of any shape. Each value of `u` stands for `events_each` events.
    """
    weight, background = _weights(u)
    subtracted = background * (_WEIGHT_VARIANCE - _MEAN_SQUARE)
    terms = np.array([weight * u, weight * (u**2 - _MEAN_SQUARE) - subtracted])
    slopes = weight * [
        1 - u**2 / _WEIGHT_VARIANCE,
        u * (2 - (u**2 - _MEAN_SQUARE) / _WEIGHT_VARIANCE),
    ]
    jacobian = np.column_stack([slopes.sum(axis=1), slopes @ u])
    jacobian[1, 1] += subtracted.sum()  # the sidebands widen with σ
    return np.sqrt(np.sum((np.linalg.pinv(jacobian) @ terms) ** 2, axis=1) / events_each)


def _stands_out(u: Array) -> bool:
    """Whether the peak's core holds significantly more times than its sidebands imply."""
    in_core, beside = np.sum(np.abs(u) < _CORE), u[_in_sidebands(u)]

    def chance(count: int, width: float) -> float:
        return bdtrc(in_core - 1, in_core + count, 2 * _CORE / (2 * _CORE + width))

    fuller = int(max(np.sum(beside < 0), np.sum(beside > 0)))
    return (
        chance(len(beside), _SIDEBANDS_WIDTH) * len(u) <= _FALSE_ALARM
        and chance(fuller, _SIDEBANDS_WIDTH / 2) <= _ONE_SIDED_FALSE_ALARM
    )


def _peak_at(u: Array, events_each: float, centre: float, sigma: float) -> TimePeak | None:
    """Describe a fitted peak, or return None if it does not stand out from its sidebands."""
    per_sigma = events_each * np.sum(_in_sidebands(u)) / _SIDEBANDS_WIDTH
    events = events_each * np.sum(np.abs(u) <= SIDEBAND[0]) - 2 * SIDEBAND[0] * per_sigma
    if events <= 0 or not _stands_out(u):
        return None
    # In a small sample the errors are uncertain themselves, so a pure Gaussian's are their floor.
    floor = _standard_errors(_UNIT_GAUSSIAN, events / len(_UNIT_GAUSSIAN))
    centre_error, sigma_error = np.maximum(_standard_errors(u, events_each), floor)
    unbiased = sigma * (1 + 1 / events)  # the times lie closer to their own centre than to the true
    fwhm = FWHM_PER_SIGMA * unbiased
    values = centre, unbiased * centre_error, fwhm, fwhm * sigma_error, events, per_sigma / sigma
    return TimePeak(*map(float, values))


def fit_time_peak(times: Array) -> TimePeak | None:
    """Fit the main peak of these times, in ns. Returns None if none stands out."""
    if len(times) < FEWEST_EVENTS:
        return None
    points = _quantiles(times, _MOST_POINTS)
    # Shifts from `--method exhaustive` have steps, and one step's equal times are not a peak.
    gaps = np.diff(points)
    gaps = gaps[gaps > _ROUNDING_NS]
    if not gaps.size:
        return TimePeak(float(points[0]), 0.0, 0.0, 0.0, len(times), 0.0)
    step = float(gaps.min())
    for middle, width in _dense_intervals(points, step):
        centre, sigma = _fit(points, middle, width / 2, step / np.sqrt(12))
        if peak := _peak_at((points - centre) / sigma, len(times) / len(points), centre, sigma):
            return peak
    return None


def predicted_fwhm(sigmas: Array) -> float | None:
    """The FWHM that `fit_time_peak` would find in Gaussian errors with these `sigmas`."""
    known = sigmas[np.isfinite(sigmas)]
    if not known.size:
        return None
    typical = _quantiles(known, _MOST_POINTS // len(_UNIT_GAUSSIAN))
    peak = fit_time_peak(np.outer(typical, _UNIT_GAUSSIAN).ravel())
    return peak.fwhm if peak else None
