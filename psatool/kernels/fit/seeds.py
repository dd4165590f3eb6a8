"""Where fits start: the seeds, or pairs of seeds, that best explain a segment's signal."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.fit.misfit import COMPONENTS, TIME, Event, Model, Work, row
from psatool.kernels.fit.spline import Triple
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.project import combine
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import UNUSED, Beam, best_lane, descend, new_beam, prepare_event

SEED_BOUND = 2.5  # samples


class Scan(NamedTuple):
    """Scores of a segment's seeds, (nodes, LANES), and what goes with each."""

    beam: Beam
    partners: Array
    shares: Array
    distances: Array  # scratch, as is the next
    lags: Array


def new_scan(model: Model) -> Scan:
    beam = new_beam(model.seeds)
    return Scan(beam, *(aligned_zeros(beam.scores.shape) for _ in range(4)))


@helper
def seed_position(model: Model, segment: int, seed: int) -> Triple:
    node = model.seeds.leaves[segment, 0] + seed // LANES
    point = model.seed_positions[max(model.seeds.children[node, seed % LANES], 0)]
    return float(point[0]), float(point[1]), float(point[2])


@helper
def take_best(model: Model, segment: int, scores: Array) -> tuple[int, float]:
    """The seed of lowest score, which is struck off, and that score."""
    i, lane = best_lane(scores, model.seeds.leaves[segment, 1] - model.seeds.leaves[segment, 0])
    score, scores[i, lane] = scores[i, lane], np.inf
    return i * LANES + lane, score


