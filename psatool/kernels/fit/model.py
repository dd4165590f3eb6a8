"""The basis in the form that the fit's kernels read. `basis.packing.pack` makes it."""

from typing import NamedTuple

from psatool.core.arrays import Array
from psatool.kernels.fit.spline import COMPONENTS as COMPONENTS
from psatool.kernels.fit.spline import Spline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.project import Axes

SEEDS = 128  # at most, in each segment
SEED_NODES = SEEDS // LANES
# Samples by which a second pulse may be later than the fitted one, as `second_pulse` tries them.
DELAYS = (-24, -18, -13, -9, -6, -3, 3, 6, 9, 12, 16, 20, 24, 28, 33, 38)


class Seeds(NamedTuple):
    """A sample of each segment's basis points, from which fits start. A node holds LANES seeds."""

    nodes: Array  # (segments, 2) first and stop node
    signals: Array  # 16-bit coordinates, laid out for `runtime.pairs`
    scales: Array  # (segments,) the value of one unit of `signals`
    constants: Array  # the dot products of `search.taylor`
    positions: Array  # (nodes, 3, LANES) mm
    reach: Array  # (nodes, LANES) largest R² between a seed and the points that it represents


class Model(NamedTuple):
    """Each segment's principal axes, and the spline and seeds in coordinates on those axes."""

    axes: Axes
    lattice: Spline
    derivatives: Array  # (2 x segments, COMPONENTS, COMPONENTS) d/dt and d²/dt² of each axis
    overlaps: Array  # for each pair of segments, the higher one's axes on the lower one's
    errors: Array  # (segments, COMPONENTS) the spline's mean squared error, by pairs of axes
    seeds: Seeds
    typical: Array  # (segments, COMPONENTS) each segment's mean signal
    delayed: Array  # (segments, COMPONENTS, LANES) that signal at each of DELAYS
