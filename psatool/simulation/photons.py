"""Gamma rays from a source in front of the crystal: Compton scattering, absorption and escape.

Electrons deposit their energy on the spot. Rayleigh scattering, binding and pair production are
left out; the last is about 1% of interactions at the highest line.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.simulation.shape import Shape
from psatool.simulation.geometry import inside

# Each line's energy in keV and its photons per 100 decays, from the DDEP evaluations.
LINES = {
    "co60": {1173.2: 99.85, 1332.5: 99.98},
    "cs137": {661.7: 85.0},
    "eu152": {
        121.8: 28.4, 244.7: 7.55, 344.3: 26.6, 411.1: 2.24, 444.0: 3.12, 778.9: 13.0,
        867.4: 4.24, 964.1: 14.5, 1085.8: 10.1, 1112.1: 13.4, 1408.0: 20.9,
    },
}  # fmt: skip
SOURCE_MM = 200.0  # in front of the crystal, on its axis
THRESHOLD_KEV, MERGED_MM, MOST_INTERACTIONS = 50.0, 1.0, 16

# Germanium's photoabsorption in cm²/g, by keV: Elam, Ravel and Sieber (2002), as xraydb has it.
_PHOTO = {
    11.2: 192.4, 15: 90.43, 20: 41.45, 30: 13.36, 40: 5.844, 50: 3.045,
    60: 1.775, 80: 0.7518, 100: 0.3836, 150: 0.1125, 200: 0.04734,
    300: 0.01438, 400: 0.006413, 500: 0.003543, 600: 0.002239, 800: 0.001144,
}  # fmt: skip
_DENSITY, _ELECTRONS_PER_GRAM = 5.323, 6.02214e23 * 32 / 72.63
_ELECTRON_KEV, _ELECTRON_CM = 510.999, 2.81794e-13


def absorption_per_mm(kev: Array) -> Array:
    """Beyond the table it goes on falling as its last step does."""
    x, y = np.log(list(_PHOTO)), np.log(list(_PHOTO.values()))
    beyond = (np.log(kev) - x[-1]).clip(min=0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    return np.exp(np.interp(np.log(kev), x, y) + beyond) * _DENSITY / 10


def scattering_per_mm(kev: Array) -> Array:
    """The Klein-Nishina cross section of all the electrons."""
    k = kev / _ELECTRON_KEV
    log, m = np.log1p(2 * k), 1 + 2 * k
    terms = (1 + k) / k**2 * (2 * (1 + k) / m - log / k) + log / (2 * k) - (1 + 3 * k) / m**2
    return 2 * np.pi * _ELECTRON_CM**2 * terms * _ELECTRONS_PER_GRAM * _DENSITY / 10


def scatter(kev: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The cosines of the angles, and the photons' new energies, by rejection."""
    cosines, waiting = np.zeros(len(kev)), np.arange(len(kev))
    while waiting.size:
        cosines[waiting] = cosine = rng.uniform(-1, 1, waiting.size)
        kept = 1 / (1 + kev[waiting] / _ELECTRON_KEV * (1 - cosine))
        chance = kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2
        waiting = waiting[rng.random(waiting.size) > chance]
    return cosines, kev / (1 + kev / _ELECTRON_KEV * (1 - cosines))


def _turned(directions: Array, cosines: Array, rng: np.random.Generator) -> Array:
    sideways = np.cross(directions, rng.standard_normal(directions.shape))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    return directions * cosines[:, None] + sideways * np.sqrt(1 - cosines**2)[:, None]


def follow(shape: Shape, kev: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each photon's interactions in order, padded with zeros: places and energies.

    It flies as if germanium were everywhere, and interacts only where it really is.
    """
    count, kev = len(kev), kev.astype(float)
    radius, angle = shape.radius * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    at = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.zeros(count)])
    towards = at + np.array([0, 0, SOURCE_MM])
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    places, deposits = np.zeros((count, MOST_INTERACTIONS, 3)), np.zeros((count, MOST_INTERACTIONS))
    done, flying = np.zeros(count, int), np.arange(count)
    while flying.size:
        absorption = absorption_per_mm(kev[flying])
        total = absorption + scattering_per_mm(kev[flying])
        at[flying] += towards[flying] * rng.exponential(1 / total)[:, None]
        struck, (x, y, z) = inside(shape, at[flying]), at[flying].T
        absorbed = struck & (rng.random(flying.size) * total < absorption)
        absorbed |= struck & (done[flying] == MOST_INTERACTIONS - 1)
        own = flying[struck]
        cosines, left = scatter(kev[own], rng)
        left[absorbed[struck]] = 0
        places[own, done[own]], deposits[own, done[own]] = at[own], kev[own] - left
        towards[own], kev[own], done[own] = _turned(towards[own], cosines, rng), left, done[own] + 1
        flying = flying[~absorbed & (np.hypot(x, y) < shape.radius) & (z > 0) & (z < shape.length)]
    return places, deposits


def source_events(
    shape: Shape, source: str, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each hit's event, position and energy, for so many photons that leave THRESHOLD_KEV.

    A deposit within MERGED_MM of the hit before it is added to that.
    """
    lines, parts, found = LINES[source], [], 0
    while found < count:
        chances = np.array(list(lines.values())) / sum(lines.values())
        places, deposits = follow(shape, rng.choice(list(lines), 3 * count, p=chances), rng)
        seen = deposits.sum(axis=1) >= THRESHOLD_KEV
        parts.append((places[seen], deposits[seen]))
        found += int(seen.sum())
    places, deposits = (np.concatenate(each)[:count] for each in zip(*parts, strict=True))
    for k in range(MOST_INTERACTIONS - 1, 0, -1):
        near = np.linalg.norm(places[:, k] - places[:, k - 1], axis=1) < MERGED_MM
        larger = near & (deposits[:, k] > deposits[:, k - 1])
        places[larger, k - 1] = places[larger, k]
        deposits[near, k - 1] += deposits[near, k]
        deposits[near, k] = 0
    return np.nonzero(deposits)[0], places[deposits > 0], deposits[deposits > 0]
