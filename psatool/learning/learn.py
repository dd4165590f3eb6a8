"""From a run to a basis of the real crystal and its read-out, judged on events held back."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from psatool.basis.build import build_basis
from psatool.basis.model import Basis, Learnt
from psatool.core.arrays import Array
from psatool.core.chain import Readout, Response
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, spans
from psatool.core.options import Options
from psatool.core.recording import SURVEY_ROWS, Recording
from psatool.core.threads import Progress
from psatool.decomposition.locator import Locator
from psatool.decomposition.mismatch import Mismatch, measure_mismatch
from psatool.electronics.survey import measured_noise
from psatool.learning.calibrate import UNKNOWN_POLE, refine_readout
from psatool.learning.correction import corrected
from psatool.learning.crystal import FIELD_MM, FittedCrystal, Hypothesis, fit_crystal
from psatool.learning.findings import not_converged
from psatool.learning.mended import MendedRun
from psatool.learning.predictors import Given, TimeWindow, simulator_of
from psatool.learning.resemblance import resembling
from psatool.learning.selection import gather
from psatool.simulation.description import Crystal

FEWEST_EVENTS = 500
_HELD_BACK = 8  # one event in so many
_FEWEST_IN_SEGMENT = 10  # hits; with fewer the segment is dark
_BASIS_PERIOD_NS, _KNOWN_POLE_SIGMA_NS = 10.0, 1e-3
_STILL_WRONG = 0.03  # a mismatch like that of a drawing, which learning should have removed
_MOST_JUDGED = 3000


class Stage(NamedTuple):
    """One state of the basis, and how it does on the events that were held back."""

    title: str
    basis: Basis
    locator: Locator
    chi2: Array  # infinite for a lost event
    mismatch: Mismatch  # of all the events


class Lesson(NamedTuple):
    basis: Basis
    stages: list[Stage]  # the first is the start, and the last is what was kept
    crystal: FittedCrystal | None
    description: Crystal | None  # the fitted one, or else the one that was known
    sigma: Response  # of the read-out
    hits: Array  # (channels,) in each segment
    events: tuple[int, int]  # fitted, and held back
    findings: list[Finding]


def _drawn_basis(
    crystal: Crystal, grid_mm: float, threads: int | None, progress: Progress
) -> Basis:
    simulator = simulator_of(crystal, FIELD_MM, threads)
    signals = simulator.reference_signals(grid_mm, _BASIS_PERIOD_NS, threads, progress)
    return build_basis(**signals._asdict(), threads=threads, progress=progress)


def _model(
    start: Basis, crystal: Crystal | None, drawn: bool, threads: int | None
) -> Hypothesis | None:
    if drawn and crystal:
        pole = (crystal.preamplifier.rise_ns, _KNOWN_POLE_SIGMA_NS)
        return Hypothesis(crystal, start.layout, TimeWindow.of(start.layout), None, pole)
    if not (found := resembling(start, crystal)):
        return None
    given = Given(start, simulator_of(found[0], FIELD_MM, threads), found[1])
    return Hypothesis(found[0], start.layout, found[1], given, UNKNOWN_POLE)


def _beats(new: Stage, old: Stage) -> bool:
    """A sign test, on the χ² of the events held back."""
    better, worse = int(np.sum(new.chi2 < old.chi2)), int(np.sum(new.chi2 > old.chi2))
    return bool(better - worse > np.sqrt(better + worse))


class _Judge:
    def __init__(self, events: Array, recording: Recording) -> None:
        held = np.arange(len(events)) % _HELD_BACK == 0
        self.all, self.held, self.fitted, self.recording = (
            events,
            events[held],
            events[~held],
            recording,
        )

    def __call__(self, title: str, basis: Basis, readout: Readout) -> Stage:
        locator = Locator(basis, self.recording, Options(), readout)
        chi2 = np.nan_to_num(locator(self.held).events["chi2"], nan=np.inf)
        return Stage(title, basis, locator, chi2, measure_mismatch(locator, self.all, _MOST_JUDGED))

    def with_noise_of(self, stage: Stage, other: Readout) -> Stage:
        """Two χ² compare only under one model of the noise."""
        readout, theirs = stage.locator.readout, other.response
        response = readout.response._replace(
            noise=theirs.noise, noise_correlation=theirs.noise_correlation
        )
        return self(stage.title, stage.basis, other._replace(response=response))


def learn(
    first: Array,
    blocks: Iterable[Array],
    recording: Recording,
    start: tuple[Basis | None, Crystal | None],
    grid_mm: float,
    threads: int | None,
    progress: Progress,
    gains: Array | None = None,
) -> Lesson:
    """`first` are the run's first events, and `blocks` all of it. `start` is a basis, a crystal,
    or a basis with the crystal that it was simulated from."""
    given, crystal = start
    assert given or crystal
    basis = given or _drawn_basis(crystal, grid_mm, threads, progress)  # type: ignore[arg-type]
    run = MendedRun(basis, recording, first, gains)
    mended = run(blocks)
    opening = next(mended)
    first = recording.first_of(opening, SURVEY_ROWS)
    surveyed = Locator(basis, recording, Options(), first, gains)
    events = gather(surveyed, chain([opening], mended))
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

    judge, model = _Judge(events, recording), _model(basis, crystal, given is None, threads)
    stages = [judge("at the start", basis, surveyed.readout)]
    pole = model.pole if model else UNKNOWN_POLE
    if given is None:
        rises = np.full(basis.channels, max(pole[0], 2.0))
        response = surveyed.readout.response._replace(basis_rise_ns=pole[0], rise_ns=rises)
        readout = surveyed.readout._replace(response=response)
        surveyed = Locator(basis, recording, Options(), readout)
    fitted = refine_readout(judge.fitted, basis, surveyed, pole, (3, 1500), threads, progress)
    stages.append(judge("the read-out", basis, fitted.readout))

    physics = None
    if model and (given is None or stages[-1].mismatch.certain):
        physics = fit_crystal(
            judge.fitted, recording, model, (basis, fitted.readout), threads, progress
        )
        progress("Building the basis", 0, 2)
        stage = judge(
            "the crystal", model.basis(physics.simulator, grid_mm, threads), physics.readout
        )
        findings += [] if physics.converged else [not_converged("the crystal")]
        if _beats(stage, judge.with_noise_of(stages[-1], physics.readout)):
            stages.append(stage)
        else:
            physics = None
    if physics is None:  # the read-out has to stand alone, so it gets more effort
        fitted = refine_readout(
            judge.fitted, basis, stages[-1].locator, pole, (8, 4000), threads, progress
        )
        stages[-1] = judge("the read-out", basis, fitted.readout)
        findings += [] if fitted.converged else [not_converged("the read-out")]

    # A free correction hides a basis's error without removing all of it, so σ is set before it.
    last = stages[-1]
    unknown_mm = np.full(basis.channels, last.mismatch.possible_mm)
    if physics is None and not last.mismatch.matters:  # the basis was right
        unknown_mm[:] = 0
    if given and given.learnt and physics is None:
        unknown_mm = np.maximum(unknown_mm, given.learnt.unknown_mm)
    unknown_mm[dark] = np.maximum(unknown_mm[dark], stages[1].mismatch.sigma_mm)
    progress("Building the basis", 1, 2)
    if last.mismatch.certain or physics:
        smooth = corrected(last.basis, last.locator, judge.fitted, threads)
        stage = judge("a smooth correction", smooth, last.locator.readout)
        stages += [stage] if _beats(stage, last) else []
    findings += _verdict(stages, last.mismatch, dark, model is not None)

    final, readout = stages[-1], stages[-1].locator.readout
    resampled = final.locator.resample(first)
    noise = measured_noise(resampled, final.basis.layout, final.locator.resampled, readout)
    basis = Basis(final.basis.layout, final.basis.part, Learnt(readout, noise, unknown_mm))
    sigma = physics.step.sigma if physics else fitted.sigma
    described = physics.simulator.crystal if physics else crystal
    return Lesson(
        basis,
        stages,
        physics,
        described,
        sigma,
        hits,
        (len(judge.fitted), len(judge.held)),
        findings,
    )


def _verdict(stages: list[Stage], left: Mismatch, dark: Array, had_physics: bool) -> list[Finding]:
    lost_before, lost_after = (np.isinf(stages[k].chi2).mean() for k in (0, -1))
    if lost_after > lost_before + 0.05 or (
        left.matters and left.size > 1.2 * stages[0].mismatch.size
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
            "each: the basis is extrapolated there and keeps a wide σ; give a run that lights them"
        )
        findings.append(Finding("dark", message, segments))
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
