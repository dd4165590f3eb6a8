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
from psatool.learning.borders import NO_BORDER, BorderPoints
from psatool.learning.calibrate import decay_of
from psatool.learning.equations import Equations, Linearised, moved
from psatool.learning.noise import with_noise
from psatool.learning.parameters import (
    LATTICE_ANGLE,
    Parameter,
    changed,
    parameters_of,
    values_of,
    with_borders_held,
    within_limits,
)
from psatool.learning.predictors import (
    FINE_STEP_NS,
    FromCrystal,
    GivenBasis,
    TimeWindow,
    Variations,
    simulator_of,
)
from psatool.learning.priors import Priors
from psatool.learning.selection import most_telling
from psatool.learning.step import FitStep, improve
from psatool.simulation.description import Crystal
from psatool.simulation.geometry import grid_points
from psatool.simulation.simulator import Simulator

FIELD_MM, FINAL_FIELD_MM = 1.5, 1.0  # the field solver's step: in the fit, and for the result
_ROUND_GRID_MM = 3.0  # step of the intermediate bases, which only have to find the hits
_EVENTS = (700, 1000, 1500, 4000, 4000)  # in each round; the last is repeated only if need be
_STEPS = 3  # Gauss-Newton steps in a round, between two searches for the hits
_ROUNDS_OF_FREE_BORDERS = 2  # enough to show whether the description has them right
_ROUNDS_OF_VARIATIONS = 3  # later, the crystal changes too little to need new derivatives
# What the model lacks is alike in many events, so the data are less precise than their noise says.
# Without this factor on their variance they would overrule every prior.
_OVERDISPERSION = 10.0
_SETTLED = 0.5  # the fit has converged once a step predicts a smaller fall in χ² per event
_OTHER_ANGLES_DEG = (-22.5, 22.5, 45.0)  # starting lattice angles; the lattice repeats every 90°
_CLEARLY_BETTER = 0.9  # another angle must cut the misfit to this share to replace the nominal


class CrystalModel(NamedTuple):
    """The starting point of a crystal's fit, and how to simulate a basis from its parameters."""

    nominal: Crystal
    layout: Layout  # whose time window every basis shares
    window: TimeWindow
    given: GivenBasis | None

    def basis(
        self,
        simulator: Simulator,
        grid_mm: float,
        threads: int | None,
        border: BorderPoints = NO_BORDER,
    ) -> Basis:
        """Simulate a basis on a cubic grid, and at any points on the segments' `border`."""
        points = np.concatenate([grid_points(simulator.shape, grid_mm), border.positions])
        signals = np.zeros((len(points), simulator.channels, self.window.samples), np.float32)
        segments = np.zeros(len(points), np.int64)

        def fill(rows: slice) -> None:
            signals[rows], segments[rows] = self.window.simulate(
                simulator, points[rows], FINE_STEP_NS
            )
            if self.given:
                collected = rows.start + np.flatnonzero(segments[rows] >= 0)
                signals[collected] += self.given.beyond_simulator(
                    segments[collected], points[collected]
                )

        list(ordered_map(fill, blocks(len(points), 512), threads))
        kept = (segments >= 0) & np.isfinite(signals[:, 0, 0])
        signals, on_border = signals[kept], int(kept[len(kept) - len(border.segments) :].sum())
        return rebuild(self.layout, signals, points[kept], segments[kept], threads, on_border)


class FittedCrystal(NamedTuple):
    start: Crystal
    simulator: Simulator
    readout: Readout
    parameters: list[Parameter]
    step: FitStep  # the last step, which holds the uncertainties
    converged: bool


