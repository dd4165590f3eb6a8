"""The two grid methods that do without the analytic shift: `exhaustive` and `chi2`."""

import numpy as np

from psatool.arrays import Array
from psatool.kernels import simd
from psatool.kernels.jit import helper
from psatool.kernels.simd import LANES, Vector
from psatool.kernels.tree import Beam, Tree


@helper
def scan_shifts(
    tree: Tree,
    segment: int,
    event: Vector,
    shifters: Array,
    norms: Array,
    events: Array,
    beam: Beam,
) -> int:
    """Like `descend`, over all points and trial shifts; `beam.deltas` gets the trials' numbers.

    `norms` (nodes, trials, LANES) are the squared norms of the shifted references. `events` is
    room for the event under each transposed shift matrix.
    """
    for trial in range(events.shape[0]):
        for k in range(events.shape[1]):
            events[trial, k] = simd.total(simd.load(shifters, (trial, k), event) * event)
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
        beam.nodes[node - first] = node
    return stop - first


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
