"""From files to a directory of plots."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from psatool.basis.store import basis_identity, load_basis
from psatool.core.arrays import Table
from psatool.core.errors import FileError
from psatool.core.options import Options
from psatool.core.threads import Progress
from psatool.evaluate import plots
from psatool.evaluate.claims import Verdict, judge
from psatool.evaluate.event_plot import event_figure
from psatool.evaluate.studies import run_studies
from psatool.evaluate.study_plots import FIGURES
from psatool.evaluate.trials import PaperSetUp
from psatool.io.hdf5 import read_provenance
from psatool.io.links import identity
from psatool.io.output import provenance
from psatool.io.pictures import prepare_directory, save_figure, save_json
from psatool.io.sources import InputLayout
from psatool.pipeline.jobs import Job
from psatool.pipeline.learning import crystal_of
from psatool.pipeline.runs import open_run
from psatool.pipeline.stretches import Stations
from psatool.simulation.simulator import Simulator

STUDY_NUMBERS = "study.json"


def write_paper_study(
    basis: Path, folder: Path, events: int, overwrite: bool, threads: int | None, progress: Progress
) -> list[Verdict]:
    options = {"study": "paper", "events": events}
    record = provenance("evaluate", options, {"basis": basis_identity(basis)})
    prepare_directory(folder, [*FIGURES, STUDY_NUMBERS], [basis], overwrite)
    made, simulator = read_provenance(basis), None
    if "crystal" in made.get("inputs", {}) and (crystal := crystal_of(basis)):
        simulator = Simulator(crystal, made["options"]["field_step_mm"], threads, progress)
    set_up = PaperSetUp(load_basis(basis), simulator)
    results = run_studies(set_up, events, threads, progress)
    verdicts = judge(results)
    save_json(
        {"claims": [v._asdict() for v in verdicts], **results}, folder / STUDY_NUMBERS, record
    )
    for name, draw in FIGURES.items():
        save_figure(draw(set_up, results), folder / name, record)
    return verdicts


def write_plots(
    results: Path,
    truth: Path,
    tables: tuple[Table, Table | None, Table],
    scores: dict[str, Any],
    folder: Path,
    pictured: list[int],
    basis: Path | None,
    overwrite: bool,
) -> None:
    """`tables` are the events, hits and truth of those files; `pictured` the events to draw."""
    events, hits, _ = tables
    made = read_provenance(results)
    record = provenance("evaluate", {}, {"results": identity(results), "truth": identity(truth)})
    for row in pictured:
        if hits is None or row not in hits["event"]:
            raise FileError(results, f"there is no hit for event {row}; choose another --event")
    errors = plots.collect(*tables, scores)
    figures = plots.figures_for(errors)
    names = [*figures, *(f"event-{row}.png" for row in pictured)]
    prepare_directory(folder, names, [results, truth], overwrite)
    if hits is not None and pictured:
        job = _job_that_made(results, made, basis)
        source, crystal = open_run(truth, job.layout, job.read_array(), job.crystal_id)
        with source:
            if source.has_crystals:
                raise FileError(truth, "--event draws one crystal; locate with --crystal-id")
            station = Stations(source, crystal, job.read_array(), job.options).stations[crystal]
            assert station
            for row in pictured:
                own = {name: column[hits["event"] == row] for name, column in hits.items()}
                own["segment"] = station.numbers[own["segment"]]
                waveforms, locator = (
                    station.in_basis_order(source.event(row)),
                    station.watch.locator,
                )
                figure = event_figure(locator, waveforms, row, float(events["shift_ns"][row]), own)
                save_figure(figure, folder / f"event-{row}.png", record)
    for name, draw in figures.items():
        save_figure(draw(errors), folder / name, record)


def _job_that_made(results: Path, made: dict[str, Any], basis: Path | None) -> Job:
    used, options = made.get("inputs", {}).get("basis", {}), made.get("options", {})
    array = made.get("inputs", {}).get("array")
    basis = basis or (None if array and not used else Path(used.get("path", "")))
    if basis and (not basis.is_file() or basis_identity(basis)["id"] != used.get("id")):
        raise FileError(results, f"the basis that made it is not at {basis}; give it with --basis")
    chosen = Options(**{f.name: options[f.name] for f in fields(Options) if f.name in options})
    layout, calibration = (
        InputLayout(*map(options.get, InputLayout._fields)),
        made["inputs"].get("calibration"),
    )
    job = Job("locate", chosen, layout, basis, calibration and Path(calibration["path"]))
    return replace(job, crystal_id=options.get("crystal_id"), array=array and Path(array["path"]))
