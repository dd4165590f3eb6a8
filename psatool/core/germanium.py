"""How gamma rays interact with germanium, and the lines of the usual calibration sources."""

import numpy as np

from psatool.core.arrays import Array

# Each line's energy in keV and its photons per 100 decays, from the DDEP evaluations.
LINES = {
    "co60": {1173.228: 99.85, 1332.492: 99.98},
    "cs137": {661.657: 85.0},
    "eu152": {
        121.782: 28.4, 244.697: 7.55, 344.279: 26.6, 411.117: 2.24, 443.965: 3.12, 778.905: 13.0,
        867.380: 4.24, 964.079: 14.5, 1085.837: 10.1, 1112.076: 13.4, 1408.013: 20.9,
    },
}  # fmt: skip
ELECTRON_KEV = 510.999

# Photoabsorption in cm²/g, by keV. Up to 800 keV: Elam, Ravel and Sieber (2002), as xraydb has it.
# Above: NIST's XCOM (Berger et al., Standard Reference Database 8).
_PHOTO = {
    11.2: 192.4, 15: 90.43, 20: 41.45, 30: 13.36, 40: 5.844, 50: 3.045,
    60: 1.775, 80: 0.7518, 100: 0.3836, 150: 0.1125, 200: 0.04734,
    300: 0.01438, 400: 0.006413, 500: 0.003543, 600: 0.002239, 800: 0.001144,
    1000: 7.118e-4, 1250: 4.570e-4, 1500: 3.290e-4, 2000: 2.021e-4, 3000: 1.090e-4, 4000: 7.307e-5,
    6000: 4.332e-5, 10_000: 2.354e-5, 15_000: 1.490e-5, 20_000: 1.088e-5,
}  # fmt: skip
# Pair production in cm²/g, to a few percent: Hubbell and Seltzer's total, less the other processes.
_PAIR = {
    2 * ELECTRON_KEV: 0.0, 1250: 9e-5, 1500: 4.5e-4, 2000: 1.65e-3, 3000: 4.5e-3, 4000: 7.1e-3,
    5000: 9.5e-3, 6000: 1.15e-2, 8000: 1.51e-2, 10_000: 1.8e-2, 20_000: 2.72e-2,
}  # fmt: skip
_DENSITY, _ELECTRONS_PER_GRAM, _ELECTRON_CM = 5.323, 6.02214e23 * 32 / 72.63, 2.81794e-13
COMPTON_PER_MM = np.pi * _ELECTRON_CM**2 * _ELECTRONS_PER_GRAM * _DENSITY / 10
"""The factor π r² n of Klein and Nishina's formula, with n the density of electrons."""


def absorption_per_mm(kev: Array) -> Array:
    """The photoabsorption coefficient, per mm; a power law continues the table upwards."""
    x, y = np.log(list(_PHOTO)), np.log(list(_PHOTO.values()))
    beyond = (np.log(kev) - x[-1]).clip(min=0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    return np.exp(np.interp(np.log(kev), x, y) + beyond) * _DENSITY / 10


def scattering_per_mm(kev: Array) -> Array:
    """The Compton attenuation coefficient, per mm, from the Klein-Nishina cross section."""
    k = kev / ELECTRON_KEV
    log, m = np.log1p(2 * k), 1 + 2 * k
    terms = (1 + k) / k**2 * (2 * (1 + k) / m - log / k) + log / (2 * k) - (1 + 3 * k) / m**2
    return 2 * COMPTON_PER_MM * terms


def pairs_per_mm(kev: Array) -> Array:
    """The attenuation coefficient of pair production, per mm."""
    return np.interp(kev, list(_PAIR), list(_PAIR.values())) * _DENSITY / 10


def compton_cosine(before_kev: Array, after_kev: Array) -> Array:
    """The cosine of the angle by which a photon scatters. Below -1, it cannot lose that much."""
    return 1 - ELECTRON_KEV * (1 / after_kev - 1 / before_kev)


def usual_fwhm_kev(kev: Array | float) -> Array:
    """The energy resolution of a healthy crystal's core: 1.0 keV at 0, and 2.0 keV at 1332 keV."""
    return np.sqrt(1.0 + 2.25e-3 * np.asarray(kev))
