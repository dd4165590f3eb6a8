"""The search index: each segment's points, grouped into a tree of similar signals."""

import numpy as np

from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import taylor
from psatool.kernels.search.tree import UNUSED, Tree

_MOST_ROOTS = 9  # scanning this many nodes costs as much as one more level


def shift_free(points: Array, derivative: Array) -> Array:
    """Shift signals (points, components) to a common time, so that they group by shape."""
    slopes = points @ derivative
    mean_slope = slopes.mean(axis=0)
    delay = (points - points.mean(axis=0)) @ mean_slope / (slopes @ mean_slope)
    return points - np.clip(delay, -1.5, 1.5)[:, None] * slopes


def split_into_groups(features: Array, size: int, at_gaps: bool = False) -> list[Array]:
    """Row numbers in compact groups of `size` (one may be smaller), by repeated bisection.

    `at_gaps` cuts where the two sides differ most (Otsu's rule), and leaves many groups smaller.
    """
    groups, pending = [], [np.arange(len(features))]
    while pending:
        rows = pending.pop()
        if len(rows) <= size:
            groups.append(rows)
            continue
        centred = features[rows] - features[rows].mean(axis=0)
        direction = centred[np.argmax((centred**2).sum(axis=1))]
        for _ in range(4):
            direction = centred.T @ (centred @ direction)
            direction /= np.linalg.norm(direction) + 1e-30
        rows = rows[np.argsort(centred @ direction, kind="stable")]
        half = -(-len(rows) // size) // 2 * size
        if at_gaps:
            left, sums = np.arange(1, len(rows)), np.cumsum(np.sort(centred @ direction))[:-1]
            between = sums**2 / (left * left[::-1])
            half = 1 + int(between.argmax()) if between.any() else half
        pending += [rows[:half], rows[half:]]
    return groups


def medoids(features: Array, groups: list[Array]) -> Array:
    """The most central row of each group."""
    spread = (((features[g] - features[g].mean(axis=0)) ** 2).sum(axis=1) for g in groups)
    return np.array([g[np.argmin(distances)] for g, distances in zip(groups, spread, strict=True)])


def grow_levels(
    features: Array, most_roots: int = _MOST_ROOTS, at_gaps: bool = False
) -> list[tuple[Array, Array]]:
    """Build one segment's tree. Returns (rows, children), both (nodes, LANES), for each level from
    the leaves up. Children count from the start of the level below; empty lanes hold -1."""
    levels = []
    rows = np.arange(len(features))
    while True:
        groups = split_into_groups(features[rows], LANES, at_gaps)
        children = np.full((len(groups), LANES), -1)
        for node, group in zip(children, groups, strict=True):
            node[: len(group)] = group
        levels.append((np.where(children >= 0, rows[children], -1), children))
        if len(groups) <= most_roots:
            return levels
        rows = rows[medoids(features[rows], groups)]


def make_tree(
    points: list[Array], levels: list[list[tuple[Array, Array]]], derivatives: Array
) -> Tree:
    """Join the segments' trees. Basis points are numbered through `points`, in order."""
    roots, leaves = np.zeros((2, len(points), 2), np.int32)
    members, children = [], []
    node = first_point = 0
    for segment, (signals, segment_levels) in enumerate(zip(points, levels, strict=True)):
        below = first_point
        roots[segment] = leaves[segment] = node
        for depth, (rows, lower) in enumerate(segment_levels):
            members.append(np.where(rows[:, :, None] >= 0, signals[rows], 0))
            children.append(np.where(lower >= 0, lower + below, -1))
            below, node = node, node + len(rows)
            roots[segment] = below, node
            if depth == 0:
                leaves[segment] = below, node
        first_point += len(signals)
    tree = Tree(
        aligned(np.concatenate(members).transpose(0, 2, 1)),
        aligned_zeros((node, taylor.N_CONSTANTS, LANES)),
        np.concatenate(children).astype(np.int32),
        roots,
        leaves,
    )
    fill_constants(tree, derivatives)
    return tree


def nodes_of(tree: Tree, segment: int) -> slice:
    return slice(tree.leaves[segment, 0], tree.roots[segment, 1])


def mean_signals(tree: Tree) -> Array:
    """Average the points in each segment's leaves. Returns (segments, components)."""
    means = aligned_zeros((len(tree.leaves), tree.points.shape[1]))
    for segment, (first, stop) in enumerate(tree.leaves):
        points = tree.points[first:stop].swapaxes(1, 2).reshape(-1, means.shape[1]).astype(float)
        means[segment] = points.sum(axis=0) / max(int((tree.children[first:stop] >= 0).sum()), 1)
    return means


def fill_constants(tree: Tree, derivatives: Array) -> None:
    """Compute each reference's c, b, a and the other dot products of the full norm. If there are
    only two `derivatives` for each segment, the third counts as zero."""

    def dot(left: Array, right: Array) -> Array:
        return np.einsum("nkl,nkl->nl", left, right)

    for segment, matrices in enumerate(derivatives.astype(np.float64)):
        nodes = nodes_of(tree, segment)
        s0 = tree.points[nodes].astype(np.float64)
        p, q, *third = (matrix.T @ s0 for matrix in matrices)
        r = third[0] if third else np.zeros_like(s0)
        rows = {
            taylor.SS: np.where(tree.children[nodes] >= 0, dot(s0, s0), UNUSED),
            taylor.C: dot(p, s0),
            taylor.B: dot(p, p) + dot(q, s0),
            taylor.A: 3 * dot(p, q) + dot(r, s0),
            taylor.PP: dot(p, p),
            taylor.PQ: dot(p, q),
            taylor.QQ: dot(q, q),
            taylor.PR: dot(p, r),
            taylor.QR: dot(q, r),
            taylor.RR: dot(r, r),
        }
        for row, values in rows.items():
            tree.constants[nodes, row] = values
