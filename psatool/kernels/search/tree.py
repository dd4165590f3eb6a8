"""Beam search down a segment's tree of references.

A node holds LANES references, one per vector lane. In a leaf they are basis points; higher up
each stands for the node below it. A beam as wide as the tree is the exact full scan.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.project import combine
from psatool.kernels.search.taylor import NODES_AT_ONCE, PP, PQ, QQ, SS, B, C, score_references

UNUSED = 1e30  # s0.s0 of an empty lane, which therefore never wins


class Tree(NamedTuple):
    points: Array  # (nodes, components, LANES)
    constants: Array  # (nodes, N_CONSTANTS, LANES)
    children: Array  # (nodes, LANES) a node, in a leaf a basis point, or -1
    roots: Array  # (segments, 2) first and stop node of the top level
    leaves: Array  # (segments, 2) first and stop leaf


class Beam(NamedTuple):
    """The nodes scanned last, and what their lanes scored."""

    event: Array  # (4, components), see `score_references`
    nodes: Array
    chosen: Array
    scores: Array  # (nodes, LANES)
    deltas: Array


def new_beam(tree: Tree) -> Beam:
    widest = int(np.diff(tree.leaves).max()) + 1  # nodes may be scored in pairs
    return Beam(
        aligned_zeros((4, tree.points.shape[1])),
        np.zeros(widest * LANES, np.int32),  # narrowing the leaves may keep every point
        np.zeros(widest * LANES, np.int32),
        aligned_zeros((widest, LANES)),
        aligned_zeros((widest, LANES)),
    )


@inline
def prepare_event(beam: Beam, event: Vector, transposed: Array, order: int) -> None:
    """Fill `beam.event`; `transposed` is the segment's derivative matrices, transposed."""
    simd.store(beam.event, 0, event)
    for n in range(order):
        simd.store(beam.event, n + 1, combine(transposed[n], beam.event[0], event))


@inline
def best_lane(scores: Array, count: int) -> tuple[int, int]:
    """Row and lane of the lowest score in the first `count` rows."""
    lowest, where = simd.load(scores, 0, LANES), simd.lane_numbers(LANES)
    for i in range(1, count):
        values = simd.load(scores, i, LANES)
        where = simd.if_less(values, lowest, simd.lane_numbers(LANES) + i * LANES, where)
        lowest = simd.minimum(values, lowest)
    flat = int(simd.least(simd.if_less(simd.least(lowest), lowest, count * LANES - 1, where)))
    return flat // LANES, flat % LANES


@inline
def score_limit(beam: Beam, count: int, width: int) -> float:
    """Return a score that `width` of the beam's references reach, or a few more.

    It is the `width`-th lowest of the lanes' own minima, which needs no sorting.
    """
    lowest, spare = simd.fill(UNUSED / 2, LANES), beam.scores[count]
    for i in range(count):
        lowest = simd.minimum(simd.load(beam.scores, i, LANES), lowest)
    simd.store(spare, 0, lowest)
    rank = simd.fill(0.0, LANES)
    for lane in range(LANES):
        rank += simd.if_less(spare[lane], lowest, 1.0, 0.0)
    return simd.greatest(simd.if_less(rank, width, lowest, -np.inf))


@inline
def narrow(tree: Tree, beam: Beam, count: int, width: int) -> int:
    """Replace the beam's nodes by their best children: `width` of them, or a few more."""
    limit = score_limit(beam, count, width)
    beam.chosen[0], kept = tree.children[beam.nodes[0], 0], 0
    for i in range(count):
        good = simd.at_most(simd.load(beam.scores, i, LANES), limit)
        while good:
            child = simd.item(tree.children, (beam.nodes[i], simd.first_lane(good)))
            beam.chosen[kept], kept, good = child, kept + 1, good & (good - 1)
    for i in range(max(kept, 1)):
        beam.nodes[i] = beam.chosen[i]
    return max(kept, 1)


@inline
def start_at(level: Array, segment: int, beam: Beam) -> int:
    """Put a segment's nodes of `Tree.roots` or `Tree.leaves` in the beam. Returns their number."""
    count = level[segment, 1] - level[segment, 0]
    for i in range(count):
        beam.nodes[i] = level[segment, 0] + i
    return count


@helper
def descend(tree: Tree, segment: int, beam: Beam, order: int, bound: float, width: int) -> int:
    """Leave the scored leaves in `beam` and return their number. `width` 0 scans them all."""
    first_leaf, stop_leaf = tree.leaves[segment, 0], tree.leaves[segment, 1]
    count = start_at(tree.leaves if width == 0 else tree.roots, segment, beam)
    while True:
        for i in range(0, count, NODES_AT_ONCE):
            pair = simd.item(beam.nodes, i), simd.item(beam.nodes, min(i + 1, count - 1))
            scores, deltas = score_references(
                tree.points, tree.constants, pair, beam.event, order, bound
            )
            simd.store(beam.scores, i, scores)
            simd.store(beam.deltas, i, deltas)
        if first_leaf <= beam.nodes[0] < stop_leaf:
            return count
        count = narrow(tree, beam, count, width)
        for i in range(count):
            simd.prefetch(tree.children, simd.item(beam.nodes, i))
            for row in (SS, C, B, PP, PQ, QQ):
                simd.prefetch(tree.constants, (simd.item(beam.nodes, i), row))
