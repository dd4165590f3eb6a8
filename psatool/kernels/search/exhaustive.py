"""The exhaustive search: every point of a segment at every trial shift. Slow, and a yardstick."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.tree import Beam, Tree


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
    """Score all of a segment's leaves into `beam`, and return their number. `beam.deltas` gets the
    index of each point's best trial shift.

    `norms` (nodes, trials, LANES) are the squared norms of the shifted references. `events`
    (trials, components) is scratch.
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
