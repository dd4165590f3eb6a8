"""Average the references over bins of consecutive samples, for `kernels.search.binned`."""

import math

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.pages import new_block
from psatool.core.arrays import Array
from psatool.core.filters import paper_derivatives
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.binned import MEAN, SPREAD, UNIT_CHARGE, Bins
from psatool.kernels.search.tree import Tree

_MOST_BINS = 64  # of each segment; more cost time, and hardly improve the ranking
_BINS_PER_RISE = 6  # narrower bins cover too little of the signal, and wider ones blur it
# Above the leaves, a group of points counts as their mean, with this share of their variance added
# to the noise's. With none, wide groups are passed over; with all, they crowd out the others.
_VARIANCE_SHARE = 0.1

NO_BINS = Bins(1, np.zeros((0, 0, 2), np.int32), np.zeros((0, 0, 2, LANES), np.int16))


def bin_references(basis: Basis, jitter: float) -> Bins:
    """Bin every node of the basis's tree, for a time jitter whose σ is `jitter` samples. Each
    segment keeps the bins in which similar points differ most."""
    tree, (_, slots, window) = basis.grid.tree, basis.signals.shape
    width = max(round(basis.layout.rise / _BINS_PER_RISE), 1)
    firsts, times = np.arange(window % width, window, width), np.arange(window)[:, None]
    average = (((times >= firsts) & (times < firsts + width)) / width).astype(np.float32)
    derivative = paper_derivatives(window)[0].T.astype(np.float32)
    count = min(slots * len(firsts) // 2 * 2, _MOST_BINS)  # the kernel takes them in pairs
    shape = len(tree.children), count, 2, LANES
    values = np.ndarray(shape, np.int16, new_block(2 * math.prod(shape)))
    places = np.zeros((basis.channels, count, 2), np.int32)
    for segment in np.flatnonzero(basis.layout.points).tolist():
        points = basis.points_of(segment)
        s0 = basis.signals[points].reshape(-1, window)
        means = (s0 @ average).reshape(-1, slots * len(firsts))
        slopes = (np.abs(s0 @ derivative) @ average).reshape(means.shape)
        leaves = tree.children[slice(*tree.leaves[segment])]
        members = means[np.where(leaves >= 0, leaves, leaves[:, :1]) - points.start]
        kept = np.argsort(-members.std(axis=1).mean(axis=0), kind="stable")[:count]
        places[segment] = np.column_stack([kept // len(firsts), firsts[kept % len(firsts)]])
        means, spreads = means[:, kept], slopes[:, kept] * jitter
        sums = np.stack([np.ones_like(means), means, means**2, spreads**2])
        _fill_levels(tree, segment, sums, points.start, values)
    return Bins(width, places, values)


def _levels(tree: Tree, segment: int) -> list[slice]:
    """Return the nodes of each level of a segment's tree, from the leaves up."""
    levels = [slice(*tree.roots[segment])]
    while levels[0].start > tree.leaves[segment, 0]:
        below = tree.children[levels[0]]
        levels.insert(0, slice(below[below >= 0].min(), levels[0].start))
    return levels


def _fill_levels(tree: Tree, segment: int, sums: Array, first: int, values: Array) -> None:
    """Write a segment's `Bins.values`. `sums` (4, points, bins) holds 1, the mean, its square and
    the squared spread, for each of its points from number `first` on."""
    largest = np.iinfo(values.dtype).max
    for nodes in _levels(tree, segment):
        children = tree.children[nodes]
        lanes = sums[:, (children - first).clip(min=0)] * (children >= 0)[:, :, None]
        mean, square, variance = lanes[1:] / lanes[0].clip(min=1)
        variance += _VARIANCE_SHARE * (square - mean**2).clip(min=0)
        for row, value in ((MEAN, mean), (SPREAD, np.sqrt(variance))):
            whole = np.rint(value * UNIT_CHARGE).clip(-largest, largest)
            values[nodes, :, row] = whole.swapaxes(1, 2)
        sums, first = lanes.sum(axis=2), nodes.start
