"""The fit's model as files store it, and its packing into under half the memory for the kernels.

The spline is rounded to 16 bits, each component over its own range, which keeps the error below the
least noise that the fit assumes. The axes and their overlaps stay in float32, since χ² is a small
difference of their large products.
"""

from typing import NamedTuple

import numpy as np

from psatool.basis.pages import in_huge_pages
from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.kernels.fit.model import DELAYS, Model, Seeds
from psatool.kernels.fit.spline import Spline
from psatool.kernels.runtime import pairs
from psatool.kernels.search.knots import round_knots
from psatool.kernels.search.project import Axes, Space
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import UNUSED, Tree

_FARTHEST_STEPS = 2.3  # lattice steps outside a segment: no farther knot affects a hit
_LARGEST_KNOT = 4  # times the largest signal; only extrapolation goes beyond


class Lattice(NamedTuple):
    """The segments' lattices in turn; z runs fastest. A single one has no axis of segments."""

    origin: Array  # (segments, 3) mm
    step: Array  # (segments,) mm
    shape: Array  # (segments, 3)
    first: Array  # (segments,) its first node
    coefficients: Array  # (nodes, components)
    depth: Array  # (nodes,) mm inside the segment; negative outside
    roughness: Array  # (nodes,) the interpolation's error variance, over the segment's mean
    region: Array  # (nodes,) its row of `directions`
    directions: Array  # (regions, ERROR_DIRECTIONS, components) the main errors, at roughness 1

    def nodes_of(self, segment: int) -> slice:
        return slice(self.first[segment], self.first[segment] + self.shape[segment].prod())


class StoredModel(NamedTuple):
    space: Space
    lattice: Lattice
    errors: Array  # (segments, COMPONENTS) the interpolation's mean error variance on each axis
    seeds: Tree  # a few points of each segment, from which fits start
    seed_positions: Array
    seed_reach: Array  # (nodes, LANES) largest R² between a seed and the points it represents
    typical: Array  # (segments, COMPONENTS) each segment's mean signal


def _nearest_kept(kept: Array) -> Array:
    """Return, for each cell of a 2-D mask, the index among the kept cells of the nearest one.
    Importing scipy.ndimage for this would add a quarter of a second to every start."""
    number, (x, y) = (np.cumsum(kept) - 1).reshape(kept.shape), np.nonzero(kept)
    known = np.array([x, y], np.float32)
    # The squared distance, less the part that is the same for every kept cell.
    distances = (known**2).sum(axis=0) - np.argwhere(~kept).astype(np.float32) @ (2 * known)
    number[~kept] = distances.argmin(axis=1)
    return number


def _spline(lattice: Lattice, seeds: Tree, changes: Array) -> Spline:
    (nx, ny, nz), near = lattice.shape.T, {}
    for segment in np.flatnonzero(nz).tolist():
        depth = lattice.depth[lattice.nodes_of(segment)].reshape(lattice.shape[segment])
        near[segment] = depth.max(axis=2) > -_FARTHEST_STEPS * lattice.step[segment]
    knots = sum(int(kept.sum() * nz[segment]) for segment, kept in near.items())
    coefficients = aligned_zeros((knots, lattice.coefficients.shape[1]), np.int16)
    columns = np.zeros((len(nz), (nx * ny).max()), np.int32)
    scales, done = aligned_zeros((len(nz), 2, coefficients.shape[1])), 0
    for segment, kept in near.items():
        columns[segment, : kept.size] = done + nz[segment] * _nearest_kept(kept).ravel()
        rows = lattice.first[segment] + np.flatnonzero(kept.repeat(nz[segment]))
        signal = np.linalg.norm(seeds.points[slice(*seeds.leaves[segment])], axis=1).max()
        out, largest = coefficients[done : done + len(rows)], _LARGEST_KNOT * signal
        scales[segment] = round_knots(lattice.coefficients, rows, changes[segment], largest, out)
        done += len(rows)
    columns *= coefficients.shape[1]
    frames = np.ones((len(nz), 3, 4), np.float32)
    frames[:, 0, :3], frames[:, 2, :3] = lattice.origin, lattice.shape - 1.501
    frames[nz > 0, 1] = 1 / lattice.step[nz > 0, None]
    units = np.abs(lattice.directions).max(axis=2) / 127 + np.float32(1e-20)
    directions = aligned(np.rint(lattice.directions / units[:, :, None]), np.int8)
    shared = (getattr(lattice, name) for name in Spline._fields[:6])
    return Spline._make([*shared, columns, coefficients.ravel(), scales, directions, units, frames])


