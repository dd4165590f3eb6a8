"""Alternate between locating events and fitting the read-out."""

from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import Readout, Response
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import SURVEY_ROWS, Recording
from psatool.core.threads import Progress
from psatool.decomposition.fitted import Fitted, fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.mismatch import is_unexpected, measure_mismatch
from psatool.electronics.readout import Calibration
from psatool.electronics.response import USUAL_RISE_NS
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES
from psatool.learning.equations import STEPS, Linearised
from psatool.learning.findings import BASIS_IS_THE_CAUSE, calibration_findings, not_converged
from psatool.learning.mended import MendedRun
from psatool.learning.noise import with_noise
from psatool.learning.predictors import FromBasis
from psatool.learning.selection import most_telling
from psatool.learning.step import Belief, improve

MAX_ROUNDS = 10
FEWEST_EVENTS = 20
MOST_EVENTS_PER_SEGMENT = 150  # the most energetic are used
UNKNOWN_POLE = (USUAL_RISE_NS, 8.0)  # of a basis whose preamplifier is not known: mean and σ, ns
_SILENT = 0.3  # a gain that falls below this share of its first value is a dead channel's


class FittedReadout(NamedTuple):
    readout: Readout
    sigma: Response
    events: Fitted  # located with it
    converged: bool


def baseline_samples(locator: Locator, waveforms: Array) -> float:
    """How many samples a typical event's baseline rests on."""
    if locator.recording.baseline_subtracted:
        return np.inf
    _, pulses = locator.preprocess(waveforms)
    t0 = pulses.t0[pulses.status == 0]
    return float(np.clip(np.median(t0) + locator.basis.layout.lead - 2, 2, BASELINE_SAMPLES))


def _locate(locator: Locator, waveforms: Array, count: int) -> Fitted:
    events = most_telling(fit_events(locator, waveforms, raw=True), count)
    if len(events.row) < FEWEST_EVENTS:
        raise PsaError(
            f"too few events: this basis fits only {len(events.row)} simple ones; "
            f"give at least {FEWEST_EVENTS}, and some thousands for every parameter"
        )
    return events


def refine_readout(
    waveforms: Array,
    basis: Basis,
    surveyed: Locator,
    pole: tuple[float, float],
    effort: tuple[int, int],
    threads: int | None,
    progress: Progress,
) -> FittedReadout:
    """`pole` is what is believed of the basis's own. `effort` is the most rounds, and events."""
    (most_rounds, count), recording = effort, surveyed.recording
    events = _locate(surveyed, waveforms, count)
    readout = surveyed.readout._replace(baseline_samples=baseline_samples(surveyed, waveforms))
    first, usable, rounds, converged = readout.response, len(events.row), 0, False
    while rounds < most_rounds and not converged:
        progress("Fitting the read-out", rounds, most_rounds)
        old, rounds = readout.response, rounds + 1
        linearised = Linearised(basis, readout, FromBasis(basis))
        equations = linearised.equations(events, threads)
        belief = Belief(np.array([old.basis_rise_ns - pole[0]]), np.array([pole[1]]))
        step = improve(linearised.unknowns, equations, old, belief)
        new = with_noise(step.response, basis.layout, equations.events)
        silent = (new.gain < _SILENT * first.gain) & ~first.dead
        if silent.any():  # the survey has missed them: start again without
            new = first = first._replace(dead=first.dead | silent)
            rounds = 0
        readout = readout._replace(response=new)
        events = _locate(Locator(basis, recording, Options(), readout), waveforms, count)
        moved = [np.abs(getattr(new, n) - getattr(old, n)) / getattr(step.sigma, n) for n in STEPS]
        converged = rounds >= 3 and bool(np.percentile(moved, 90) < 0.5)
    if len(events.row) < usable / 2:
        raise PsaError(
            f"the calibration would lose events: {len(events.row)} are left of {usable}; "
            "check that the basis is this detector's"
        )
    return FittedReadout(readout, step.sigma, events, converged)


def _best_events(locator: Locator, waveforms: Array) -> Array:
    """The rows with the most energy in each segment, among those that hit only one."""
    _, pulses = locator.preprocess(waveforms)
    rows = np.flatnonzero((pulses.status == 0) & (pulses.n_segments == 1))
    rows = rows[np.argsort(-pulses.energy[rows], kind="stable")]
    segment = pulses.segments[rows, 0]
    chosen = [rows[segment == s][:MOST_EVENTS_PER_SEGMENT] for s in range(waveforms.shape[1])]
    return np.sort(np.concatenate(chosen))


def fit_readout(
    waveforms: Array,
    basis: Basis,
    recording: Recording,
    threads: int | None,
    progress: Progress,
    gains: Array | None = None,
) -> tuple[Calibration, list[Finding]]:
    """`calibrate`, from usable events (rows, channels, samples)."""
    run = MendedRun(basis, recording, waveforms, gains)
    waveforms = np.concatenate(list(run([waveforms])))
    surveyed = Locator(basis, recording, Options(), waveforms[: 4 * SURVEY_ROWS], gains)
    findings = run.findings()
    waveforms = waveforms[_best_events(surveyed, waveforms)]
    before, effort = _locate(surveyed, waveforms, len(waveforms)), (MAX_ROUNDS, len(waveforms))
    fitted = refine_readout(waveforms, basis, surveyed, UNKNOWN_POLE, effort, threads, progress)
    calibration = Calibration(
        fitted.readout,
        fitted.sigma,
        float(recording.sample_period_ns),
        basis.layout.transients,
        np.bincount(fitted.events.segments[:, 0], minlength=basis.channels),
        float(np.median(before.chi2)),
        float(np.median(fitted.events.chi2)),
    )
    calibrated = Locator(basis, recording, Options(), fitted.readout)
    if is_unexpected(measure_mismatch(calibrated, waveforms), calibrated):
        findings.append(BASIS_IS_THE_CAUSE)
    if not fitted.converged:
        findings.append(not_converged("the read-out"))
    return calibration, findings + calibration_findings(calibration)