class _Descent:
    """Gauss-Newton steps on the crystal and the read-out, which also move the hits."""

    def __init__(
        self, model: CrystalModel, basis: Basis, readout: Readout, threads: int | None
    ) -> None:
        self.model, self.basis, self.readout, self.threads = model, basis, readout, threads
        self.start = readout.response
        self.parameters = parameters_of(model.nominal)
        self.expected = values_of(model.nominal, self.parameters)
        self.longest = np.array([max(p.width, p.step) for p in self.parameters])  # in one step
        self.simulator = simulator_of(model.nominal, FIELD_MM, threads)

    def _equations(
        self, simulator: Simulator, variations: Variations, events: Fitted
    ) -> tuple[Linearised, Equations]:
        predictor = FromCrystal(
            simulator, variations, self.basis, self.model.window, self.model.given
        )
        linearised = Linearised(self.basis, self.readout, predictor)
        return linearised, linearised.equations(events, self.threads)

    def choose_angle(self, events: Fitted) -> None:
        """Try several lattice angles: the nominal may be a guess, and 45° off has no gradient."""

        def trial(turn: float) -> tuple[float, Simulator]:
            crystal = changed(self.simulator.crystal, [LATTICE_ANGLE], np.array([turn]))
            simulator = simulator_of(crystal, FIELD_MM, self.threads, self.simulator)
            _, equations = self._equations(simulator, Variations(crystal, [], 1), events)
            return float(np.median(equations.misfit)) / (_CLEARLY_BETTER if turn else 1), simulator

        _, self.simulator = min(map(trial, (0, *_OTHER_ANGLES_DEG)), key=lambda pair: pair[0])
        self.expected = values_of(self.simulator.crystal, self.parameters)

    def hold_borders(self) -> None:
        offsets = values_of(self.simulator.crystal, self.parameters) - self.expected
        self.parameters = with_borders_held(self.parameters, offsets)

    def step(
        self, variations: Variations, events: Fitted, decay: tuple[float, float]
    ) -> tuple[FitStep, Fitted]:
        crystal, response = self.simulator.crystal, self.readout.response
        now = values_of(crystal, self.parameters)

        def possible(change: Array) -> Array:
            return within_limits(crystal, self.parameters, change.clip(-self.longest, self.longest))

        linearised, equations = self._equations(self.simulator, variations, events)
        widths = np.array([parameter.width for parameter in self.parameters])
        priors = Priors(self.start, decay, now - self.expected, widths, _OVERDISPERSION)
        step = improve(linearised.unknowns, equations, response, priors, possible)
        change = self._change_crystal(step.crystal)
        response = with_noise(step.response, self.basis.layout, equations.events)
        self.readout = self.readout._replace(response=response)
        per_event = step.chi2_drop / len(equations.misfit)
        return step._replace(chi2_drop=per_event), moved(events, equations, change)

    def _change_crystal(self, change: Array) -> Array:
        """Apply and return as much of `change` as leaves a valid, depleted crystal."""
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
    model: CrystalModel,
    start: tuple[Basis, Readout],
    threads: int | None,
    progress: Progress,
    grid_mm: float,
) -> FittedCrystal:
    """Alternate between finding the events' hits and fitting. `grid_mm` is the result's step."""
    descent, converged = _Descent(model, *start, threads), False
    for number, count in enumerate(_EVENTS):
        progress("Fitting the crystal", number * _STEPS, len(_EVENTS) * _STEPS)
        if number:
            descent.basis = model.basis(descent.simulator, max(_ROUND_GRID_MM, grid_mm), threads)
        locator = Locator(descent.basis, recording, Options(), descent.readout)
        events = most_telling(fit_events(locator, waveforms, raw=True), count)
        if not number:
            descent.choose_angle(most_telling(events, count // 2))
            decay = decay_of(locator, waveforms)
        if number == _ROUNDS_OF_FREE_BORDERS:
            descent.hold_borders()
        if number < _ROUNDS_OF_VARIATIONS:
            variations = Variations(descent.simulator.crystal, descent.parameters, threads)
        for done in range(_STEPS):
            step, events = descent.step(variations, events, decay)
            progress("Fitting the crystal", number * _STEPS + done + 1, len(_EVENTS) * _STEPS)
            if converged := step.chi2_drop < _SETTLED:
                break
        # A small run needs as many rounds: each search finds hits that the last basis misplaced.
        if converged and count == _EVENTS[-1]:
            break
    return FittedCrystal(
        model.nominal, descent.simulator, descent.readout, descent.parameters, step, converged
    )
