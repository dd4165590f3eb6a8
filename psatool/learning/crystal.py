"""Fit a crystal's physics and its read-out together."""

from contextlib import suppress

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.errors import PsaError
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.threads import Progress
from psatool.decomposition.fitted import Fitted, fit_events
from psatool.decomposition.locator import Locator
from psatool.learning.calibrate import decay_of
from psatool.learning.crystal_model import FIELD_MM, CrystalModel
from psatool.learning.equations import Linearised, moved
from psatool.learning.noise import with_noise
from psatool.learning.parameters import (
    LATTICE_ANGLE,
    changed,
    parameters_of,
    values_of,
    with_borders_held,
)
from psatool.learning.predictors import Variations, segment_middles, simulate_within, simulator_of
from psatool.learning.priors import Priors
from psatool.learning.selection import most_telling
from psatool.learning.step import improve
from psatool.simulation.simulator import Simulator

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


class CrystalFit:
    """Gauss-Newton steps on the crystal and the read-out, which also move the hits.

    After `run`, the fitted values are in `simulator.crystal` and `readout`, and their uncertainties
    in `step`.
    """

    def __init__(
        self, model: CrystalModel, basis: Basis, readout: Readout, threads: int | None
    ) -> None:
        self.model, self.basis, self.readout, self.threads = model, basis, readout, threads
        self.start = model.nominal
        self.first_response = readout.response
        self.parameters = parameters_of(model.nominal)
        self.longest = [max(p.width, p.step) for p in self.parameters]  # change in one step
        self.simulator = simulator_of(model.nominal, FIELD_MM, threads)

    def run(
        self, waveforms: Array, recording: Recording, grid_mm: float, progress: Progress
    ) -> bool:
        """Find the events' hits and fit, by turns. Returns whether the fit converged.

        `grid_mm` is the step of the basis that will be made from the result.
        """
        round_grid_mm = max(_ROUND_GRID_MM, grid_mm)
        for number, count in enumerate(_EVENTS):
            progress("Fitting the crystal", number * _STEPS, len(_EVENTS) * _STEPS)
            if number:
                self.basis = self.model.basis(self.simulator, round_grid_mm, self.threads)
            locator = Locator(self.basis, recording, Options(), self.readout)
            events = most_telling(fit_events(locator, waveforms, raw=True), count)
            if not number:
                self._choose_angle(most_telling(events, count // 2))
                decay = decay_of(locator, waveforms)
            if number == _ROUNDS_OF_FREE_BORDERS:
                offsets = values_of(self.simulator.crystal, self.parameters) - self.expected
                self.parameters = with_borders_held(self.parameters, offsets)
            if number < _ROUNDS_OF_VARIATIONS:
                variations = Variations(self.simulator.crystal, self.parameters, self.threads)
            for done in range(_STEPS):
                events, converged = self._step(variations, events, decay)
                progress("Fitting the crystal", number * _STEPS + done + 1, len(_EVENTS) * _STEPS)
                if converged:
                    break
            # A small run needs as many rounds: each search finds hits that the last one misplaced.
            if converged and count == _EVENTS[-1]:
                break
        return converged

    def _linearised(self, simulator: Simulator, variations: Variations) -> Linearised:
        window, middles = self.model.window, segment_middles(self.basis)

        def predict(segments: Array, positions: Array) -> tuple[Array, Array]:
            signals, positions = simulate_within(window, simulator, segments, positions, middles)
            if self.model.given:
                signals += self.model.beyond_simulator(segments, positions)
            predicted = variations.derivatives(window, positions)
            predicted[:, SIGNAL] = signals
            return predicted, positions

        return Linearised(self.basis, self.readout, predict, len(variations.others))

    def _choose_angle(self, events: Fitted) -> None:
        """Try several lattice angles: the nominal may be a guess, and 45° off has no gradient."""

        def trial(turn: float) -> tuple[float, Simulator]:
            crystal = changed(self.simulator.crystal, [LATTICE_ANGLE], np.array([turn]))
            simulator = simulator_of(crystal, FIELD_MM, self.threads, self.simulator)
            linearised = self._linearised(simulator, Variations(crystal, [], 1))
            misfit = np.median(linearised.equations(events, self.threads).misfit)
            return float(misfit) / (_CLEARLY_BETTER if turn else 1), simulator

        _, self.simulator = min(map(trial, (0, *_OTHER_ANGLES_DEG)), key=lambda pair: pair[0])
        self.expected = values_of(self.simulator.crystal, self.parameters)

    def _step(
        self, variations: Variations, events: Fitted, decay: tuple[float, float]
    ) -> tuple[Fitted, bool]:
        """Take one step. Returns the events with their hits moved, and whether the fit settled."""
        now = values_of(self.simulator.crystal, self.parameters)
        widths = np.array([parameter.width for parameter in self.parameters])
        room = np.array([parameter.limits for parameter in self.parameters]) - now[:, None]
        limits = np.outer(self.longest, [-1, 1]).clip(room[:, :1], room[:, 1:])
        offsets = now - self.expected
        priors = Priors(self.first_response, decay, offsets, widths, limits, _OVERDISPERSION)
        linearised = self._linearised(self.simulator, variations)
        equations = linearised.equations(events, self.threads)
        step = improve(linearised.unknowns, equations, self.readout.response, priors)
        self.step = step
        response = with_noise(step.response, self.basis.layout, equations.events)
        self.readout = self.readout._replace(response=response)
        events = moved(events, equations, self._change_crystal(step.crystal))
        return events, step.chi2_drop / len(equations.misfit) < _SETTLED

    def _change_crystal(self, change: Array) -> Array:
        """Apply and return as much of `change` as leaves a valid, depleted crystal."""
        for share in (1, 0.5, 0.25, 0.1):
            with suppress(PsaError):
                crystal = changed(self.simulator.crystal, self.parameters, share * change)
                self.simulator = simulator_of(crystal, FIELD_MM, self.threads)
                return share * change
        return 0 * change
