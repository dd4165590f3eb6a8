"""Fit the read-out's response, in rounds that locate the events and take a least-squares step."""

from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import Readout, Response
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.threads import Progress
from psatool.decomposition.fitted import Fitted, fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.mismatch import is_unexpected, measure_mismatch
from psatool.electronics.decay import tail_decay
from psatool.electronics.estimators import delays, log_gains
from psatool.electronics.readout import Calibration
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES
from psatool.learning.corrected_run import CorrectedRun
from psatool.learning.equations import STEPS, Linearised
from psatool.learning.findings import BASIS_IS_THE_CAUSE, calibration_findings, not_converged
from psatool.learning.noise import with_noise
from psatool.learning.priors import Priors
from psatool.learning.selection import most_telling
from psatool.learning.shrinkage import overdispersion
from psatool.learning.step import improve

MAX_ROUNDS = 10  # about five suffice
FEWEST_EVENTS = 6  # with fewer, the hits' positions would take up whatever the response does
# Up to so many traces are taken for averages of many events, as the laboratories' "superpulses"
# are. Each is one hit, and its noise says nothing of the events that will be located.
FEW_TRACES = 100
_FEW_SIGMA_MM = 0.6  # the error that is left, as simulated crystals unlike their basis show it
_FEW_OVERDISPERSION = 3.0  # their error is the basis's, which is alike from trace to trace
_ONE_SEGMENT = 0.9  # of those traces, that hit one segment; fewer show an ordinary source run
_MANY_EVENTS = 1000  # which need no test of how far they may be trusted
MOST_EVENTS_PER_SEGMENT = 150  # the most energetic are used
_FEWEST_ROUNDS = 3  # the noise is first measured in round 1, and weights the steps from round 2
_CONVERGED_PERCENT, _CONVERGED_SIGMAS = 90, 0.5  # so many parameters have moved by less than this
_CLEAR_SIGMAS = 5.0  # by which a segment's gain or delay must stand out to be used as a start
_FEWEST_HITS = 5  # in that segment, for a median that an odd event cannot move


class FittedReadout(NamedTuple):
    """The result of `refine_readout`."""

    readout: Readout
    sigma: Response  # the uncertainties of its response
    events: Fitted  # located with it
    converged: bool


def baseline_samples(locator: Locator, waveforms: Array) -> float:
    """Return how many samples precede a typical pulse; infinity if the baselines are known."""
    if locator.recording.baseline_subtracted:
        return np.inf
    _, pulses = locator.preprocess(waveforms)
    t0 = pulses.t0[pulses.status == 0]
    return float(np.clip(np.median(t0) + locator.basis.layout.lead - 2, 2, BASELINE_SAMPLES))


def decay_of(locator: Locator, waveforms: Array) -> tuple[float, float]:
    """Return the decay rate that the events' tails show, and its uncertainty, per µs."""
    traces, pulses = locator.resample(waveforms), locator.preprocess(waveforms)[1]
    return tail_decay(traces, locator.basis.layout, pulses, locator.detector)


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
    effort: tuple[int, int],
    threads: int | None,
    progress: Progress,
    is_few: bool = False,
) -> FittedReadout:
    """Fit the response by least squares, starting from that of the locator `surveyed`.

    `effort` is the most rounds, and the most events. `is_few` says that the traces are a few
    averages of many events, and not ordinary events.
    """
    (most_rounds, count), recording = effort, surveyed.recording
    events = _locate(surveyed, waveforms, count)
    readout = surveyed.readout._replace(baseline_samples=baseline_samples(surveyed, waveforms))
    priors = Priors(readout.response, decay_of(surveyed, waveforms))
    priors = priors._replace(overdispersion=_FEW_OVERDISPERSION) if is_few else priors
    usable, rounds, converged = len(events.row), 0, False
    while rounds < most_rounds and not converged:
        progress("Fitting the read-out", rounds, most_rounds)
        old, rounds = readout.response, rounds + 1
        linearised = Linearised(basis, readout)
        if rounds == 1 and len(events.row) < _MANY_EVENTS:
            factor = overdispersion(linearised, events, old, priors, threads)
            priors = priors._replace(overdispersion=max(factor, priors.overdispersion))
        equations = linearised.equations(events, threads)
        step = improve(linearised.unknowns, equations, old, priors)
        new = step.response if is_few else with_noise(step.response, basis.layout, equations.events)
        readout = readout._replace(response=new)
        events = _locate(Locator(basis, recording, surveyed.options, readout), waveforms, count)
        moved = [np.abs(getattr(new, n) - getattr(old, n)) / getattr(step.sigma, n) for n in STEPS]
        settled = np.percentile(moved, _CONVERGED_PERCENT) < _CONVERGED_SIGMAS
        converged = rounds >= _FEWEST_ROUNDS and bool(settled)
    if len(events.row) < usable / 2:
        raise PsaError(
            f"the calibration would lose events: {len(events.row)} are left of {usable}; "
            "check that the basis is this detector's"
        )
    readout = readout._replace(position_sigma_mm=_FEW_SIGMA_MM if is_few else 0.0)
    return FittedReadout(readout, step.sigma, events, converged)


def _starting_readout(surveyed: Locator, waveforms: Array) -> Readout:
    """Add the estimated gains and delays to the read-out of `surveyed`, where they stand out.

    The means over the live channels stay, as the fit cannot tell them from energy and time.
    """
    statistics, response = surveyed.statistics(waveforms), surveyed.readout.response
    log_gain, delay = np.zeros((2, len(response.gain)))
    hits = np.bincount(statistics.main[statistics.single], minlength=len(response.gain))
    for changes, found in ((log_gain, log_gains(statistics)), (delay, delays(statistics))):
        offsets = found.values + found.of_core
        clear = np.abs(offsets) > _CLEAR_SIGMAS * np.maximum(found.errors, found.spread)
        clear &= hits[found.segments] >= _FEWEST_HITS
        changes[found.segments[clear]] = offsets[clear]
    live, gain = ~response.dead, response.gain * np.exp(log_gain)
    gain *= response.gain[live].mean() / gain[live].mean()
    delay_ns = (delay - delay[live].mean()) * surveyed.basis.layout.sample_period_ns
    response = response._replace(gain=gain, delay_ns=response.delay_ns + delay_ns)
    return surveyed.readout._replace(response=response)


def _best_events(locator: Locator, waveforms: Array) -> Array:
    """Return the rows with the most energy in each segment, among those that hit only one."""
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
    """Calibrate from (events, channels, samples). `gains` are the laboratory's, 0 if dead."""
    run = CorrectedRun(basis, recording, waveforms, [waveforms], gains)
    waveforms, surveyed = np.concatenate(list(run)), run.locator
    findings = run.findings()
    is_few = len(waveforms) <= FEW_TRACES
    is_few = is_few and len(_best_events(surveyed, waveforms)) >= _ONE_SEGMENT * len(waveforms)
    options = Options(max_hits_per_segment=1) if is_few else Options()
    start = Locator(basis, recording, options, _starting_readout(surveyed, waveforms))
    waveforms = waveforms[_best_events(start, waveforms)]
    before, effort = _locate(surveyed, waveforms, len(waveforms)), (MAX_ROUNDS, len(waveforms))
    fitted = refine_readout(waveforms, basis, start, effort, threads, progress, is_few)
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
