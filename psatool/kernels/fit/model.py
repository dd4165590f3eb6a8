"""The basis, as the continuous fit takes it."""

from typing import NamedTuple

from psatool.core.arrays import Array
from psatool.kernels.fit.spline import COMPONENTS as COMPONENTS
from psatool.kernels.fit.spline import Spline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.project import Axes
from psatool.kernels.search.tree import Tree

SEEDS = 128  # at most, in each segment
SEED_NODES = SEEDS // LANES


class Model(NamedTuple):
    """`basis.packing.StoredModel`, in less memory."""

    axes: Axes
    lattice: Spline
    derivatives: Array  # (segments, 3, COMPONENTS, COMPONENTS); row k: the derivative of axis k
    overlaps: Array  # for each pair of segments, the higher one's axes on the lower one's
    errors: Array  # (segments, COMPONENTS) the spline's mean squared error on each axis
    seeds: Tree  # a few points of each segment, from which fits start
    seed_places: Array  # (nodes, 3, LANES)
    seed_reach: Array  # (nodes, LANES) the residual of the farthest point that a seed stands for
    typical: Array  # (segments, COMPONENTS) each segment's mean signal
