"""Gamma rays from a point: Compton scattering, absorption, pair production and escape.

Electrons and positrons deposit their energy on the spot. Rayleigh scattering and binding are left
out.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.emitter import Emitter
from psatool.core.errors import PsaError
from psatool.core.germanium import ELECTRON_KEV, absorption_per_mm, pairs_per_mm, scattering_per_mm
from psatool.kernels.simulation.shape import Shape
from psatool.simulation.geometry import inside

IN_FRONT = Emitter((0.0, 0.0, -200.0), 0.0, (0.0, 0.0, 1.0))  # at rest on the crystal's axis
THRESHOLD_KEV = 50.0  # the trigger: an event that deposits less is dropped
MERGED_MM = 1.0  # closer deposits cannot be resolved, and count as one hit
MOST_INTERACTIONS = 16  # the last absorbs the photon
_TRIES = 6  # photons that are emitted for each event that is wanted


def scatter(kev: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw Compton scatterings by rejection. Returns cos θ and the new energies in keV."""
    cosines, waiting = np.zeros(len(kev)), np.arange(len(kev))
    while waiting.size:
        cosines[waiting] = cosine = rng.uniform(-1, 1, waiting.size)
        kept = 1 / (1 + kev[waiting] / ELECTRON_KEV * (1 - cosine))
        chance = kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2
        waiting = waiting[rng.random(waiting.size) > chance]
    return cosines, kev / (1 + kev / ELECTRON_KEV * (1 - cosines))


def _turned(directions: Array, cosines: Array, rng: np.random.Generator) -> Array:
    sideways = np.cross(directions, rng.standard_normal(directions.shape))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    return directions * cosines[:, None] + sideways * np.sqrt(1 - cosines**2)[:, None]


def _enclosing_sphere(shape: Shape) -> tuple[Array, float]:
    return np.array([0, 0, shape.length / 2]), float(np.hypot(shape.radius, shape.length / 2))


def emit(
    shape: Shape, kev: Array, emitter: Emitter, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Send photons of these `kev`, in the emitter's frame, towards the crystal.

    Returns a point on each one's way there, its direction, and its keV in the laboratory. A moving
    emitter sends more of them forwards, so some are dropped.
    """
    (centre, radius), source = _enclosing_sphere(shape), np.array(emitter.source_mm)
    distance, beta = float(np.linalg.norm(centre - source)), emitter.beta or 0.0
    widest = np.sqrt(1 - (radius / distance) ** 2) if distance > radius else -1.0
    axis = (centre - source) / distance if distance else np.array([0, 0, 1.0])
    towards = _turned(np.tile(axis, (len(kev), 1)), rng.uniform(widest, 1, len(kev)), rng)
    shifts = np.sqrt(1 - beta**2) / (1 - beta * (towards @ np.array(emitter.beam_direction)))
    kept = rng.random(len(kev)) < (shifts / shifts.max()) ** 2
    return source + max(distance - radius, 0) * towards[kept], towards[kept], (kev * shifts)[kept]


def follow(
    shape: Shape, at: Array, towards: Array, kev: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Track photons. Returns their interaction points (mm) and deposits (keV), zero-padded.

    A photon flies as if germanium were everywhere, but interacts only inside the crystal. Of a
    pair's two annihilation photons, the second is tracked when the first has ended.
    """
    (centre, radius), count = _enclosing_sphere(shape), len(kev)
    at, towards, kev = at.astype(float), towards.astype(float), kev.astype(float)
    places, deposits = np.zeros((count, MOST_INTERACTIONS, 3)), np.zeros((count, MOST_INTERACTIONS))
    done, flying, second = np.zeros(count, int), np.arange(count), np.full((2, count, 3), np.nan)
    while flying.size:
        absorption, pairs = absorption_per_mm(kev[flying]), pairs_per_mm(kev[flying])
        total = absorption + pairs + scattering_per_mm(kev[flying])
        at[flying] += towards[flying] * rng.exponential(1 / total)[:, None]
        struck, chance = inside(shape, at[flying]), rng.random(flying.size) * total
        absorbed = struck & ((chance < absorption) | (done[flying] == MOST_INTERACTIONS - 1))
        rows, paired = flying[struck], (~absorbed & (chance < absorption + pairs))[struck]
        cosines, left = scatter(kev[rows], rng)
        cosines[paired], left[paired] = rng.uniform(-1, 1, paired.sum()), ELECTRON_KEV
        left[absorbed[struck]] = 0
        places[rows, done[rows]] = at[rows]
        deposits[rows, done[rows]] = kev[rows] - left * (1 + paired)
        towards[rows], kev[rows] = _turned(towards[rows], cosines, rng), left
        second[:, rows[paired]] = at[rows[paired]], -towards[rows[paired]]
        done[rows] += 1

        outward = at[flying] - centre
        has_left = (np.linalg.norm(outward, axis=1) > radius) & (
            (outward * towards[flying]).sum(1) > 0
        )
        ended, flying = flying[absorbed | has_left], flying[~absorbed & ~has_left]
        ended = ended[np.isfinite(second[0, ended, 0]) & (done[ended] < MOST_INTERACTIONS)]
        at[ended], towards[ended], kev[ended] = *second[:, ended], ELECTRON_KEV
        second[:, ended], flying = np.nan, np.r_[flying, ended]
    return places, deposits


def source_events(
    shape: Shape,
    lines: dict[float, float],
    count: int,
    rng: np.random.Generator,
    emitter: Emitter = IN_FRONT,
) -> tuple[Array, Array, Array]:
    """Draw `count` events above THRESHOLD_KEV. Returns each hit's event, position and energy.

    `lines` gives each keV its intensity. An event's hits are in their true order, and a deposit
    within MERGED_MM of the previous one is merged with it.
    """
    parts, found = [], 0
    while found < count:
        chances = np.array(list(lines.values())) / sum(lines.values())
        kev = rng.choice(list(lines), _TRIES * max(count, 100), p=chances)
        places, deposits = follow(shape, *emit(shape, kev, emitter, rng), rng)
        seen = deposits.sum(axis=1) >= THRESHOLD_KEV
        if not seen.any():
            raise PsaError(f"these photons leave less than the trigger's {THRESHOLD_KEV:g} keV")
        parts.append((places[seen], deposits[seen]))
        found += int(seen.sum())
    places, deposits = (np.concatenate(arrays)[:count] for arrays in zip(*parts, strict=True))
    for k in range(MOST_INTERACTIONS - 1, 0, -1):
        near = np.linalg.norm(places[:, k] - places[:, k - 1], axis=1) < MERGED_MM
        larger = near & (deposits[:, k] > deposits[:, k - 1])
        places[larger, k - 1] = places[larger, k]
        deposits[near, k - 1] += deposits[near, k]
        deposits[near, k] = 0
    return np.nonzero(deposits)[0], places[deposits > 0], deposits[deposits > 0]
