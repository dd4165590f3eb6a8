"""Find each photon's first interaction, and correct its energy for the emitter's motion."""

import numpy as np

from psatool.core.arrays import Array, Table, positions
from psatool.core.emitter import Emitter
from psatool.kernels.events.first_hit import HIT_VALUES, Tolerances, first_probabilities

# The kernel's rows, and what stands in for a column that a grid method or mode 2 lacks.
_VALUES = {
    **dict.fromkeys(["x_mm", "y_mm", "z_mm"], 0.0),
    "energy": 0.0,
    **dict.fromkeys(["sigma_x_mm", "sigma_y_mm", "sigma_z_mm"], 1.5),
    **dict.fromkeys(["correlation_xy", "correlation_xz", "correlation_yz"], 0.0),
    "sigma_energy": 15.0,
}
_SMALLEST_KEV = 0.1


def in_crystal_frame(emitter: Emitter, frame: Array | None) -> tuple[Array, Array]:
    """The source's place and the beam's direction, for a crystal with this (3, 4) `frame`."""
    source, direction = np.array(emitter.source_mm), np.array(emitter.beam_direction)
    if frame is None:
        return source, direction
    return (source - frame[:, 3]) @ frame[:, :3], direction @ frame[:, :3]


def first_probability(
    n_hits: Array, hits: Table, source_mm: Array, tolerances: Tolerances | None = None
) -> Array:
    """The probability that each hit was its event's first interaction. Energies are in keV."""
    if not np.isfinite(source_mm).all():
        return np.full(len(hits["energy"]), np.nan, np.float32)
    values = np.empty((HIT_VALUES, len(hits["energy"])), np.float32)
    for row, (name, default) in zip(values, _VALUES.items(), strict=True):
        row[:] = hits.get(name, default)
        row[~np.isfinite(row)] = default
    kev = values[list(_VALUES).index("energy")]
    np.maximum(kev, _SMALLEST_KEV, out=kev)
    return first_probabilities(n_hits, values, source_mm, tolerances)


def best_hits(n_hits: Array, worth: Array) -> Array:
    """The row of the hit with the greatest `worth`, for each event that has hits."""
    counts = n_hits[n_hits > 0]
    starts, worth = np.cumsum(counts) - counts, np.fmax(worth, -np.inf)
    best = np.flatnonzero(worth == np.repeat(np.maximum.reduceat(worth, starts), counts))
    return best[np.searchsorted(best, starts)]


def beam_cosines(points_mm: Array, source_mm: Array, direction: Array) -> tuple[Array, Array]:
    """The cosine of the angle between the beam and each of `points_mm`, and its distance."""
    rays = points_mm - source_mm
    distances = np.sqrt(np.einsum("nk,nk->n", rays, rays)).clip(min=1e-9)
    return rays @ direction / distances, distances


def doppler_factor(cosines: Array, beta: float) -> Array:
    """A photon's energy in the emitter's frame, over its energy in the laboratory."""
    return (1 - beta * cosines) / np.sqrt(1 - beta**2)


def doppler_energy(
    events: Table, hits: Table, source_mm: Array, direction: Array, beta: float
) -> Array:
    """Each event's energy in the emitter's frame, by its likeliest first hit; NaN without one."""
    rows = best_hits(events["n_hits"], hits["first_probability"])
    cosines = beam_cosines(positions(hits)[rows], source_mm, direction)[0]
    factors = np.full(len(events["n_hits"]), np.nan, np.float32)
    factors[events["n_hits"] > 0] = doppler_factor(cosines, beta)
    return events["total_energy"] * factors