@inline
def of_seed(values: Array, seed: int) -> float:
    return values[seed // LANES, seed % LANES]


@helper
def scan_singles(
    model: Model, event: Event, k: int, signal: Vector, charge: float, beam: Beam
) -> int:
    """The analytic search of segment `k`'s seeds. Returns the best.

    The others are left with the score (R² - noise's R²) / reach: well above 1, the hit is
    unlikely to be among the points that they stand for.
    """
    segment, signal = event.segments[k], signal / charge
    of_noise = COMPONENTS * (event.noise / charge) ** 2
    prepare_event(beam, signal, model.transposed[segment], 2)
    nodes = descend(model.seeds, segment, beam, 2, min(SEED_BOUND, event.bound), 0)
    best, _ = take_best(model, segment, beam.scores)
    offset = simd.total(signal * signal) - of_noise  # `descend` leaves out s.s
    for i in range(nodes):
        reach = simd.load(model.seed_reach, beam.nodes[i], LANES) + of_noise / 2
        simd.store(beam.scores, i, (simd.load(beam.scores, i, LANES) + offset) / reach)
    return best


@inline
def _dot_with_seeds(points: Array, node: int, vector: Array) -> Vector:
    """seed . vector, for the LANES seeds of a node."""
    even = odd = simd.fill(0.0, LANES)
    for j in range(0, COMPONENTS, 2):
        even += simd.load(points, (node, j), LANES) * vector[j]
        odd += simd.load(points, (node, j + 1), LANES) * vector[j + 1]
    return even + odd


@inline
def _distances_at_any_shift(model: Model, segment: int, signal: Vector, scan: Scan) -> None:
    """With u the unit vector along the signal's slope, for each seed:

    lag = u.(seed - signal)        R = (seed - signal)² - lag², less a constant
    """
    tree, vectors = model.seeds, scan.beam.event
    simd.store(vectors, 0, signal)
    slope = combine(model.space.derivatives[segment, 0], vectors[0], signal)
    slope *= 1 / np.sqrt(simd.total(slope * slope))
    simd.store(vectors, 1, slope)
    for i, node in enumerate(range(tree.leaves[segment, 0], tree.leaves[segment, 1])):
        lag = _dot_with_seeds(tree.points, node, vectors[1]) - simd.total(signal * slope)
        dot = _dot_with_seeds(tree.points, node, vectors[0])
        norm = simd.load(tree.constants, (node, SS), LANES)
        simd.store(scan.distances, i, norm - 2.0 * dot - lag * lag)
        simd.store(scan.lags, i, lag)


@helper
def scan_pairs(model: Model, segment: int, signal: Vector, scan: Scan) -> None:
    """For each seed, the partner and share that best make up `signal` with it, at any shift.

    With D the squared gap between their signals, a share f of the partner leaves

        R(f) = R_seed + f (R_partner - R_seed - (1 - f) D),
        least at f = 1/2 - (R_partner - R_seed) / 2D
    """
    _distances_at_any_shift(model, segment, signal, scan)
    for i in range(model.seeds.leaves[segment, 1] - model.seeds.leaves[segment, 0]):
        own, own_lag = simd.load(scan.distances, i, LANES), simd.load(scan.lags, i, LANES)
        lowest = partner = share = simd.fill(UNUSED, LANES)
        for other in range((i + 1) * LANES):
            lag = own_lag - of_seed(scan.lags, other)
            gap = simd.load(model.seed_gaps, (segment, other, i * LANES), LANES) - lag * lag
            rise = of_seed(scan.distances, other) - own
            f = simd.minimum(simd.maximum(0.5 - 0.5 * rise / gap, 0.1), 0.9)
            left = own + f * (rise - (1.0 - f) * gap)
            partner = simd.if_less(left, lowest, other, partner)
            share = simd.if_less(left, lowest, f, share)
            lowest = simd.minimum(left, lowest)
        simd.store(scan.beam.scores, i, simd.if_less(own, UNUSED / 2, lowest, UNUSED))
        simd.store(scan.partners, i, partner)
        simd.store(scan.shares, i, share)


@inline
def _outside_span(vector: Vector, units: Array, count: int) -> Vector:
    """v - Σ u (u.v), over the first `count` orthonormal `units`."""
    for each in range(count):
        vector -= row(units, each) * simd.total(vector * row(units, each))
    return vector


@inline
def _span_of_hits(k: int, owners: Array, root: Vector, work: Work) -> int:
    """Gram-Schmidt: the weighted columns of segment `k`'s hits, and one of the shift, as
    orthonormal rows of `work.vectors`. Returns their number."""
    count = 0
    for hit, owner in enumerate(owners):
        for column in range(0 if owner != k else TIME if count else TIME + 1):
            vector = _outside_span(row(work.columns, (hit, column)) * root, work.vectors, count)
            length = np.sqrt(simd.total(vector * vector) + 1e-20)
            simd.store(work.vectors, count, vector * (1 / length))
            count += 1
    return count


@helper
def scan_additions(
    model: Model, event: Event, k: int, owners: Array, most: float, work: Work, scan: Scan
) -> None:
    """For each seed of segment `k`, the change in χ² if it joins the hits that `work` describes.

    Those hits may adjust, so only the parts c of the seed and r of the residual that lie outside
    the span of their columns count. A charge E, which goes in `scan.shares`, changes χ² by

        E (E c.c - 2 c.r),        least at E = c.r / c.c, held between 0 and `most`
    """
    root, vectors = simd.sqrt(row(event.weights, 0)), work.vectors
    count = _span_of_hits(k, owners, root, work)
    simd.store(vectors, count, _outside_span(row(work.residuals, k) * root, vectors, count))
    for each in range(count + 1):  # the seeds' weights go here, where there are fewer vectors
        simd.store(vectors, each, row(vectors, each) * root)

    points, leaves = model.seeds.points, model.seeds.leaves[event.segments[k]]
    for i, node in enumerate(range(leaves[0], leaves[1])):
        cc = simd.fill(0.0, LANES)
        for j in range(COMPONENTS):
            point = simd.load(points, (node, j), LANES)
            cc += point * point * event.weights[j]
        rounding = cc * 1e-5
        for each in range(count):
            along = _dot_with_seeds(points, node, vectors[each])
            cc -= along * along
        cc, cr = simd.maximum(cc, rounding), _dot_with_seeds(points, node, vectors[count])
        charge = simd.minimum(simd.maximum(cr / cc, 0.0), most)
        simd.store(scan.beam.scores, i, charge * (charge * cc - 2.0 * cr))
        simd.store(scan.shares, i, charge)
