"""Where fits start: the seeds, or pairs of seeds, that best explain a segment's signal."""

from typing import NamedTuple

import numpy as np

from psatool.arrays import Array, aligned_zeros
from psatool.kernels import simd
from psatool.kernels.jit import helper, inline
from psatool.kernels.misfit import COMPONENTS, TIME, Event, Model, Work, row
from psatool.kernels.project import combine
from psatool.kernels.simd import LANES, Vector
from psatool.kernels.spline import Triple
from psatool.kernels.taylor import SS
from psatool.kernels.tree import UNUSED, Beam, best_lane, descend, new_beam, prepare_event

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
    model: Model, segment: int, signal: Vector, charge: float, noise: float, beam: Beam
) -> int:
    """The analytic search of the seeds. Returns the best.

    The others are left scored by their residue over their reach: well above 1, the hit is
    unlikely to be among the points that they stand for.
    """
    signal, variance = signal / charge, (noise / charge) ** 2
    prepare_event(beam, signal, model.transposed[segment], 2)
    nodes = descend(model.seeds, segment, beam, 2, SEED_BOUND, 0)
    best, _ = take_best(model, segment, beam.scores)
    offset = simd.total(signal * signal) - COMPONENTS * variance
    for i in range(nodes):
        reach = simd.load(model.seed_reach, beam.nodes[i], LANES) + COMPONENTS / 2 * variance
        simd.store(beam.scores, i, (simd.load(beam.scores, i, LANES) + offset) / reach)
    return best


@helper
def scan_pairs(model: Model, segment: int, signal: Vector, scan: Scan) -> None:
    """For each seed, the partner and share that best make up `signal` with it, at any shift.

    For residues R and a squared gap D between two seeds, a share f of the partner leaves
    (1 - f) R_seed + f R_partner - f (1 - f) D. A shift is allowed for by leaving out everything
    along the signal's own slope.
    """
    tree, beam = model.seeds, scan.beam
    first, nodes = tree.leaves[segment, 0], tree.leaves[segment, 1] - tree.leaves[segment, 0]
    simd.store(beam.event, 0, signal)
    slope = combine(model.space.derivatives[segment, 0], beam.event[0], signal)
    slope *= 1 / np.sqrt(simd.total(slope * slope))
    simd.store(beam.event, 1, slope)
    for i in range(nodes):
        dot = lag = simd.fill(0.0, LANES)
        for k in range(COMPONENTS):
            point = simd.load(tree.points, (first + i, k), LANES)
            dot += point * beam.event[0, k]
            lag += point * beam.event[1, k]
        lag -= simd.total(signal * slope)
        norm = simd.load(tree.constants, (first + i, SS), LANES)
        simd.store(scan.distances, i, norm - 2.0 * dot - lag * lag)
        simd.store(scan.lags, i, lag)
    for i in range(nodes):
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
        unused = simd.if_less(own, UNUSED / 2, lowest, UNUSED)
        simd.store(beam.scores, i, unused)
        simd.store(scan.partners, i, partner)
        simd.store(scan.shares, i, share)


@helper
def scan_additions(
    model: Model, event: Event, k: int, owners: Array, most: float, work: Work, scan: Scan
) -> None:
    """For each seed of segment `k`, the change in χ² if it joins the hits that `work` describes.

    Those hits may adjust, so only the part of a seed outside the span of their columns counts.
    Its charge, up to `most`, goes in `scan.shares`.
    """
    root, count = simd.sqrt(row(event.weights, 0)), 0
    for hit, owner in enumerate(owners):
        for column in range(0 if owner != k else TIME if count else TIME + 1):
            vector = row(work.columns, (hit, column)) * root
            for earlier in range(count):
                vector -= row(work.vectors, earlier) * simd.total(
                    vector * row(work.vectors, earlier)
                )
            simd.store(
                work.vectors, count, vector * (1 / np.sqrt(simd.total(vector * vector) + 1e-20))
            )
            count += 1
    residue = row(work.residues, k) * root
    for earlier in range(count):
        residue -= row(work.vectors, earlier) * simd.total(residue * row(work.vectors, earlier))
    simd.store(work.vectors, count, residue)
    for each in range(count + 1):
        simd.store(work.vectors, each, row(work.vectors, each) * root)

    tree, segment = model.seeds, event.segments[k]
    first, stop = tree.leaves[segment, 0], tree.leaves[segment, 1]
    for node in range(first, stop):
        norm = pull = simd.fill(0.0, LANES)
        for j in range(COMPONENTS):
            point = simd.load(tree.points, (node, j), LANES)
            norm += point * point * event.weights[j]
            pull += point * work.vectors[count, j]
        floor = norm * 1e-5
        for each in range(count):
            even = odd = simd.fill(0.0, LANES)
            for j in range(0, COMPONENTS, 2):
                even += simd.load(tree.points, (node, j), LANES) * work.vectors[each, j]
                odd += simd.load(tree.points, (node, j + 1), LANES) * work.vectors[each, j + 1]
            norm -= (even + odd) * (even + odd)
        norm = simd.maximum(norm, floor)
        charge = simd.minimum(simd.maximum(pull / norm, 0.0), most)
        simd.store(scan.beam.scores, node - first, charge * (charge * norm - 2.0 * pull))
        simd.store(scan.shares, node - first, charge)
