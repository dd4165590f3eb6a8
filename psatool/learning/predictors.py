"""Ideal signals of hits, with their derivatives by position and by a crystal's parameters."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis, Layout
from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.threads import no_progress, ordered_map
from psatool.learning.parameters import Parameter, changed, values_of
from psatool.simulation.description import Crystal
from psatool.simulation.geometry import inside
from psatool.simulation.poisson import solve_fields
from psatool.simulation.simulator import Simulator, field_description

# Derivatives only steer the fit, so they can be coarser than the signal that it must match.
ROUGH_FIELD_MM, ROUGH_STEP_NS, FINE_STEP_NS = 2.0, 5.0, 2.0
_POSITION_STEP_MM = 0.15  # for finite differences
_NUDGE_MM, _MOST_NUDGES = 0.4, 8  # steps that bring a hit back into its segment: up to 3.2 mm


def simulator_of(
    crystal: Crystal, field_mm: float, threads: int | None, like: Simulator | None = None
) -> Simulator:
    """A simulator that bypasses the field cache. It reuses the fields of `like` if they apply."""
    if like and field_description(like.crystal) == field_description(crystal):
        return Simulator(crystal, fields=like.medium.fields)
    return Simulator(crystal, fields=solve_fields(crystal, field_mm, threads, no_progress))


class TimeWindow(NamedTuple):
    """Where a basis's window lies in the simulator's time."""

    period_ns: float
    samples: int
    shift_ns: float

    @classmethod
    def of(cls, layout: Layout) -> "TimeWindow":
        """The window of a basis that the simulator made."""
        period = layout.sample_period_ns
        return cls(period, layout.window, -layout.first_sample * period)

    def simulate(
        self, simulator: Simulator, positions: Array, step_ns: float
    ) -> tuple[Array, Array]:
        """The signals (hits, channels, samples), and their segments: -1 outside the crystal."""
        sampling = simulator.sampling(self.period_ns)._replace(step_ns=step_ns)
        made = simulator.pulses(positions, np.array([self.shift_ns]), sampling, self.samples)
        return made.waveforms, np.where(inside(simulator.shape, positions), made.segment, -1)


class Variations:
    """Coarse simulators for finite differences: of a crystal, and with each parameter stepped."""

    def __init__(self, crystal: Crystal, parameters: list[Parameter], threads: int | None) -> None:
        self.base = simulator_of(crystal, ROUGH_FIELD_MM, threads)

        def vary(parameter: Parameter) -> tuple[Simulator, float]:
            least, most = parameter.limits - values_of(crystal, [parameter])
            for step in (parameter.step, -parameter.step):
                with suppress(PsaError):  # this step makes an impossible crystal
                    if least <= step <= most:
                        other = changed(crystal, [parameter], np.array([step]))
                        return simulator_of(other, ROUGH_FIELD_MM, 1, self.base), step
            return self.base, 1.0

        self.others = list(ordered_map(vary, parameters, threads))

    def derivatives(self, window: TimeWindow, positions: Array) -> Array:
        """A `Predictor`'s result, but for the signal; 0 where a step changes the segment."""
        signals, segments = window.simulate(self.base, positions, ROUGH_STEP_NS)
        out = np.zeros((len(positions), 4 + len(self.others), *signals.shape[1:]), np.float32)

        def slope(simulator: Simulator, at: Array, step: float, rows: Array) -> tuple[Array, Array]:
            moved, now = window.simulate(simulator, at, ROUGH_STEP_NS)
            same = now == segments[rows]
            return (moved - signals[rows]) * (same / step).astype(np.float32)[:, None, None], same

        every = np.arange(len(positions))
        for axis, move in enumerate(np.eye(3) * _POSITION_STEP_MM):
            out[:, axis], same = slope(self.base, positions + move, _POSITION_STEP_MM, every)
            back = every[~same]
            out[back, axis] = slope(self.base, positions[back] - move, -_POSITION_STEP_MM, back)[0]
        for k, (simulator, step) in enumerate(self.others):
            out[:, SIGNAL + 1 + k] = slope(simulator, positions, step, every)[0]
        return out


def segment_middles(basis: Basis) -> Array:
    """The mean position of each segment's basis points: (channels, 3), in mm."""
    positions = basis.grid.positions
    sums = [positions[basis.points_of(segment)].sum(axis=0) for segment in range(basis.channels)]
    return np.array(sums) / np.maximum(basis.layout.points, 1)[:, None]


def simulate_within(
    window: TimeWindow, simulator: Simulator, segments: Array, positions: Array, middles: Array
) -> tuple[Array, Array]:
    """Simulate hits, moving each towards its segment's middle until that segment collects it.

    Returns the signals, NaN if that never happens, and the final positions.
    """
    positions, astray = np.array(positions, float), np.arange(len(positions))
    signals = np.zeros((len(positions), len(middles), window.samples), np.float32)
    for _ in range(_MOST_NUDGES + 1):
        signals[astray], found = window.simulate(simulator, positions[astray], FINE_STEP_NS)
        astray = astray[found != segments[astray]]
        if not astray.size:
            break
        way = middles[segments[astray]] - positions[astray]
        positions[astray] += _NUDGE_MM * way / (np.linalg.norm(way, axis=1, keepdims=True) + 1e-9)
    signals[astray] = np.nan
    return signals, positions
