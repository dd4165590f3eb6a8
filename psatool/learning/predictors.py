"""Ideal signals of hits, with their derivatives by position and by a crystal's parameters."""

from typing import NamedTuple, Protocol

import numpy as np

from psatool.basis.model import Basis, Layout
from psatool.basis.synthesis import SIGNAL, synthesise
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
_POSITION_STEP_MM, _NUDGE_MM, _MOST_NUDGES = 0.15, 0.4, 8


class Predictor(Protocol):
    parameters: int

    def __call__(self, segments: Array, positions: Array) -> tuple[Array, Array]:
        """(hits, 4 + parameters, channels, samples): the derivatives along x, y and z, the signal,
        and its derivatives by the parameters. NaN where there is no such hit.

        Also returns the positions, which may have had to move into their segments.
        """


class FromBasis:
    parameters = 0

    def __init__(self, basis: Basis) -> None:
        self._basis = basis

    def __call__(self, segments: Array, positions: Array) -> tuple[Array, Array]:
        return synthesise(self._basis, segments, positions, slopes=True), positions


def simulator_of(
    crystal: Crystal, field_mm: float, threads: int | None, like: Simulator | None = None
) -> Simulator:
    """One that leaves the user's cache alone. The fields of `like` are reused if they apply."""
    same = like is not None and field_description(like.crystal) == field_description(crystal)
    fields = (
        like.medium.fields
        if like and same
        else solve_fields(crystal, field_mm, threads, no_progress)
    )
    return Simulator(crystal, fields=fields)


class TimeWindow(NamedTuple):
    """Where a basis's window lies in the simulator's time."""

    period_ns: float
    samples: int
    shift_ns: float

    @classmethod
    def of(cls, layout: Layout) -> "TimeWindow":
        """For a basis that the simulator made."""
        period = layout.sample_period_ns
        return cls(period, layout.window, -layout.first_sample * period)

    def simulate(
        self, simulator: Simulator, positions: Array, step_ns: float
    ) -> tuple[Array, Array]:
        """The signals, and their segments: -1 outside the germanium."""
        sampling = simulator.sampling(self.period_ns)._replace(step_ns=step_ns)
        made = simulator.pulses(positions, np.array([self.shift_ns]), sampling, self.samples)
        return made.waveforms, np.where(inside(simulator.shape, positions), made.segment, -1)


class Variations:
    """A crystal on a coarse lattice, and again with each parameter changed a little."""

    def __init__(self, crystal: Crystal, parameters: list[Parameter], threads: int | None) -> None:
        self.base, before = (
            simulator_of(crystal, ROUGH_FIELD_MM, threads),
            values_of(crystal, parameters),
        )

        def vary(k: int) -> tuple[Simulator, float]:
            for step in (parameters[k].step, -parameters[k].step):
                try:
                    other = changed(crystal, [parameters[k]], np.array([step]))
                    if np.isclose(values_of(other, parameters)[k] - before[k], step):
                        return simulator_of(other, ROUGH_FIELD_MM, 1, self.base), step
                except PsaError:  # that way lies an impossible crystal
                    continue
            return self.base, 1.0

        self.others = list(ordered_map(vary, range(len(parameters)), threads))

    def derivatives(self, window: TimeWindow, positions: Array, out: Array) -> None:
        """Fill all of `out` but the signal. Across a segment's border there is no derivative."""
        signals, segments = window.simulate(self.base, positions, ROUGH_STEP_NS)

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


def segment_middles(basis: Basis) -> Array:
    """(channels, 3)"""
    positions = basis.grid.positions
    sums = [positions[basis.points_of(each)].sum(axis=0) for each in range(basis.channels)]
    return np.array(sums) / np.maximum(basis.layout.points, 1)[:, None]


def simulate_within(
    window: TimeWindow, simulator: Simulator, segments: Array, positions: Array, middles: Array
) -> tuple[Array, Array]:
    """Signals, and positions that are moved towards their segments' middles until the simulator
    agrees on the segment. The signal is NaN if it never does."""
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


class Given(NamedTuple):
    """A laboratory's basis, and a simulated crystal that resembles it."""

    basis: Basis
    simulator: Simulator
    window: TimeWindow

    def beyond_simulator(self, segments: Array, positions: Array) -> Array:
        """What the basis has and the simulator lacks. It is carried over to any other crystal."""
        middles = segment_middles(self.basis)
        simulated, at = simulate_within(self.window, self.simulator, segments, positions, middles)
        return synthesise(self.basis, segments, at) - simulated


class FromCrystal:
    """A simulated crystal; or a given basis, plus the change from one such crystal to another."""

    def __init__(
        self,
        simulator: Simulator,
        variations: Variations,
        basis: Basis,
        window: TimeWindow,
        given: Given | None,
    ) -> None:
        """`basis` is a recent one of this crystal."""
        self.parameters, self._variations = len(variations.others), variations
        self._simulator, self._window, self._given = simulator, window, given
        self._middles = segment_middles(basis)

    def __call__(self, segments: Array, positions: Array) -> tuple[Array, Array]:
        window = self._window
        signals, positions = simulate_within(
            window, self._simulator, segments, positions, self._middles
        )
        out = np.zeros((len(segments), 4 + self.parameters, *signals.shape[1:]), np.float32)
        self._variations.derivatives(window, positions, out)
        out[:, SIGNAL] = signals
        if self._given:
            out[:, SIGNAL] += self._given.beyond_simulator(segments, positions)
        return out, positions
