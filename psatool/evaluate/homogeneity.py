"""How evenly the hits fill a crystal. A wrong basis gathers them in clusters, and leaves voids."""

import numpy as np
from scipy import ndimage

from psatool.core.arrays import Array

_VOXEL_MM, _CORNER_MM, VOXELS = 4.0, np.array([-60.1, -60.1, -60.1]), (30, 30, 50)
_BORE_MM = 10.0  # voxels nearer to the axis are left out, since some of them are in the bore
_NEIGHBOURS = 26
_FEWEST_PER_VOXEL = 1.0  # on average; with fewer, the hits do not show where the crystal ends
_LARGEST_ERROR = 0.1  # of the inhomogeneity; with more, it says nothing


def count_hits(counts: Array, points_mm: Array) -> None:
    """Add hits in a crystal's frame to `counts`, which has the shape VOXELS, of 4 mm cubes."""
    cells = np.floor((points_mm - _CORNER_MM) / _VOXEL_MM)
    inside = ((cells >= 0) & (cells < VOXELS)).all(axis=1)
    np.add.at(counts, tuple(cells[inside].astype(np.intp).T), 1)


def _with_neighbours(counts: Array) -> Array:
    """The counts of the voxels well inside the crystal, and the mean of those around each."""
    block = np.ones((3, 3, 3), bool)
    inside = ndimage.binary_erosion(ndimage.binary_closing(counts > 0, block), block)
    x, y = (np.indices(VOXELS[:2]) + 0.5) * _VOXEL_MM + _CORNER_MM[0]
    inside &= (np.hypot(x, y) > _BORE_MM + _VOXEL_MM)[:, :, None]
    around = ndimage.convolve(counts.astype(float), block.astype(float)) - counts
    return np.array([counts[inside], around[inside] / _NEIGHBOURS])


def inhomogeneity(densities: list[Array]) -> tuple[float, float] | None:
    """The rms difference of a voxel from its neighbours' mean, over that mean, and its error.

    What counting statistics explain is taken off. Returns None if there are too few hits.
    """
    counts, means = np.hstack([np.zeros((2, 0)), *map(_with_neighbours, densities)])
    if not means.any() or means.mean() < _FEWEST_PER_VOXEL:
        return None
    excess = (counts - means) ** 2 - counts - means / _NEIGHBOURS
    scale = np.sum(means**2)
    square, error = max(excess.sum() / scale, 0), np.sqrt(np.sum(excess**2)) / scale
    error = np.sqrt(square + error) - np.sqrt(square)
    return (np.sqrt(square), error) if error < max(_LARGEST_ERROR, np.sqrt(square) / 3) else None
