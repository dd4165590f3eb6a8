"""The electric and weighting potentials, by finite differences on a cubic lattice.

Where a link leaves the germanium after a fraction θ of its length, the contact's potential
enters with weight 1/θ (Gibou et al. 2002): second order on curved surfaces, and still symmetric.
Links through a passivated face are left out, so that no field crosses it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.core.errors import PsaError
from psatool.core.threads import Progress, map_with_progress
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.simulation.drift import Fields
from psatool.kernels.simulation.relax import relax
from psatool.kernels.simulation.shape import CORE, GERMANIUM, Shape
from psatool.simulation.description import Crystal
from psatool.simulation.geometry import inside, lattice, regions, segments_at, shape_of

MAX_NODES = 10_000_000
_CURVATURE = 1.602177e-19 / (16 * 8.854188e-12)  # V/mm² for one impurity per cm³: e / ε
_MARGIN = 3  # nodes beyond the crystal, enough for the far corner of any cut cell
# The largest change in a sweep, for potentials of order 1, that counts as converged.
_TOLERANCE = 3e-6
_MAX_SWEEPS = 20_000
_DIRECTIONS = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


class System(NamedTuple):
    """The arguments of `relax`. The sources are one per contact, then the space charge."""

    neighbours: Array
    diagonal: Array
    sources: Array


def solve_fields(crystal: Crystal, step: float, threads: int | None, progress: Progress) -> Fields:
    shape = shape_of(crystal)
    step = shape.length / max(round(shape.length / step), 1)  # so that the back face is a cell's
    if 4 * shape.radius**2 * shape.length / step**3 > MAX_NODES:
        raise PsaError(f"a field step of {step:g} mm needs too many nodes; raise --field-step-mm")
    thinnest = min(shape.bore_radius, shape.radius - shape.bore_radius, shape.bore_gap or np.inf)
    if step > thinnest:
        raise PsaError(
            f"a field step of {step:g} mm cannot resolve {thinnest:g} mm (bore_radius_mm, "
            "bore_gap_mm or the wall round the bore); lower --field-step-mm"
        )
    points = lattice(shape, step, _MARGIN)
    filled = inside(shape, points.reshape(-1, 3)).reshape(points.shape[:3])
    system = discretise(crystal, shape, points, filled, step)
    volts = (
        float(np.abs(system.sources[:, crystal.segments + 1]).mean())
        * (shape.radius / step) ** 2
        / 4
    )
    system.sources[:, crystal.segments + 1] /= volts or 1  # to the size of the other potentials
    solution = solve(system, (shape.radius - shape.bore_radius) / step, threads, progress)

    of_core = solution[:, crystal.segments].astype(np.float64)
    of_charge = solution[:, crystal.segments + 1].astype(np.float64) * volts
    _require_depletion(crystal.field.bias_v, of_core, of_charge, system)
    solution[:, crystal.segments + 1] = crystal.field.bias_v * of_core + of_charge

    reached = ndimage.binary_dilation(filled, iterations=_MARGIN)
    rows = np.zeros(filled.shape, np.int32)
    rows[filled] = np.arange(len(solution))
    rows[reached & ~filled] = np.arange(len(solution), reached.sum())
    weighting = _extrapolate(solution, rows, filled, reached)
    potential = weighting[:, crystal.segments + 1].copy()
    weighting[:, crystal.segments + 1] = 0
    gradient = np.gradient(potential[rows], step)
    field = _extrapolate(-np.column_stack([g[filled] for g in gradient]), rows, filled, reached)
    sign = np.float32(-1 if crystal.field.type == "p" else 1)  # of the bias and of the space charge
    return Fields(
        points[0, 0, 0].copy(), step, rows, potential * sign, aligned(field * sign), weighting
    )


def discretise(crystal: Crystal, shape: Shape, points: Array, filled: Array, step: float) -> System:
    nodes, places = np.argwhere(filled), points[filled]
    count, core = len(nodes), crystal.segments
    number = np.full(filled.shape, count, np.int32)
    number[filled] = np.arange(count)
    neighbours = np.stack([number[tuple((nodes + d).T)] for d in _DIRECTIONS], axis=1)
    diagonal = (neighbours < count).sum(axis=1).astype(np.float32)
    sources = np.zeros((count, -(-(core + 2) // LANES) * LANES), np.float32)
    # A link's share of each segment is averaged over a cell, so that borders are not staircases.
    # The 64 points all differ on each axis, so that the shares change smoothly with a border.
    nearby = ((np.outer(np.arange(64), [1, 19, 27]) % 64 + 0.5) / 64 - 0.5) * step
    for k, direction in enumerate(_DIRECTIONS * step):
        cut = np.flatnonzero(neighbours[:, k] == count)
        beyond = regions(shape, places[cut] + direction)
        cut, beyond = cut[beyond != GERMANIUM], beyond[beyond != GERMANIUM]
        theta = np.full(len(cut), 0.5)
        for halving in range(2, 11):
            within = regions(shape, places[cut] + theta[:, None] * direction) == GERMANIUM
            theta += np.where(within, 1, -1) / 2**halving
        diagonal[cut] += 1 / theta
        to_core = beyond == CORE
        sources[cut[to_core], core] += 1 / theta[to_core]
        cut, theta = cut[~to_core], theta[~to_core]
        for offset in nearby:
            segment = segments_at(shape, places[cut] + theta[:, None] * direction + offset)
            sources[cut, segment] += 1 / theta / len(nearby)
    impurity = crystal.field.impurity(crystal.geometry, places)
    at_back = places[:, 2] > shape.length - step
    impurity += at_back * crystal.field.back_charge_per_cm2 / (step / 10)
    sources[:, core + 1] = _CURVATURE * impurity * step**2
    return System(neighbours, diagonal, sources)


def solve(system: System, nodes_across: float, threads: int | None, progress: Progress) -> Array:
    """Solve for the potentials (nodes, sources) by successive over-relaxation.

    `nodes_across`, the number of nodes between the contacts, sets the over-relaxation factor.
    """
    omega = 2 / (1 + 1.7 / nodes_across)

    def solve_lanes(first: int) -> Array:
        sources = aligned(system.sources[:, first : first + LANES])
        values = aligned_zeros((len(sources) + 1, LANES))
        values[:-1] = 1e-12  # keeps the advancing front clear of slow subnormal numbers
        for _ in range(_MAX_SWEEPS):
            if relax(system.neighbours, system.diagonal, sources, omega, values) < _TOLERANCE:
                return values[:-1]
        raise PsaError("the potentials did not converge; raise --field-step-mm")

    firsts = range(0, system.sources.shape[1], LANES)
    return np.hstack(map_with_progress(solve_lanes, firsts, threads, progress, "Solving fields"))


def _require_depletion(bias: float, of_core: Array, of_charge: Array, system: System) -> None:
    """Raise unless the crystal is depleted: the potential has no maximum away from the core."""
    at_contact = system.diagonal > (system.neighbours < len(of_core)).sum(axis=1)

    def depleted(volts: float) -> bool:
        potential = volts * of_core + of_charge
        highest_neighbour = np.r_[potential, -np.inf][system.neighbours].max(axis=1)
        has_peak = (potential > highest_neighbour)[~at_contact].any()
        return bool(potential.max() <= volts and not has_peak)

    if not depleted(bias):
        needed = max(float(np.max(of_charge / np.maximum(1 - of_core, 1e-3))), bias)
        for _ in range(50):
            needed *= 1.02
            if depleted(needed):
                break
        raise PsaError(
            f"the crystal is not depleted at field.bias_v = {bias:g}; raise it to about "
            f"{needed:.0f} V, or lower field.impurity_per_cm3"
        )


def _extrapolate(values: Array, rows: Array, filled: Array, reached: Array) -> Array:
    """Extrapolate `values` linearly to the nodes just outside the crystal, for interpolation."""
    result = aligned_zeros((int(reached.sum()), values.shape[1]))
    result[: len(values)] = values
    known, padded_rows = np.pad(filled, 2), np.pad(rows, 2)
    for _ in range(_MARGIN):
        nodes = np.argwhere(reached & ~known[2:-2, 2:-2, 2:-2]) + 2
        sums, weights = np.zeros((len(nodes), values.shape[1])), np.zeros(len(nodes))
        for direction in _DIRECTIONS:
            near, far = tuple((nodes + direction).T), tuple((nodes + 2 * direction).T)
            for use, slope, weight in ((known[near] & known[far], 1, 1), (known[near], 0, 1e-4)):
                first, second = result[padded_rows[near][use]], result[padded_rows[far][use]]
                sums[use] += weight * (first + slope * (first - second))
                weights[use] += weight
        found = tuple(nodes[weights > 0].T)
        result[padded_rows[found]] = sums[weights > 0] / weights[weights > 0, None]
        known[found] = True
    return result