def _axes(space: Space) -> Axes:
    times, (first, stop) = np.arange(space.axes.shape[2]), np.moveaxis(space.spans, 2, 0)
    inside = (times >= first[:, :, None]) & (times < stop[:, :, None])
    ends = np.cumsum(stop - first).reshape(first.shape)
    return Axes(space.channels, space.spans, ends - stop, space.axes[inside])


def _seeds(model: StoredModel) -> Seeds:
    tree, constants = model.seeds, aligned(model.seeds.constants)
    points, scales = np.nan_to_num(tree.points), np.ones(len(tree.leaves), np.float32)
    for segment, (first, stop) in enumerate(tree.leaves):
        largest = np.linalg.norm(points[first:stop].astype(float), axis=1).max(initial=1e-20)
        scales[segment] = largest / pairs.FULL_SCALE
        rounded = points[first:stop] = np.rint(points[first:stop] / scales[segment])
        squares = ((rounded.astype(float) * scales[segment]) ** 2).sum(axis=1)
        constants[first:stop, SS] = np.where(tree.children[first:stop] >= 0, squares, UNUSED)
    signals = aligned(points.reshape(len(points), -1, 2, points.shape[2]).swapaxes(2, 3), np.int16)
    places = aligned(model.seed_positions[tree.children.clip(min=0)].swapaxes(1, 2))
    return Seeds(tree.leaves, signals, scales, constants, places, model.seed_reach)


def _delayed(model: StoredModel, offset_share: float) -> Array:
    """Return `Model.delayed`."""
    segments, slots, samples, components = model.space.axes.shape
    axes = model.space.axes.reshape(segments, -1, components)
    mean = (axes @ model.typical[:, :, None]).reshape(segments, slots, samples)
    times = (np.arange(samples)[:, None] - DELAYS).clip(0, samples - 1)
    delayed = (mean - mean[:, :, :1])[:, :, times]
    delayed -= np.float32(offset_share) * delayed.mean(axis=2, keepdims=True)
    return aligned(axes.swapaxes(1, 2) @ delayed.reshape(segments, -1, len(DELAYS)))


def pack(model: StoredModel, offset_share: float = 0.0, changes: Array | None = None) -> Model:
    """Convert a stored model to the form that the fit's kernels read.

    `offset_share` is the share of each channel's mean that noise whitening has subtracted from its
    signals. If the spline's coefficients are still on other axes than the rest of the model,
    `changes` holds each segment's matrix M for which the right ones = coefficients @ M.
    """
    if changes is None:
        changes = np.tile(np.eye(model.errors.shape[1]), (len(model.errors), 1, 1))
    space = model.space
    # The scan adds a seed's squares in pairs of axes, so both of a pair must have one weight.
    errors = model.errors.reshape(-1, 2).mean(axis=1).repeat(2).reshape(model.errors.shape)
    segments = np.flatnonzero(model.lattice.shape[:, 0])[-1] + 1  # the core is often the last
    packed = Model(
        _axes(space),
        _spline(model.lattice, model.seeds, changes),
        space.derivatives[:, :2].reshape(-1, *space.derivatives.shape[2:]),
        space.overlaps[np.tril_indices(segments, -1)],
        aligned(errors),
        _seeds(model),
        model.typical,
        _delayed(model, offset_share),
    )
    return in_huge_pages(packed)
