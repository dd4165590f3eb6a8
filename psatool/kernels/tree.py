"""Beam search down a segment's tree of references.

A node holds LANES references, one per vector lane. In a leaf they are basis points; higher up
each stands for the node below it. A beam as wide as the tree is the exact full scan.
"""

from typing import NamedTuple

import numpy as np

from psatool.arrays import Array, aligned_zeros
from psatool.kernels import simd
from psatool.kernels.jit import helper, inline
from psatool.kernels.simd import LANES, Vector
from psatool.kernels.taylor import PQ, QQ, SS, B, C, score_references

UNUSED = 1e30  # s0.s0 of an empty lane, which therefore never wins


class Tree(NamedTuple):
    points: Array  # (nodes, components, LANES)
    constants: Array  # (nodes, N_CONSTANTS, LANES)
    children: Array  # (nodes, LANES) a node, in a leaf a basis point, or -1
    roots: Array  # (segments, 2) the range of its top nodes
    leaves: Array  # (segments, 2) the range of its leaves


class Beam(NamedTuple):
    """The nodes scanned last, and what their lanes scored."""

    event: Array  # (4, components), see `score_references`
    nodes: Array
    chosen: Array
    scores: Array  # (nodes, LANES)
    deltas: Array


def new_beam(tree: Tree) -> Beam:
    widest = int(np.diff(tree.leaves).max())
    return Beam(
        aligned_zeros((4, tree.points.shape[1])),
        np.zeros(widest, np.int32),
        np.zeros(widest, np.int32),
        aligned_zeros((widest, LANES)),
        aligned_zeros((widest, LANES)),
    )


@inline
def prepare_event(beam: Beam, event: Vector, transposed: Array, order: int) -> None:
    """Fill `beam.event`; `transposed` is the segment's derivative matrices, transposed."""
    simd.store(beam.event, 0, event)
    for n in range(order):
        even = odd = simd.fill(0.0, event)
        for k in range(0, transposed.shape[1], 2):
            even += simd.load(transposed, (n, k), event) * beam.event[0, k]
            odd += simd.load(transposed, (n, k + 1), event) * beam.event[0, k + 1]
        simd.store(beam.event, n + 1, even + odd)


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


@helper
def descend(tree: Tree, segment: int, beam: Beam, order: int, bound: float, width: int) -> int:
    """Leave the scored leaves in `beam` and return their number. `width` 0 scans them all."""
    first_leaf, stop_leaf = tree.leaves[segment, 0], tree.leaves[segment, 1]
    top = tree.leaves if width == 0 else tree.roots
    count = top[segment, 1] - top[segment, 0]
    for i in range(count):
        beam.nodes[i] = top[segment, 0] + i
    while True:
        for i in range(count):
            node, ahead = beam.nodes[i], beam.nodes[min(i + 1, count - 1)]
            for row in (SS, C, B, PQ, QQ):
                simd.prefetch(tree.constants, (ahead, row))
            simd.prefetch(tree.children, node)
            scores, deltas = score_references(
                tree.points[node], tree.constants[node], beam.event, order, bound
            )
            simd.store(beam.scores, i, scores)
            simd.store(beam.deltas, i, deltas)
        if first_leaf <= beam.nodes[0] < stop_leaf:
            return count
        kept = 0
        while kept < width:
            i, lane = best_lane(beam.scores, count)
            child = tree.children[beam.nodes[i], lane]
            if kept > 0 and not beam.scores[i, lane] < UNUSED / 2:
                break
            beam.chosen[kept] = child if child >= 0 else tree.children[beam.nodes[i], 0]
            kept += 1
            others = simd.lane_numbers(LANES) - lane
            scores = simd.load(beam.scores, i, LANES)
            simd.store(beam.scores, i, simd.if_less(others * others, 0.5, UNUSED, scores))
        count = kept
        for i in range(count):
            beam.nodes[i] = beam.chosen[i]
