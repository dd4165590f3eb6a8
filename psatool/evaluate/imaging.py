"""Compton imaging: the scattering angle from the positions, against that from the energies."""

from itertools import permutations

import numpy as np

from psatool.core.arrays import Array
from psatool.core.germanium import compton_cosine
from psatool.postprocess.spectrum import Peak, fit_peak, lorentzian

ANGLE_EDGES = np.linspace(-30, 30, 241)  # degrees, of the histogram of `compton_residuals`
_MOST_HITS = 4  # with more, nearly every pair is a wrong one
_NEAREST_PAIR_MM = 15.0  # the direction between nearer hits is too uncertain


def compton_residuals(n_hits: Array, points_mm: Array, kev: Array) -> Array:
    """The geometric scattering angle less the kinematic one, in degrees, for absorbed photons.

    `points_mm` are the hits as seen from the source. Every pair of an event's hits is taken for its
    first two, since choosing the pair that agrees best would narrow the distribution. The wrong
    pairs give a smooth background.
    """
    starts, residuals = np.cumsum(n_hits) - n_hits, [np.zeros(0)]
    for count in range(2, _MOST_HITS + 1):
        rows = starts[n_hits == count, None] + np.arange(count)
        photon = kev[rows].sum(axis=1, dtype=float)
        for first, second in permutations(rows.T, 2):
            incoming, outgoing = points_mm[first], points_mm[second] - points_mm[first]
            far, apart = np.linalg.norm([incoming, outgoing], axis=2)
            with np.errstate(all="ignore"):
                geometric = np.arccos(((incoming * outgoing).sum(axis=1) / far / apart).clip(-1, 1))
                residual = geometric - np.arccos(compton_cosine(photon, photon - kev[first]))
            residuals.append(residual[(apart > _NEAREST_PAIR_MM) & np.isfinite(residual)])
    return np.degrees(np.concatenate(residuals))


def imaging_peak(counts: Array) -> Peak | None:
    """Fit a Lorentzian to a histogram of `compton_residuals`, with the bins `ANGLE_EDGES`."""
    angles = (ANGLE_EDGES[1:] + ANGLE_EDGES[:-1]) / 2
    peak = fit_peak(angles, counts, Peak(0.0, 10.0, counts.sum()), lorentzian, reach=np.inf)
    return peak if peak and abs(peak.centre) < peak.fwhm / 2 else None
