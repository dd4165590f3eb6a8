"""The basis, as the continuous fit takes it."""

from typing import NamedTuple

from psatool.core.arrays import Array
from psatool.kernels.fit.spline import COMPONENTS as COMPONENTS
from psatool.kernels.fit.spline import Spline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.project import Axes

SEEDS = 128  # at most, in each segment
SEED_NODES = SEEDS // LANES


class Seeds(NamedTuple):
    """A few points of each segment, from which fits start. A node holds LANES of them."""

    nodes: Array  # (segments, 2) the range of its nodes
    signals: Array  # see `runtime.pairs`
    scales: Array  # (segments,) what a stored 1 stands for
    constants: Array  # see `search.taylor`
    places: Array  # (nodes, 3, LANES)
    reach: Array  # (nodes, LANES) the residual of the farthest point that a seed stands for


class Model(NamedTuple):
    """`basis.packing.StoredModel`, in less memory."""

    axes: Axes
    lattice: Spline
    derivatives: Array  # (2 x segments, COMPONENTS, COMPONENTS) of each axis: first, and second
    overlaps: Array  # for each pair of segments, the higher one's axes on the lower one's
    errors: Array  # (segments, COMPONENTS) the spline's mean squared error, by pairs of axes
    seeds: Seeds
    typical: Array  # (segments, COMPONENTS) each segment's mean signal
