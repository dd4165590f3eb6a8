"""Fit a basis of the real crystal and its read-out to a run; validate it on held-back events."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from psatool.basis.build import build_basis
from psatool.basis.model import Basis, Learnt
from psatool.core.arrays import Array
from psatool.core.chain import Readout, Response
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, spans
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.threads import Progress
from psatool.decomposition.locator import Locator
from psatool.decomposition.mismatch import Mismatch, measure_mismatch
from psatool.learning.calibrate import refine_readout
from psatool.learning.corrected_run import CorrectedRun
from psatool.learning.correction import corrected
from psatool.learning.crystal import CrystalFit
from psatool.learning.crystal_model import (
    FIELD_MM,
    NO_BORDER,
    CrystalModel,
    border_points,
    resembling,
)
from psatool.learning.energies import FittedEnergies
from psatool.learning.findings import not_converged
from psatool.learning.predictors import TimeWindow, simulator_of
from psatool.learning.selection import gather
from psatool.simulation.description import Crystal

FEWEST_EVENTS = 500  # a dozen for each segment, after some are held back
_HELD_BACK = 8  # one event in so many is not fitted, to validate each stage
_FEWEST_IN_SEGMENT = 10  # hits; a segment with fewer is reported as dark (not illuminated)
_BASIS_PERIOD_NS = 10.0
_FINAL_FIELD_MM = 1.0  # the field solver's step for the result
_STILL_WRONG = 0.03  # of the charge: a mismatch as large as a nominal geometry's
# A fit of the crystal removes the errors that move hits before those that leave residuals. So the
# position error is only this share of what `Mismatch.sigma_mm` expects of a basis as it comes.
_AFTER_PHYSICS = 0.6
_MISMATCH_EVENTS = 3000  # the most on which the mismatch is measured, which bounds the time
_MORE_LOST, _MORE_MISMATCH = 0.05, 1.2  # share of events, and factor: a fit that adds more failed
_QUICK_FIT, _FULL_FIT = (3, 1500), (8, 4000)  # of the read-out: the most rounds, and events


class Stage(NamedTuple):
    """The basis after one stage of the fit, and how well it fits the held-back events."""

    title: str
    basis: Basis
    locator: Locator
    chi2: Array  # (held-back events,) infinite for a lost event
    mismatch: Mismatch  # measured on all the events


class FitResult(NamedTuple):
    basis: Basis
    stages: list[Stage]  # the first is the start, and the last is what was kept
    crystal: CrystalFit | None
    description: Crystal | None  # the fitted one, or else the one that was known
    sigma: Response  # the uncertainties of the read-out's parameters
    hits: Array  # (channels,) the number of hits in each segment
    events: tuple[int, int]  # fitted, and held back
    findings: list[Finding]
    energies: FittedEnergies | None = None


def _beats(new: Stage, old: Stage) -> bool:
    """Whether `new` fits the held-back events better than `old`, by a sign test on χ² at 1σ."""
    better, worse = int(np.sum(new.chi2 < old.chi2)), int(np.sum(new.chi2 > old.chi2))
    return bool(better - worse > np.sqrt(better + worse))


def learn(
    first: Array,
    blocks: Iterable[Array],
    recording: Recording,
    start: tuple[Basis | None, Crystal | None],
    grid_mm: float,
    threads: int | None,
    progress: Progress,
    gains: Array | None = None,
) -> FitResult:
    """Fit the read-out, the crystal's physics and a smooth correction, in that order.

    `first` holds the run's first events and `blocks` the whole run, as (events, channels, samples).
    `start` is a basis, a nominal crystal, or a basis with the crystal it was simulated from.
    `grid_mm` is the step of a new basis, and `gains` are the channels' gains if known.
    """
    given, crystal = start
    if not (basis := given):
        assert crystal
        simulator = simulator_of(crystal, FIELD_MM, threads)
        signals = simulator.reference_signals(grid_mm, _BASIS_PERIOD_NS, threads, progress)
        basis = build_basis(**signals._asdict(), threads=threads, progress=progress)
        del signals  # which are large
    run = CorrectedRun(basis, recording, first, blocks, gains)
    surveyed = run.locator
    events = gather(surveyed, run)
    findings = run.findings()
    if len(events) < FEWEST_EVENTS:
        raise PsaError(
            f"too few events: {len(events)} are good and above about 100 keV; "
            f"give at least {FEWEST_EVENTS}, and 4000 or more for the full gain"
        )
    hits = np.bincount(surveyed(events).hits["segment"], minlength=basis.channels)
    covered = basis.layout.points > 0
    dark = covered & (hits < _FEWEST_IN_SEGMENT)
    if dark.sum() > covered.sum() / 2:
        raise PsaError(
            f"most of the crystal is dark: segments {spans(np.flatnonzero(dark))} have under "
            f"{_FEWEST_IN_SEGMENT} hits each; give a run that lights all of it, or a longer one"
        )

    is_held = np.arange(len(events)) % _HELD_BACK == 0
    held_back, training = events[is_held], events[~is_held]

    def validate(title: str, basis: Basis, readout: Readout) -> Stage:
        locator = Locator(basis, recording, Options(), readout)
        chi2 = np.nan_to_num(locator(held_back).events["chi2"], nan=np.inf)
        mismatch = measure_mismatch(locator, events, _MISMATCH_EVENTS)
        return Stage(title, basis, locator, chi2, mismatch)

    model = None
    if crystal and not given:
        model = CrystalModel(crystal, basis.layout, TimeWindow.of(basis.layout))
    elif found := resembling(basis, crystal):
        simulator = simulator_of(found[0], FIELD_MM, threads)
        model = CrystalModel(found[0], basis.layout, found[1], basis, simulator)
    stages = [validate("at the start", basis, surveyed.readout)]
    if crystal and not given:
        pole_ns = crystal.preamplifier.rise_ns
        rises = np.full(basis.channels, max(pole_ns, 2.0))
        response = surveyed.readout.response._replace(basis_rise_ns=pole_ns, rise_ns=rises)
        readout = surveyed.readout._replace(response=response)
        surveyed = Locator(basis, recording, Options(), readout)
    fitted = refine_readout(training, basis, surveyed, _QUICK_FIT, threads, progress)
    stages.append(validate("the read-out", basis, fitted.readout))

    physics, border = None, NO_BORDER
    if model and (given is None or stages[-1].mismatch.certain):
        physics = CrystalFit(model, basis, fitted.readout, threads)
        if not physics.run(training, recording, grid_mm, progress):
            findings.append(not_converged("the crystal"))
        progress("Building the basis", 0, 2)
        simulator = physics.simulator
        if not model.given:  # whose difference from the simulator was taken at the coarser step
            simulator = simulator_of(simulator.crystal, _FINAL_FIELD_MM, threads)
        border = border_points(simulator, grid_mm, threads)
        new_basis = model.basis(simulator, grid_mm, threads, border)
        stage = validate("the crystal", new_basis, physics.readout)
        # Two χ² compare only if they are reckoned with the same noise.
        noise_model = physics.readout.response
        response = fitted.readout.response._replace(
            noise=noise_model.noise, noise_correlation=noise_model.noise_correlation
        )
        if _beats(stage, validate("", basis, physics.readout._replace(response=response))):
            stages.append(stage)
        else:
            physics, border = None, NO_BORDER
    if physics is None:  # only the read-out is fitted, so fit it more thoroughly
        fitted = refine_readout(training, basis, stages[-1].locator, _FULL_FIT, threads, progress)
        stages[-1] = validate("the read-out", basis, fitted.readout)
        findings += [] if fitted.converged else [not_converged("the read-out")]

    # The smooth correction hides a basis's error without removing all of it, so set σ first.
    last = stages[-1]
    unknown_mm = np.full(basis.channels, last.mismatch.possible_mm)
    if physics is None and not last.mismatch.matters:  # the basis was right
        unknown_mm[:] = 0
    usual_mm = float(unknown_mm.max())
    unknown_mm *= _AFTER_PHYSICS if physics else 1
    if given and given.learnt and physics is None:
        unknown_mm = np.maximum(unknown_mm, given.learnt.unknown_mm)
        usual_mm = max(usual_mm, given.learnt.mismatch_mm)
    unknown_mm[dark] = np.maximum(unknown_mm[dark], stages[1].mismatch.sigma_mm)
    progress("Building the basis", 1, 2)
    if last.mismatch.certain or physics:
        smooth = corrected(last.basis, last.locator, training, threads, border)
        stage = validate("a smooth correction", smooth, last.locator.readout)
        stages += [stage] if _beats(stage, last) else []
    findings += _final_findings(stages, last.mismatch, dark, model is not None)

    final, readout = stages[-1], stages[-1].locator.readout
    noise = float(np.median(readout.response.noise))
    learnt = Learnt(readout, noise, unknown_mm, usual_mm)
    energies = given.energies if given else None
    basis = Basis(final.basis.layout, final.basis.part, learnt, energies=energies)
    sigma = physics.step.sigma if physics else fitted.sigma
    described = physics.simulator.crystal if physics else crystal
    counts = len(training), len(held_back)
    return FitResult(basis, stages, physics, described, sigma, hits, counts, findings)


def _final_findings(
    stages: list[Stage], left: Mismatch, dark: Array, had_physics: bool
) -> list[Finding]:
    lost_before, lost_after = (np.isinf(stages[k].chi2).mean() for k in (0, -1))
    if lost_after > lost_before + _MORE_LOST or (
        left.matters and left.size > _MORE_MISMATCH * stages[0].mismatch.size
    ):
        raise PsaError(
            "learning made the basis worse on the events held back, so none was written; "
            "check that the run, its channel order and the crystal belong together"
        )
    findings = []
    if dark.any():
        segments = tuple(np.flatnonzero(dark).tolist())
        message = (
            f"segments {spans(segments)} were left dark, with under {_FEWEST_IN_SEGMENT} hits "
            "each: the basis is extrapolated there and keeps a wide σ"
        )
        findings.append(Finding("dark", message, segments, advice="give a run that lights them"))
    if left.matters and (left.size > _STILL_WRONG or not had_physics):
        cause = (
            "the crystal differs from its description in a way that the simulator lacks"
            if had_physics
            else "no shipped crystal resembles this basis, so its physics could not be fitted; "
            "describe the crystal and give --crystal"
        )
        message = f"positions may still be {left.possible_mm:.1f} mm off, which σ includes: {cause}"
        findings.append(Finding("basis-mismatch", message))
    return findings
