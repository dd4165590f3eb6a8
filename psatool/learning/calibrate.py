"""Alternate between locating single-hit events and fitting the response."""

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import SURVEY_ROWS, Recording
from psatool.core.threads import Progress, ordered_map
from psatool.decomposition.locator import Locator
from psatool.electronics.readout import Calibration, Readout
from psatool.electronics.response import NOISE_LAGS, Response, whitening
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES
from psatool.kernels.search.project import Block, cut_windows
from psatool.learning.equations import SHARED, Equations, Hits, Linearised, improve
from psatool.learning.findings import calibration_findings

MAX_ROUNDS = 10
FEWEST_EVENTS = 20
MOST_EVENTS_PER_SEGMENT = 150  # the most energetic are used
_SILENT = 0.3  # a gain that falls below this share of its first value is a dead channel's


def fit_readout(
    waveforms: Array, basis: Basis, recording: Recording, threads: int | None, progress: Progress
) -> tuple[Calibration, list[Finding]]:
    """`waveforms` are usable events (rows, channels, samples)."""
    surveyed = Locator(basis, recording, Options(), waveforms[: 4 * SURVEY_ROWS])
    findings = surveyed.findings(waveforms[:SURVEY_ROWS])
    waveforms = waveforms[_best_events(surveyed, waveforms)]
    readout, layout = surveyed.readout, basis.layout
    groups, chi2_before, baseline_samples = _single_hits(surveyed, waveforms)
    first, usable, rounds = readout.response, sum(len(hits.noise) for hits in groups), 0
    while rounds < MAX_ROUNDS:
        progress("Calibrating", rounds, MAX_ROUNDS)
        old, rounds = readout.response, rounds + 1
        linearised = Linearised(basis, old, whitening(old, layout.window, baseline_samples))
        equations = list(ordered_map(linearised.equations, groups, threads))
        parts = {hits.segment: part for hits, part in zip(groups, equations, strict=True)}
        response, sigma = improve(basis, old, parts)
        response = _with_noise(response, basis, groups, equations)
        silent = (response.gain < _SILENT * first.gain) & ~first.dead
        if silent.any():  # the survey has missed them: start again without
            response = first = first._replace(dead=first.dead | silent)
            rounds = 0
        readout = Readout(response, readout.polarity, baseline_samples)
        groups, chi2_after, _ = _single_hits(
            Locator(basis, recording, Options(), readout), waveforms
        )
        moved = [np.abs(getattr(response, n) - getattr(old, n)) / getattr(sigma, n) for n in SHARED]
        if rounds >= 3 and np.percentile(moved, 90) < 0.3:
            break
    left = sum(len(hits.noise) for hits in groups)
    if left < usable / 2:
        raise PsaError(
            f"the calibration would lose events: {left} single hits are left of {usable}; "
            "check that the basis is this detector's"
        )
    events = np.zeros(basis.channels, np.int64)
    events[[hits.segment for hits in groups]] = [len(hits.noise) for hits in groups]
    period = float(recording.sample_period_ns)
    found = Calibration(readout, sigma, period, layout.transients, events, chi2_before, chi2_after)
    return found, findings + calibration_findings(found)


def _best_events(locator: Locator, waveforms: Array) -> Array:
    """The rows with the most energy in each segment, among those that hit only one."""
    _, pulses = locator.preprocess(waveforms)
    rows = np.flatnonzero((pulses.status == 0) & (pulses.n_segments == 1))
    rows = rows[np.argsort(-pulses.energy[rows], kind="stable")]
    segment = pulses.segments[rows, 0]
    chosen = [rows[segment == s][:MOST_EVENTS_PER_SEGMENT] for s in range(waveforms.shape[1])]
    return np.sort(np.concatenate(chosen))


def _single_hits(locator: Locator, waveforms: Array) -> tuple[list[Hits], float, float]:
    """By segment; the median χ² of all events; and the samples that a baseline rests on."""
    layout, (traces, pulses) = locator.basis.layout, locator.preprocess(waveforms)
    events, hits = locator.search(traces, pulses)
    single = events["n_hits"][hits["event"]] == 1
    rows = hits["event"][single]
    if len(rows) < FEWEST_EVENTS:
        raise PsaError(
            f"too few events: only {len(rows)} have a single hit that this basis fits; "
            f"give at least {FEWEST_EVENTS}, and some thousands for every parameter"
        )
    shift = events["shift_ns"][rows] / layout.sample_period_ns + layout.first_sample
    ones = np.ones(locator.basis.channels, np.float32)
    raw = locator.detector._replace(gain=ones, weight=ones, whitening=np.array([1, 0, 0, 0], "f4"))
    starts = np.zeros(len(pulses.t0), np.int32)
    starts[rows] = np.round(shift)
    windows = cut_windows(Block(traces, raw, pulses, rows, starts))
    positions = np.column_stack([hits[f"{axis}_mm"][single] for axis in "xyz"])
    columns = (windows, positions, shift - np.round(shift), 1 / pulses.energy[rows].astype(float))
    segment = hits["segment"][single]
    groups = [Hits(int(s), *(each[segment == s] for each in columns)) for s in np.unique(segment)]
    before_pulse = np.clip(np.median(pulses.t0[rows]) + layout.lead - 2, 2, BASELINE_SAMPLES)
    baseline_samples = np.inf if locator.recording.baseline_subtracted else float(before_pulse)
    return groups, float(np.nanmedian(events["chi2"])), baseline_samples


def _with_noise(
    response: Response, basis: Basis, groups: list[Hits], equations: list[Equations]
) -> Response:
    """Each channel's noise, and its correlation, from the residuals far from the hit.

    Half the mean square difference at lag k is variance (1 - correlation(k)), whatever the
    error of the baseline.
    """
    residuals = np.concatenate([part.residuals for part in equations])[:, :, 3:-3]
    residuals = residuals / np.concatenate([hits.noise for hits in groups])[:, None, None]
    nearness = np.concatenate(
        [[basis.layout.transients[1, h.segment]] * len(h.noise) for h in groups]
    )
    quiet = nearness <= np.percentile(nearness, 50, axis=0)
    far_lag = min(3 * NOISE_LAGS, residuals.shape[2] // 2)
    lags = [*range(1, NOISE_LAGS + 1), far_lag]
    squares = np.array(
        [np.mean((residuals[:, :, k:] - residuals[:, :, :-k]) ** 2, axis=2) for k in lags]
    )
    typical = np.nanmedian(np.where(quiet, squares[-1], np.nan), axis=0)
    quiet &= squares[-1] <= 4 * typical
    variogram = (squares * quiet).sum(axis=1) / quiet.sum(axis=0) / 2
    idle = ~response.dead & (np.arange(basis.channels) != basis.layout.core)
    floor = 1e-4 / np.median(np.concatenate([hits.noise for hits in groups]))
    shape = np.median(variogram[:-1, idle] / np.maximum(variogram[-1, idle], floor**2), axis=1)
    # The core always holds a pulse, whose misfit shows least between adjacent samples.
    noise = np.sqrt(np.minimum(variogram[-1], variogram[0] / max(shape[0], 0.02)))
    correlation = 1 - shape if np.median(noise) > floor else np.zeros(NOISE_LAGS)
    return response._replace(noise=np.maximum(noise, floor), noise_correlation=correlation)
