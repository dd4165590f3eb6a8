"""An energy spectrum in fixed memory, the lines in it, and their widths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import xlogy

from psatool.core.arrays import Array

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_STEP, _LOWEST, _BINS = 2e-4, 1e-2, 100_000  # of log(energy): from 0.01 to 5 million
_HALF_WIDTHS = np.unique(np.geomspace(2, 400, 16).round().astype(int))  # in bins, that are tried
_SIGNIFICANCE = 5.0  # σ of a peak over the higher of its two sides
_CONTRAST = 1.5  # times that side; a Compton edge does not reach it
_MOST_PEAKS = 60
_WIDEST_LINE, _WIDEST_KEV = 0.03, 5.0  # of its energy, and more; a wider peak must be asked for
_FEWEST_AT_HALF = 50  # counts in a bin at half of a maximum, for a width that is read off directly
_FIT_RANGE = 2.5  # FWHM on each side of a peak
_FIT_ROUNDS = 3  # in which that range is adapted

Shape = Callable[[Array], Array]
"""A peak of unit area, against the offset from its centre in units of its FWHM."""


def gaussian(offsets: Array) -> Array:
    return np.exp(-0.5 * (FWHM_PER_SIGMA * offsets) ** 2) * FWHM_PER_SIGMA / np.sqrt(2 * np.pi)


def lorentzian(offsets: Array) -> Array:
    return 2 / np.pi / (1 + 4 * offsets**2)


class Peak(NamedTuple):
    """A peak, in the unit of its histogram's axis. `counts` are above the background."""

    centre: float
    fwhm: float
    counts: float
    fwhm_error: float = np.nan


def _is_narrow(peak: Peak) -> bool:
    return peak.fwhm < _WIDEST_LINE * peak.centre + _WIDEST_KEV


def fit_peak(
    x: Array, counts: Array, start: Peak, shape: Shape = gaussian, reach: float = _FIT_RANGE
) -> Peak | None:
    """Fit a peak on a straight background to a histogram with the bin centres `x`.

    It is a Poisson likelihood fit, over `reach` FWHM on each side. Returns None if the peak is not
    significant.
    """
    centre, fwhm = start.centre, start.fwhm
    for _ in range(_FIT_ROUNDS):
        step = float(np.gradient(x).take(np.searchsorted(x, centre), mode="clip"))
        near = np.abs(x - centre) < max(reach * fwhm, 6 * step)
        if near.sum() < 8 or counts[near].sum() < _SIGNIFICANCE**2:
            return None
        offsets, seen = (x[near] - centre) / fwhm, counts[near].astype(float)
        area, place, width, covariance = _fit_in_range(offsets, seen, step / fwhm, shape)
        error = fwhm * float(np.sqrt(abs(covariance[2, 2])))
        centre, fwhm = centre + place * fwhm, fwhm * width
    if not (area > _SIGNIFICANCE / 2 * np.sqrt(abs(covariance[0, 0])) and error < fwhm / 2):
        return None
    unbinned = max(fwhm**2 - (FWHM_PER_SIGMA * step) ** 2 / 12, 0) ** 0.5
    return Peak(centre, unbinned, area, error)


def _fit_in_range(
    offsets: Array, seen: Array, step: float, shape: Shape
) -> tuple[float, float, float, Array]:
    """Returns the peak's area, centre and FWHM, and the covariance that begins with those."""
    ramp = (offsets - offsets[0]) / np.ptp(offsets)

    def expected(values: Array) -> Array:
        area, place, width, left, right = values
        peak = area * step / width * shape((offsets - place) / width)
        return peak + left * (1 - ramp) + right * ramp + 1e-9

    def deviances(values: Array) -> Array:
        mean = expected(values)
        squares = 2 * (mean - seen + xlogy(seen, seen / mean))
        return np.sign(seen - mean) * np.sqrt(squares.clip(min=0))

    floor = seen.mean() / 5
    start = [0.8 * seen.sum(), 0, max(1, step), floor, floor]
    bounds = [0, -1, step / 2, 0, 0], [np.inf, 1, 4 * start[2], np.inf, np.inf]
    scales = np.array([seen.sum(), 1, 1, floor, floor])
    best = least_squares(deviances, start, bounds=bounds, x_scale=scales).x
    slopes = (
        np.array([expected(best + 1e-5 * change) - expected(best) for change in np.diag(scales)])
        * 1e5
    )
    information = slopes / expected(best).clip(min=1 / len(seen)) @ slopes.T
    return best[0], best[1], best[2], np.linalg.pinv(information) * np.outer(scales, scales)


