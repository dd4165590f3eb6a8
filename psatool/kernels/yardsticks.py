"""The two grid methods that do without the analytic shift: `exhaustive` and `chi2`."""

import numpy as np

from psatool.arrays import Array
from psatool.kernels import simd
from psatool.kernels.jit import helper
from psatool.kernels.simd import LANES
from psatool.kernels.tree import Beam, Tree, best_lane


@helper
def scan_shifts(
    tree: Tree, segment: int, events: Array, norms: Array, beam: Beam
) -> tuple[int, int, int]:
    """The (node, lane, trial shift) of least residue, over all of the segment's points.

    `events` (shifts, components) is the event under each transposed shift matrix, and `norms`
    (nodes, shifts, LANES) the squared norm of each shifted reference.
    """
    first, stop = tree.leaves[segment, 0], tree.leaves[segment, 1]
    for node in range(first, stop):
        lowest, where = simd.fill(np.inf, LANES), simd.fill(0.0, LANES)
        points = tree.points[node]
        for trial in range(events.shape[0]):
            even = odd = simd.fill(0.0, LANES)
            for k in range(0, points.shape[0], 2):
                even += simd.load(points, k, LANES) * events[trial, k]
                odd += simd.load(points, k + 1, LANES) * events[trial, k + 1]
            residue = simd.load(norms, (node, trial), LANES) - 2.0 * (even + odd)
            where = simd.if_less(residue, lowest, trial, where)
            lowest = simd.minimum(residue, lowest)
        simd.store(beam.scores, node - first, lowest)
        simd.store(beam.deltas, node - first, where)
    i, lane = best_lane(beam.scores, stop - first)
    return first + i, lane, int(beam.deltas[i, lane])


@helper
def tolerant_chi2(
    reference: Array, event: Array, noise: float, jitter: float, give_up: float
) -> float:
    """Σ (s0 - s)² / (noise² + p² jitter²) over (slots, samples), until it exceeds `give_up`."""
    length = reference.shape[1]
    chi2 = 0.0
    for slot in range(reference.shape[0]):
        summed = simd.fill(0.0, LANES)
        for t in range(1, length - 1, LANES):
            at = min(t, length - 1 - LANES)
            after = simd.load(reference, (slot, at + 1), LANES)
            spread = (after - simd.load(reference, (slot, at - 1), LANES)) * (jitter / 2)
            gap = simd.load(reference, (slot, at), LANES) - simd.load(event, (slot, at), LANES)
            term = gap * gap / (spread * spread + noise * noise)
            summed += simd.if_less(simd.lane_numbers(LANES), t - at, 0.0, term)
        chi2 += simd.total(summed)
        for end, inner in ((0, 1), (length - 1, length - 2)):
            slope = (reference[slot, end] - reference[slot, inner]) * jitter / 2
            chi2 += (reference[slot, end] - event[slot, end]) ** 2 / (noise**2 + slope**2)
        if chi2 > give_up:
            break
    return chi2
