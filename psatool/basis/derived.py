"""The parts of the fit's model that follow from the rest, and so change with a response."""

import numpy as np

from psatool.basis.packing import Lattice, StoredModel
from psatool.core.arrays import Array, aligned
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.project import Space
from psatool.kernels.search.tree import Tree


def independent_errors(covariance: Array) -> tuple[Array, Array]:
    """The variances, and the rotation to axes on which the errors are uncorrelated."""
    variances, rotation = np.linalg.eigh(covariance)
    return variances.clip(min=0), rotation.astype(np.float32)


def complete_model(
    space: Space, lattice: Lattice, errors: Array, seeds: Tree, positions: Array, reach: Array
) -> StoredModel:
    most = int(np.diff(seeds.leaves).max()) * LANES
    gaps = np.zeros((len(errors), most, most), np.float32)
    typical = np.zeros_like(errors)
    for segment, (first, stop) in enumerate(seeds.leaves):
        points = seeds.points[first:stop].swapaxes(1, 2).reshape(-1, COMPONENTS).astype(np.float64)
        typical[segment] = points.sum(axis=0) / max(int((seeds.children[first:stop] >= 0).sum()), 1)
        norms = (points**2).sum(axis=1)
        gaps[segment, : len(points), : len(points)] = norms[:, None] + norms - 2 * points @ points.T
    transposed = aligned(space.derivatives.swapaxes(2, 3))
    return StoredModel(
        space,
        lattice,
        aligned(errors),
        seeds,
        positions,
        aligned(gaps),
        reach,
        aligned(typical),
        transposed,
    )
