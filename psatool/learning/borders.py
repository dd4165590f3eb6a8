"""Find points just inside the borders of the segments, where a cubic grid has none.

Signals change fastest at a border. A spline that must extrapolate there pushes hits away from it,
which leaves empty planes in the map of hits.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.recording import blocks
from psatool.core.threads import ordered_map
from psatool.learning.predictors import ROUGH_STEP_NS, TimeWindow
from psatool.simulation.geometry import grid_points
from psatool.simulation.simulator import Simulator

_INSIDE_MM = 0.35  # from the border; a real charge cloud that is nearer is shared between segments
_HALVINGS = 3  # of the grid's step, which find a border to an eighth of it
_NEAREST = 0.2  # steps: a point that is nearer to the grid's than this would tell nothing new


class BorderPoints(NamedTuple):
    positions: Array = np.zeros((0, 3))  # mm
    segments: Array = np.zeros(0, int)


NO_BORDER = BorderPoints()


def border_points(simulator: Simulator, step: float, threads: int | None) -> BorderPoints:
    """Place a point wherever a row of the cubic grid with this `step`, in mm, leaves a segment."""
    grid = grid_points(simulator.shape, step)

    def segments_at(points: Array) -> Array:
        def collect(rows: slice) -> Array:
            return TimeWindow(1.0, 1, 0.0).simulate(simulator, points[rows], ROUGH_STEP_NS)[1]

        return np.concatenate(list(ordered_map(collect, blocks(len(points), 2048), threads)))

    segments, nodes = segments_at(grid), np.round((grid - grid.min(axis=0)) / step).astype(int) + 1
    on_nodes = np.full(nodes.max(axis=0) + 2, -1)
    on_nodes[tuple(nodes.T)] = segments
    moves = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    neighbours = on_nodes[tuple((nodes[:, None] + moves).T)].T
    row, move = np.nonzero((neighbours != segments[:, None]) & (segments[:, None] >= 0))
    reach = np.full(len(row), step / 2)
    for halving in range(2, _HALVINGS + 2):
        is_inside = segments_at(grid[row] + reach[:, None] * moves[move]) == segments[row]
        reach += np.where(is_inside, step, -step) / 2**halving
    reach -= _INSIDE_MM
    kept = reach > _NEAREST * step
    return BorderPoints((grid[row] + reach[:, None] * moves[move])[kept], segments[row[kept]])