class Spectrum:
    """A histogram of energies, whose bins are 0.02% wide."""

    def __init__(self, energies: Array | None = None) -> None:
        self.counts = np.zeros(_BINS, np.int64)  # only the pages in use take memory
        if energies is not None:
            self.add(energies)

    @staticmethod
    def centres() -> Array:
        return _LOWEST * np.exp(_STEP * (np.arange(_BINS) + 0.5))

    def add(self, energies: Array) -> None:
        """Count these energies. Any that are not positive numbers are passed over."""
        bins = np.log(energies[energies > _LOWEST].astype(float) / _LOWEST) / _STEP
        np.add.at(self.counts, bins[bins < _BINS].astype(np.intp), 1)

    def rebinned(self, edges: Array) -> Array:
        """The counts between these `edges`."""
        upper = self.centres() * np.exp(_STEP / 2)
        return np.diff(np.interp(edges, upper, np.cumsum(self.counts)))

    def width_near(self, line: Peak) -> float | None:
        """The FWHM that `line` has here, where it may be far wider and of any shape."""
        for step in line.fwhm / 2 * 1.5 ** np.arange(9):
            counts = self.rebinned(line.centre + step * (np.arange(-30, 32) - 0.5))
            half = counts[28:33].max() / 2
            at = 28 + int(counts[28:33].argmax())
            left, right = (np.flatnonzero(side < half) for side in (counts[at::-1], counts[at:]))
            if half >= _FEWEST_AT_HALF and left.size and right.size:
                ends = [
                    np.interp(half, side[[k, k - 1]], [k, k - 1])
                    for side, k in ((counts[at::-1], left[0]), (counts[at:], right[0]))
                ]
                return float(sum(ends) * step)
        return None

    def peaks(self) -> list[Peak]:
        """Find the lines, the most significant first. Their centres and widths are rough."""
        if not (filled := np.flatnonzero(self.counts)).size:
            return []
        used, reach = slice(filled[0], filled[-1] + 1), 3 * _HALF_WIDTHS[-1] + 1
        counts, energies, peaks = self.counts[used], self.centres()[used], list[Peak]()
        below, bins = np.r_[0, np.cumsum(np.pad(counts, reach))], np.arange(len(counts)) + reach
        significance, half_width, net = np.zeros((3, len(counts)))
        for half in _HALF_WIDTHS:
            left, middle, right = np.diff([below[bins + k * half] for k in (-3, -1, 1, 3)], axis=0)
            side = np.maximum(left, right)
            found = (middle - side) / np.sqrt(middle + side + 1) * (middle > _CONTRAST * side)
            better = found > significance
            significance[better], half_width[better] = found[better], half
            net[better] = (middle - (left + right) / 2)[better]
        while significance.max() > _SIGNIFICANCE and len(peaks) < _MOST_PEAKS:
            at = int(significance.argmax())
            half = int(half_width[at])
            near = slice(max(at - half, 0), at + half)
            centre = float(np.average(energies[near], weights=counts[near]))
            peaks.append(Peak(centre, centre * half * _STEP, float(net[at])))
            significance[np.abs(bins - reach - at) < half_width + 2 * half] = 0
        return peaks

    def strong_peaks(self) -> list[Peak]:
        """The narrow peaks with at least half the counts of the strongest."""
        peaks = []
        for peak in self.peaks():
            # Long tails, as a Doppler correction leaves, make a line's rough width far too large.
            fitted = peak if _is_narrow(peak) else self.fitted(peak)
            if fitted and _is_narrow(fitted):
                peaks.append(fitted._replace(counts=peak.counts))
        return [p for p in peaks if 2 * p.counts > max(q.counts for q in peaks)]

    def fitted(self, peak: Peak) -> Peak | None:
        """Fit a Gaussian to one of the `peaks`."""
        return fit_peak(self.centres(), self.counts, peak)

    def line(self, near: float | None = None, within: float = 0.02) -> Peak | None:
        """Fit the peak nearest to the energy `near`, `within` that share of it or its own width.

        Without `near`, take the highest in energy of the strong peaks.
        """
        if near:
            close = [p for p in self.peaks() if abs(p.centre - near) < max(within * near, p.fwhm)]
            best = min(close, key=lambda peak: abs(peak.centre - near), default=None)
        else:
            best = max(self.strong_peaks(), default=None)
        return best and self.fitted(best)
