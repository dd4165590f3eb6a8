"""Fit a crystal's physics and its read-out together."""

from typing import NamedTuple

import numpy as np

from psatool.basis.build import rebuild
from psatool.basis.model import Basis, Layout
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.errors import PsaError
from psatool.core.options import Options
from psatool.core.recording import Recording, blocks
from psatool.core.threads import Progress, ordered_map
from psatool.decomposition.fitted import Fitted, fit_events
from psatool.decomposition.locator import Locator
from psatool.learning.equations import Equations, Linearised, moved
from psatool.learning.noise import with_noise
from psatool.learning.parameters import (
    LATTICE_ANGLE,
    Parameter,
    changed,
    parameters_of,
    values_of,
    within_limits,
)
from psatool.learning.predictors import (
    FINE_STEP_NS,
    FromCrystal,
    Given,
    TimeWindow,
    Variations,
    simulator_of,
)
from psatool.learning.selection import most_telling
from psatool.learning.step import Belief, Step, improve
from psatool.simulation.description import Crystal
from psatool.simulation.geometry import grid_points
from psatool.simulation.simulator import Simulator

FIELD_MM = 1.5  # the final basis has the same, since the parameters absorb the lattice's error
_ROUND_GRID_MM = 3.0
_EVENTS = (700, 1000, 1500, 4000, 4000)  # in each round; the last is repeated only if need be
_STEPS = 3  # in a round, between two searches for the hits
_SETTLED = 0.5  # the fall in χ² per event that a step may still promise
_OTHER_ANGLES_DEG, _CLEARLY_BETTER = (-22.5, 22.5, 45.0), 0.9  # the lattice repeats every 90°


class Hypothesis(NamedTuple):
    """What is fitted."""

    drawing: Crystal
    layout: Layout  # whose time window every basis shares
    window: TimeWindow
    given: Given | None
    pole: tuple[float, float]  # what is believed of the signals' own preamplifier: mean and σ, ns

    def basis(self, simulator: Simulator, grid_mm: float, threads: int | None) -> Basis:
        points = grid_points(simulator.shape, grid_mm)
        signals = np.zeros((len(points), simulator.channels, self.window.samples), np.float32)
        segments = np.zeros(len(points), np.int64)

        def fill(rows: slice) -> None:
            signals[rows], segments[rows] = self.window.simulate(
                simulator, points[rows], FINE_STEP_NS
            )
            if self.given:
                own = rows.start + np.flatnonzero(segments[rows] >= 0)
                signals[own] += self.given.beyond_simulator(segments[own], points[own])

        list(ordered_map(fill, blocks(len(points), 512), threads))
        kept = (segments >= 0) & np.isfinite(signals[:, 0, 0])
        return rebuild(self.layout, signals[kept], points[kept], segments[kept], threads)


class FittedCrystal(NamedTuple):
    start: Crystal
    simulator: Simulator
    readout: Readout
    parameters: list[Parameter]
    step: Step  # the last, with the uncertainties
    converged: bool


class _Descent:
    """Gauss-Newton steps on the crystal and the read-out, which the hits follow."""

    def __init__(
        self, model: Hypothesis, basis: Basis, readout: Readout, threads: int | None
    ) -> None:
        self.model, self.basis, self.readout, self.threads = model, basis, readout, threads
        self.parameters = parameters_of(model.drawing)
        self.expected = values_of(model.drawing, self.parameters)
        self.widths = np.array([each.width for each in self.parameters])
        self.simulator = simulator_of(model.drawing, FIELD_MM, threads)

    def _equations(
        self, simulator: Simulator, variations: Variations, events: Fitted
    ) -> tuple[Linearised, Equations]:
        predictor = FromCrystal(
            simulator, variations, self.basis, self.model.window, self.model.given
        )
        linearised = Linearised(self.basis, self.readout, predictor)
        return linearised, linearised.equations(events, self.threads)

    def choose_angle(self, events: Fitted) -> None:
        """A drawing may only guess the lattice's angle, and 45° off there is no slope to follow."""

        def trial(turn: float) -> tuple[float, Simulator]:
            crystal = changed(self.simulator.crystal, [LATTICE_ANGLE], np.array([turn]))
            simulator = simulator_of(crystal, FIELD_MM, self.threads, self.simulator)
            _, equations = self._equations(simulator, Variations(crystal, [], 1), events)
            return float(np.median(equations.misfit)) / (_CLEARLY_BETTER if turn else 1), simulator

        _, self.simulator = min(map(trial, (0, *_OTHER_ANGLES_DEG)), key=lambda each: each[0])
        self.expected = values_of(self.simulator.crystal, self.parameters)

    def step(self, variations: Variations, events: Fitted) -> tuple[Step, Fitted]:
        crystal, response = self.simulator.crystal, self.readout.response
        now, (pole, pole_sigma) = values_of(crystal, self.parameters), self.model.pole

        def possible(change: Array) -> Array:
            return within_limits(crystal, self.parameters, change.clip(-self.widths, self.widths))

        linearised, equations = self._equations(self.simulator, variations, events)
        offsets = np.r_[now - self.expected, response.basis_rise_ns - pole]
        belief = Belief(offsets, np.r_[self.widths, pole_sigma])
        step = improve(linearised.unknowns, equations, response, belief, possible)
        change = self._change_crystal(step.crystal)
        response = with_noise(step.response, self.basis.layout, equations.events)
        self.readout = self.readout._replace(response=response)
        return step._replace(gain=step.gain / len(equations.misfit)), moved(
            events, equations, change
        )

    def _change_crystal(self, change: Array) -> Array:
        """As much of it as leaves a crystal that holds together, and is depleted."""
        for share in (1, 0.5, 0.25, 0.1):
            try:
                crystal = changed(self.simulator.crystal, self.parameters, share * change)
                self.simulator = simulator_of(crystal, FIELD_MM, self.threads)
                return share * change
            except PsaError:
                continue
        return 0 * change


def fit_crystal(
    waveforms: Array,
    recording: Recording,
    model: Hypothesis,
    start: tuple[Basis, Readout],
    threads: int | None,
    progress: Progress,
) -> FittedCrystal:
    descent, converged = _Descent(model, *start, threads), False
    for number, count in enumerate(_EVENTS):
        progress("Fitting the crystal", number * _STEPS, len(_EVENTS) * _STEPS)
        if number:
            descent.basis = model.basis(descent.simulator, _ROUND_GRID_MM, threads)
        locator = Locator(descent.basis, recording, Options(), descent.readout)
        events = most_telling(fit_events(locator, waveforms, raw=True), count)
        if not number:
            descent.choose_angle(most_telling(events, count // 2))
        variations = Variations(descent.simulator.crystal, descent.parameters, threads)
        for done in range(_STEPS):
            step, events = descent.step(variations, events)
            progress("Fitting the crystal", number * _STEPS + done + 1, len(_EVENTS) * _STEPS)
            if converged := step.gain < _SETTLED:
                break
        # A small run needs as many rounds: each search finds hits that the last basis misplaced.
        if converged and count == _EVENTS[-1]:
            break
    return FittedCrystal(
        model.drawing, descent.simulator, descent.readout, descent.parameters, step, converged
    )
