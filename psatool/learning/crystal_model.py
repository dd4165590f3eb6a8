"""Simulate a basis from a crystal's description, alone or as a change to a laboratory's basis."""

from typing import NamedTuple

import numpy as np

from psatool.basis.build import rebuild
from psatool.basis.model import Basis, Layout
from psatool.basis.synthesis import synthesise
from psatool.core.arrays import Array
from psatool.core.recording import blocks
from psatool.core.threads import ordered_map
from psatool.learning.predictors import (
    FINE_STEP_NS,
    ROUGH_STEP_NS,
    TimeWindow,
    segment_middles,
    simulate_within,
    simulator_of,
)
from psatool.simulation.description import SHIPPED, Crystal, load_crystal
from psatool.simulation.geometry import grid_points
from psatool.simulation.simulator import START_NS, Simulator

FIELD_MM = 1.5  # the field solver's step during a fit
_PROBES, _COARSE_FIELD_MM = 1500, 3.0  # points compared, and field step: enough to tell segments
_LEAST_AGREEMENT = 0.8  # the share of the basis's points that must be in the same segment
_INSIDE_MM = 0.35  # from the border; a real charge cloud that is nearer is shared between segments
_HALVINGS = 3  # of the grid's step, which find a border to an eighth of it
_NEAREST = 0.2  # steps: a point that is nearer to the grid's than this would tell nothing new


class BorderPoints(NamedTuple):
    positions: Array = np.zeros((0, 3))  # mm
    segments: Array = np.zeros(0, int)


NO_BORDER = BorderPoints()


def border_points(simulator: Simulator, step: float, threads: int | None) -> BorderPoints:
    """Place a point wherever a row of the cubic grid with this `step`, in mm, leaves a segment.

    Signals change fastest at a border. A spline that must extrapolate there pushes hits away from
    it, which leaves empty planes in the map of hits.
    """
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


class CrystalModel(NamedTuple):
    """The starting point of a crystal's fit, and how to simulate a basis from its parameters."""

    nominal: Crystal
    layout: Layout  # whose time window every basis shares
    window: TimeWindow
    given: Basis | None = None  # a laboratory's basis, which `nominal` resembles
    nominal_simulator: Simulator | None = None

    def beyond_simulator(self, segments: Array, positions: Array) -> Array:
        """The given basis minus the simulation, which is added to any fitted crystal's signals."""
        assert self.given and self.nominal_simulator
        simulator, middles = self.nominal_simulator, segment_middles(self.given)
        simulated, at = simulate_within(self.window, simulator, segments, positions, middles)
        return synthesise(self.given, segments, at) - simulated

    def basis(
        self,
        simulator: Simulator,
        grid_mm: float,
        threads: int | None,
        border: BorderPoints = NO_BORDER,
    ) -> Basis:
        """Simulate a basis on a cubic grid, and at any points on the segments' `border`."""
        points = np.concatenate([grid_points(simulator.shape, grid_mm), border.positions])
        window = self.window
        signals = np.zeros((len(points), simulator.channels, window.samples), np.float32)
        segments = np.zeros(len(points), np.int64)

        def fill(rows: slice) -> None:
            signals[rows], segments[rows] = window.simulate(simulator, points[rows], FINE_STEP_NS)
            if self.given:
                hits = rows.start + np.flatnonzero(segments[rows] >= 0)
                signals[hits] += self.beyond_simulator(segments[hits], points[hits])

        list(ordered_map(fill, blocks(len(points), 512), threads))
        kept = (segments >= 0) & np.isfinite(signals[:, 0, 0])
        signals, on_border = signals[kept], int(kept[len(kept) - len(border.segments) :].sum())
        return rebuild(self.layout, signals, points[kept], segments[kept], threads, on_border)


def _shipped(name: str, numbering: str) -> Crystal:
    crystal = load_crystal(name)
    segmentation = crystal.segmentation.model_copy(update={"numbering": numbering})
    return crystal.model_copy(update={"segmentation": segmentation})


def resembling(basis: Basis, known: Crystal | None) -> tuple[Crystal, TimeWindow] | None:
    """The `known` or shipped crystal that best matches the basis's segments; None if none does.

    Also returns the window that aligns its pulses with the basis's.
    """
    layout, rows = basis.layout, slice(None, None, -(-basis.layout.points.sum() // _PROBES))
    positions = basis.grid.positions[rows].astype(float)
    segments = np.repeat(np.arange(basis.channels), layout.points)[rows]
    period = layout.sample_period_ns
    window = TimeWindow(period, layout.window, layout.lead * period - START_NS)
    best, found = _LEAST_AGREEMENT, None
    names = sorted(path.stem for path in SHIPPED.glob("*.toml"))
    shipped = (_shipped(name, order) for name in names for order in ("by-layer", "by-sector"))
    for crystal in [known] if known else shipped:
        if crystal.segments == layout.core == basis.channels - 1:
            simulator = simulator_of(crystal, _COARSE_FIELD_MM, 1)
            signals, simulated = window.simulate(simulator, positions, ROUGH_STEP_NS)
            if (agreement := np.mean(simulated == segments)) > best:
                # The area between two unit steps is the time between them.
                difference = signals - synthesise(basis, segments, positions)
                area = difference[:, layout.core].sum(axis=1)
                later = float(np.median(area[simulated == segments])) * period
                best = agreement
                found = crystal, window._replace(shift_ns=window.shift_ns + later)
    return found
