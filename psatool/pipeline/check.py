"""`check`: the findings of `locate`, from samples across a run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.core.errors import FaultError
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import equal_blocks
from psatool.core.status import Status
from psatool.core.threads import Progress
from psatool.io.files.array_file import ArrayFile
from psatool.io.files.pictures import save_figure
from psatool.io.source import Pending, TraceSource
from psatool.pipeline.main_loop import process_run
from psatool.pipeline.processor import CrystalReport, ProcessedChunk
from psatool.pipeline.run_setup import RunSetup
from psatool.pipeline.scheduler import Scheduler
from psatool.quality.readings import Reading, read_channels

PAGE = "check.png"
_BLOCKS_OF_CRYSTAL, _BLOCKS_OF_ARRAY = 24, 96  # that are sampled from a run
_READINGS, _READING_EVENTS = 24, (100, 400)  # points in time on the page, and events in each


class Checked(NamedTuple):
    """What `check` found.

    Attributes
    ----------
    findings
        What is wrong with the run. It is empty for a healthy one.
    crystals
        For each crystal: `crystal_id`, the `events` sampled, how many were `lost`, how many have
        `pile_up`, their median `chi2`, and the kinds of its `findings`.
    """

    findings: list[Finding]
    crystals: list[dict[str, Any]]


def even_parts(rows: int, size: int) -> list[slice]:
    """Divide `rows` into equal parts of about `size`. A short remainder would be a noisy point."""
    return equal_blocks(rows, max(round(rows / size), 1)) if rows else []


def _sampled_blocks(source: TraceSource, rows: int) -> Iterator[Pending]:
    """A few blocks at even steps through the run, and the last one. Of a pipe, all."""
    wanted, taken = _BLOCKS_OF_ARRAY if source.has_crystals else _BLOCKS_OF_CRYSTAL, -1
    for pending in source.blocks(rows):
        if (
            (due := int(source.share_read * wanted)) > taken
            or source.share_read >= 1
            or source.is_live
        ):
            taken = due
            yield pending


def _readings(processed: ProcessedChunk, run_rows: int, with_traces: bool) -> Iterator[Reading]:
    crystal, chunk, fits, located = processed
    size, state = int(np.clip(run_rows // _READINGS, *_READING_EVENTS)), fits[-1].state
    locator = state.decomposer.corrected_by(c for c in state.faults if c.kind == "dead").locator()
    for part in even_parts(len(chunk.rows), size)[:: max(run_rows // (size * 2 * _READINGS), 1)]:
        traces = chunk.waveforms[part] if with_traces else None
        yield read_channels(locator, crystal.numbers, traces, located, part, chunk.rows[part])


def _summary(
    crystal_id: int | None, crystal: CrystalReport, readings: list[Reading], kinds: list[str]
) -> dict[str, Any]:
    chi2 = [reading.chi2 for reading in readings if np.isfinite(reading.chi2)]
    return {
        "crystal_id": crystal_id,
        "events": crystal.events,
        "lost": crystal.events - crystal.statuses[Status.GOOD],
        "pile_up": crystal.piled_up,
        "chi2": round(float(np.median(chi2)), 3) if chi2 else None,
        "findings": kinds if crystal.has_basis else ["no-basis"],
    }


def check_run(
    source: TraceSource,
    array: ArrayFile,
    threads: int | None,
    progress: Progress,
    plots: tuple[Path, dict[str, Any]] | None = None,
) -> Checked:
    """Run the main loop on samples of a run. `plots` is a folder and the picture's provenance."""
    readings: dict[int | None, list[Reading]] = {}
    crystals, last_row = RunSetup(source, array, Options(), with_emitter=False), 0

    source.allow_longer_traces()

    def output(processed: ProcessedChunk) -> tuple[int | None, list[Reading]]:
        run_rows = source.progress(int(processed.chunk.rows.max(initial=0)) + 1)[1] or 0
        found = _readings(processed, run_rows, bool(plots)) if processed.fits else ()
        return processed.chunk.crystal_id, list(found)

    try:
        with Scheduler(threads, stays_here=True) as scheduler:
            blocks = _sampled_blocks(source, crystals.chunk_rows(source.recording))
            for delivery in process_run(crystals, scheduler, output, blocks=blocks):
                for rows, (crystal_id, found) in delivery.parts:
                    last_row = int(rows.max(initial=last_row))
                    progress(source.path.name, *source.progress(last_row + 1))
                    if crystals.reports[crystal_id].has_basis:
                        readings.setdefault(crystal_id, []).extend(found)
    except FaultError as fault:
        return Checked([Finding(fault.kind, str(fault))], [])
    findings, lines = crystals.findings(), []
    for crystal_id, crystal in sorted(crystals.reports.items(), key=lambda item: item[0] or 0):
        is_alone = len(crystals.reports) == 1
        kinds = [finding.kind for finding in findings if is_alone or finding.crystal == crystal_id]
        if crystal.events:
            lines.append(_summary(crystal_id, crystal, readings.get(crystal_id, []), kinds))
    if not lines:
        findings += [Finding("lost-run", "the run holds no event", advice="check the acquisition")]
    if plots:
        from psatool.evaluate.check_plots import array_page, crystal_page

        if len(readings) == 1:
            figure = crystal_page(source.path.name, next(iter(readings.values())), findings)
        else:
            figure = array_page(source.path.name, readings, lines, findings, last_row + 1)
        save_figure(figure, plots[0] / PAGE, plots[1])
    return Checked(findings, lines)
