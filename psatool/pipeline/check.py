"""`check`: the findings of `locate`, from samples across a run."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.core.findings import Finding
from psatool.core.recording import equal_blocks
from psatool.core.status import Status
from psatool.core.threads import Progress, Workers
from psatool.decomposition.locator import Located
from psatool.io.pictures import prepare_directory, save_figure
from psatool.pipeline.gathering import Piece
from psatool.pipeline.jobs import Job
from psatool.pipeline.runs import open_run
from psatool.pipeline.stretches import Stations
from psatool.watch.readings import Reading, read_channels

PAGE = "check.png"
_SAMPLES, _SAMPLES_OF_ARRAY = 24, 96  # blocks
_READINGS, _READING_EVENTS = 24, (100, 400)


class Checked(NamedTuple):
    findings: list[Finding]
    crystals: list[dict[str, Any]]  # a line for each


def even_parts(rows: int, size: int) -> list[slice]:
    """Of about `size` rows each. A short remainder would give a noisy reading, so none is left."""
    return equal_blocks(rows, max(round(rows / size), 1)) if rows else []


def _line(
    crystal: int | None, stations: Stations, readings: list[Reading], findings: list[Finding]
) -> dict[str, Any]:
    station, events = stations.stations[crystal], stations.events[crystal]
    good = int(station.watch.statuses[Status.GOOD]) if station else 0
    chi2 = [each.chi2 for each in readings if np.isfinite(each.chi2)]
    own = [each.kind for each in findings if each.crystal == crystal or len(stations.stations) == 1]
    return {
        "crystal_id": crystal,
        "events": events,
        "lost": events - good,
        "chi2": round(float(np.median(chi2)), 3) if chi2 else None,
        "findings": own if station else ["no-basis"],
    }


def check_run(
    job: Job, events: Path, plots: Path | None, overwrite: bool, progress: Progress
) -> Checked:
    array, record = job.read_array(), job.provenance_for(events)
    if plots:
        prepare_directory(plots, [PAGE], [events, *array.files], overwrite)
    source, crystal = open_run(events, job.layout, array, job.crystal_id)
    readings: dict[int | None, list[Reading]] = {}
    with source, Workers(job.threads) as workers:
        stations = Stations(source, crystal, array, job.options)
        stations.samples = _SAMPLES_OF_ARRAY if source.has_crystals else _SAMPLES

        def observe(piece: Piece, located: Located) -> None:
            station = stations.stations[piece.crystal]
            assert station
            run_rows = source.progress(int(piece.rows[-1:].sum()) + 1)[1] or 0
            size = int(np.clip(run_rows // _READINGS, *_READING_EVENTS))
            parts = even_parts(len(piece.rows), size)
            waveforms = piece.waveforms() if plots else None
            for own in parts[:: max(run_rows // (size * 2 * _READINGS), 1)]:
                traces = None if waveforms is None else waveforms[own]
                reading = read_channels(station, traces, located, own, piece.rows[own])
                readings.setdefault(piece.crystal, []).append(reading)

        stations.observe = observe
        for block in stations.results(workers):
            progress(events.name, *source.progress(block.first_row))
        findings = [*source.findings, *stations.findings()]
    seen = sorted(
        (each for each, count in stations.events.items() if count), key=lambda each: each or 0
    )
    if not seen:
        findings.append(Finding("lost-run", "the run holds no event; check the acquisition"))
    lines = [_line(each, stations, readings.get(each, []), findings) for each in seen]
    if plots:
        from psatool.evaluate.check_plots import array_page, crystal_page

        if len(readings) == 1:
            figure = crystal_page(events.name, next(iter(readings.values())), findings)
        else:
            figure = array_page(events.name, readings, lines, findings)
        save_figure(figure, plots / PAGE, record)
    return Checked(findings, lines)
