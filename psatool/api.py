"""The public functions, on arrays. What the commands print as warnings, they give to `warnings`."""

from functools import partial
from typing import Literal

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, concatenate_tables
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, warn
from psatool.core.options import CorrectMethod, LocateMethod, Options, require_choice
from psatool.core.recording import (
    CALIBRATION_ROWS,
    MEAN_ROWS,
    SURVEY_ROWS,
    Recording,
    blocks,
    with_channel_axis,
)
from psatool.core.status import SHIFT_COLUMNS
from psatool.core.threads import Progress, Workers, no_progress, ordered_map
from psatool.decomposition.locator import Located, merged
from psatool.electronics.readout import Calibration
from psatool.kernels.timing.interpolate import move_back
from psatool.learning.calibrate import fit_readout
from psatool.timing.corrector import Corrected, Corrector, check_references
from psatool.timing.mean_pulse import mean_pulse
from psatool.watch.lost import lost_run
from psatool.watch.station import Equipment, Station


def _require_basis(basis: object) -> None:
    if not isinstance(basis, Basis):
        raise PsaError(f"the basis is a {type(basis).__name__}; open a file with load_basis")


def _located(
    traces: Array,
    equipment: Equipment,
    recording: Recording,
    options: Options,
    threads: int | None,
) -> tuple[Located, list[Finding]]:
    _require_basis(equipment.basis)
    if equipment.calibration:
        equipment.calibration.check(equipment.basis.layout, recording)
    station = Station(equipment, recording, options, None)
    with Workers(threads) as workers:  # with BLAS on one thread, its rounding is always the same
        station.prepare(recording.first_of(traces, SURVEY_ROWS))
        stretches = blocks(len(traces), recording.stretch_rows(station.watch.locator.itemsize))
        attempts, parts = workers.map(lambda own: station.attempt(traces[own]), stretches), []
        for attempt, own in zip(attempts, stretches, strict=True):
            rows, again = np.arange(own.start, own.stop), partial(traces.__getitem__, own)
            parts.append((rows, station.review(attempt, again, rows, {})))
    return merged(parts), station.findings()


def locate(
    waveforms: Array,
    basis: Basis,
    sample_period_ns: float,
    options: Options | None = None,
    *,
    baseline_subtracted: bool = False,
    kev_per_count: float | None = None,
    calibration: Calibration | None = None,
    threads: int | None = None,
) -> Located:
    """Find the interactions in `waveforms` (rows, channels, samples), of any numeric type."""
    options = options or Options()
    require_choice("method", options.method, list(LocateMethod))
    traces = with_channel_axis(waveforms)
    _, channels, samples = traces.shape
    recording = Recording(channels, samples, sample_period_ns, baseline_subtracted, kev_per_count)
    located, findings = _located(traces, Equipment(basis, calibration), recording, options, threads)
    warn([*options.unused().values(), *findings])
    return located


def correct(
    waveforms: Array,
    reference: Array | Basis | Literal["mean"],
    sample_period_ns: float,
    options: Options | None = None,
    *,
    baseline_subtracted: bool = False,
    calibration: Calibration | None = None,
    threads: int | None = None,
) -> Corrected:
    """Measure and remove the shift of `waveforms` (rows, [channels,] samples).

    `reference` is a basis, one pulse ([channels,] samples), one pulse per row, or "mean".
    """
    options = options or Options()
    require_choice("method", options.method, list(CorrectMethod))
    traces = with_channel_axis(waveforms)
    recording = Recording(traces.shape[1], traces.shape[2], sample_period_ns, baseline_subtracted)
    warn(options.unused(isinstance(reference, Basis)).values())
    if isinstance(reference, Basis):
        equipment = Equipment(reference, calibration)
        (events, _), findings = _located(traces, equipment, recording, options, threads)
        warn(findings)

        def work(rows: slice) -> Corrected:
            own = {name: events[name][rows] for name in SHIFT_COLUMNS}
            return Corrected(own, move_back(traces[rows], own["shift_ns"] / sample_period_ns))
    else:
        if calibration is not None:
            raise PsaError("a calibration needs a basis as the reference")
        if isinstance(reference, str):
            require_choice("reference", reference, ["mean"])
            first = recording.first_of(traces, MEAN_ROWS)
            reference = mean_pulse(first, recording).reshape(np.shape(waveforms)[1:])
        lone = np.ndim(reference) < np.ndim(waveforms)
        pulses = with_channel_axis(np.asarray(reference)[None] if lone else reference)
        check_references(len(traces), len(pulses), pulses[:1])
        like = Recording(pulses.shape[1], pulses.shape[2], sample_period_ns, baseline_subtracted)
        corrector = Corrector(recording, like, options)

        def work(rows: slice) -> Corrected:
            return corrector(traces[rows], pulses if len(pulses) == 1 else pulses[rows])

    parts = list(ordered_map(work, blocks(len(traces), recording.block_rows(4)), threads))
    events = concatenate_tables([part.events for part in parts])
    if not isinstance(reference, Basis):
        warn(lost_run(dict(enumerate(np.bincount(events["status"]).tolist()))))
    return Corrected(
        events,
        np.concatenate([part.waveforms for part in parts]).reshape(np.shape(waveforms)),
    )


def calibrate(
    waveforms: Array,
    basis: Basis,
    sample_period_ns: float,
    *,
    baseline_subtracted: bool = False,
    threads: int | None = None,
    progress: Progress = no_progress,
) -> Calibration:
    """Learn the read-out from ordinary events (rows, channels, samples)."""
    _require_basis(basis)
    traces = with_channel_axis(waveforms)
    recording = Recording(traces.shape[1], traces.shape[2], sample_period_ns, baseline_subtracted)
    first = recording.first_of(traces, CALIBRATION_ROWS)
    calibration, findings = fit_readout(first, basis, recording, threads, progress)
    warn(findings)
    return calibration
