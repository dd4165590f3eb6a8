"""`evaluate`: figures and plots from a file of results, or from a basis for the paper's studies."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.store import basis_identity, load_crystal_basis
from psatool.core.arrays import Table, take
from psatool.core.emitter import Emitter, emitter_of
from psatool.core.errors import FileError
from psatool.core.findings import spans
from psatool.core.located import Located
from psatool.core.options import Options
from psatool.core.threads import Progress
from psatool.detector.crystal_ids import Family, agata_from_mode2
from psatool.evaluate.claims import Verdict, judge
from psatool.evaluate.event_plot import event_figure
from psatool.evaluate.labels import labels_figure, score_labels
from psatool.evaluate.pile_up import outcomes, pile_up_figure, pile_up_figures
from psatool.evaluate.plots import error_figures
from psatool.evaluate.resolution import Broadening, Resolution
from psatool.evaluate.resolution_plots import resolution_figures
from psatool.evaluate.scores import has_deposits, score
from psatool.evaluate.studies import PaperSetUp, run_studies
from psatool.evaluate.study_plots import FIGURES
from psatool.io.files.array_file import read_array_file
from psatool.io.files.pictures import prepare_directory, save_figure, save_json
from psatool.io.hdf5.links import identify
from psatool.io.hdf5.reading import about, read_provenance
from psatool.io.hdf5.tables import (
    read_library_labels,
    read_tables,
    read_true_labels,
    read_true_pile_up,
)
from psatool.io.hdf5.writing import provenance
from psatool.io.results import ResultsFile, open_results, read_truth_for
from psatool.io.source import InputLayout
from psatool.pipeline.chunks import chunks_by_crystal
from psatool.pipeline.jobs import Job
from psatool.pipeline.learning import crystal_of
from psatool.pipeline.processor import CrystalProcessor
from psatool.pipeline.run_setup import RunSetup
from psatool.pipeline.runs import open_events
from psatool.pipeline.shift_evaluation import evaluate_shifts
from psatool.postprocess.postprocessor import laboratory_positions
from psatool.simulation.simulator import Simulator

STUDY_NUMBERS = "study.json"


class Question(NamedTuple):
    """What the user adds to a file of results, so that its resolution can be measured."""

    emitter: Emitter = Emitter()
    line_kev: float | None = None
    broadening: Broadening = Broadening()
    array: Path | None = None  # for its frames and its emitter
    crystal_id: int | None = None


class Pictures(NamedTuple):
    """Where to draw, and which events to draw over their fits."""

    folder: Path
    overwrite: bool = False
    rows: tuple[int, ...] = ()
    basis: Path | None = None  # these two, only if they have moved since `locate`
    traces: Sequence[Path] = ()


def resolution_of(results: ResultsFile, question: Question) -> Resolution:
    """Measure the resolution. What `question` leaves open is taken from what `locate` was told."""
    stored, frames = emitter_of(results.provenance.get("emitter", {})), None
    emitter = stored
    if question.array:
        array = read_array_file(question.array, check_files=False)
        emitter, frames = emitter.replaced(array.emitter), array.content("frames", array.frames)
    in_laboratory = "lab_x_mm" in next(results.blocks())[1]
    emitter = emitter.replaced(question.emitter).completed(in_laboratory or frames is not None)
    met = set[int]()

    def blocks() -> Iterator[tuple[Table, Table]]:
        for events, hits in results.blocks():
            if question.crystal_id is not None and "crystal_id" in events:
                met.update(np.unique(events["crystal_id"]).tolist())
                events, hits = Located(events, hits).select(
                    np.flatnonzero(events["crystal_id"] == question.crystal_id)
                )
            if frames and not in_laboratory:
                ids = events.get("crystal_id", np.full(len(events["status"]), -1))
                if results.is_mode2 and frames.family == Family.AGATA:
                    ids = agata_from_mode2(ids)
                matrices = frames.of(ids, results.family)[hits["event"]]
                hits |= laboratory_positions(hits, matrices.transpose(1, 2, 0))
            if emitter.source_mm != stored.source_mm:
                hits.pop("first_probability", None)
            yield events, hits

    run = Resolution(blocks, emitter, question.line_kev, question.broadening, results.is_in_kev)
    if met and not run.crystals:
        problem = f"there is no event of crystal {question.crystal_id}"
        raise FileError(results.path, f"{problem}; its crystals are {spans(met)}")
    return run


def _evaluate_hits(
    results: ResultsFile, truth: Path | None, question: Question, with_pictures: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the figures of a file of hits, and any pictures by file name."""
    path, figures, drawings = results.path, dict[str, Any](), dict[str, Any]()
    if truth:
        events, hits = read_tables(path)
        true_hits = read_truth_for(truth, path, len(events["status"]))
        with about(truth):
            figures = score(events, hits, true_hits)
        if with_pictures:
            drawings = error_figures(events, hits, true_hits, figures)
        true_ns = read_true_pile_up(truth)
        if (
            hits
            and has_deposits(hits, true_hits)
            and true_ns is not None
            and np.isfinite(true_ns).any()
        ):
            piled_up = outcomes(events, hits, true_hits, true_ns)
            figures |= pile_up_figures(piled_up)
            drawings |= {"pile-up.png": pile_up_figure(piled_up)} if with_pictures else {}
    with about(path):
        run = resolution_of(results, question)
    return figures | run.figures(), drawings | (resolution_figures(run) if with_pictures else {})


def evaluate_file(
    path: Path, truth: Path | None, question: Question, pictures: Pictures | None
) -> dict[str, Any]:
    """Return the figures of a file of results, and draw the `pictures`."""
    results, inputs = open_results(path), {"results": path} | ({"truth": truth} if truth else {})
    if not results.is_mode2 and (library := read_library_labels(path)):
        return _evaluate_matches(path, library, truth, pictures)
    if not results.is_corrected:
        figures, drawings = _evaluate_hits(results, truth, question, pictures is not None)
    elif pictures and pictures.rows:
        raise FileError(path, "--event needs hits, which correct does not give; leave it out")
    else:
        figures, drawings = evaluate_shifts(path, truth, pictures is not None)
    if pictures:
        record = provenance(
            "evaluate", {}, {name: identify(file).record() for name, file in inputs.items()}
        )
        fits = _fits(results, pictures.rows)
        names = [*drawings, *(f"event-{row}.png" for row in fits)]
        prepare_directory(pictures.folder, names, list(inputs.values()), pictures.overwrite)
        pictures = pictures._replace(traces=pictures.traces or ([truth] if truth else []))
        for row, figure in _event_figures(results, pictures, fits) if fits else ():
            save_figure(figure, pictures.folder / f"event-{row}.png", record)
        for name, figure in drawings.items():
            save_figure(figure, pictures.folder / name, record)
    return figures


def _evaluate_matches(
    path: Path, library: Table, truth: Path | None, pictures: Pictures | None
) -> dict[str, Any]:
    """Score the results of a labelled `library`."""
    events, names = read_tables(path)[0], ["row", "shift_ns", "amplitude", *library]
    with about(truth or path):
        known = read_true_labels(truth, names, len(events["status"])) if truth else {}
        scores = score_labels(events, library, known)
    if pictures and pictures.rows:
        raise FileError(path, "--event needs hits, which a labelled library does not give")
    if pictures and any("values" in label for label in scores["labels"].values()):
        inputs, name = [path, *filter(None, [truth])], "confusion.png" if truth else "labels.png"
        prepare_directory(pictures.folder, [name], inputs, pictures.overwrite)
        record = provenance("evaluate", {}, {"results": identify(path).record()})
        save_figure(labels_figure(scores), pictures.folder / name, record)
    return scores


def _fits(results: ResultsFile, rows: tuple[int, ...]) -> dict[int, tuple[float, Table]]:
    """The shift and the hits of each of these events."""
    if rows and results.is_mode2:
        raise FileError(results.path, "--event needs psatool's HDF5 results, and this is mode 2")
    fits, first = {}, 0
    for events, hits in results.blocks() if rows else ():
        for row in np.intersect1d(rows, hits["event"] + first).tolist():
            shift_ns = float(events["shift_ns"][row - first])
            fits[row] = shift_ns, take(hits, hits["event"] == row - first)
        first += len(events["status"])
    for row in set(rows) - fits.keys():
        raise FileError(results.path, f"there is no hit for event {row}; choose another --event")
    return fits


def _event_figures(
    results: ResultsFile, pictures: Pictures, fits: dict[int, tuple[float, Table]]
) -> Iterator[tuple[int, Any]]:
    """Read the run as far as the last event of `fits`, and draw each of them over its fit."""
    job, left = _job_that_made(results, pictures.basis), set(fits)
    inputs = results.provenance["inputs"]
    located = [inputs.get("events", {}), *inputs.get("later_parts", [])]
    parts = pictures.traces or [Path(part.get("path", "")) for part in located]
    for path, part in () if pictures.traces else zip(parts, located, strict=True):
        if not (path.is_file() and part.items() <= identify(path).record().items()):
            problem = f"the traces that it was made from are not at {path}, or have changed"
            raise FileError(results.path, f"{problem}; give them with --traces")
    array, path = job.read_array(), parts[0]
    now = job.provenance_for(None, array)["inputs"]
    for role in {"calibration", "array"} & inputs.keys():
        if now[role]["id"] != inputs[role]["id"]:
            problem = f"its {role}, {now[role]['path']}, has changed; locate the run again"
            raise FileError(results.path, problem)
    unit = "keV" if results.is_in_kev else "counts"
    with open_events(parts, job.layout, array, job.crystal_id) as source, about(path):
        setup = RunSetup(source, array, job.options, with_emitter=False)
        source.allow_longer_traces()
        processors: dict[int | None, CrystalProcessor] = {}
        for chunk in chunks_by_crystal(source, setup.chunk_rows):
            if chunk.crystal_id not in processors:
                processors[chunk.crystal_id] = CrystalProcessor(setup.settings(), chunk)
            crystal, _, parts_fitted, _ = processors[chunk.crystal_id].process(chunk)
            for row in left.intersection(chunk.rows.tolist()):
                state = next(part.state for part in parts_fitted if row <= part.events.rows[-1])
                event = crystal.events_of(chunk)[np.flatnonzero(chunk.rows == row)]
                traces, locator = state.decomposer.inspected(event.waveforms)
                shift_ns, hits = fits[row]
                hits["segment"] = np.argsort(crystal.numbers)[hits["segment"]]
                left.remove(row)
                yield row, event_figure(locator, traces, row, shift_ns, hits, unit)
            if not left:
                return
    if left:
        raise FileError(path, f"it has no event {min(left)}; give the run that was located")


def _job_that_made(results: ResultsFile, basis: Path | None) -> Job:
    made = results.provenance
    used, options = made.get("inputs", {}).get("basis", {}), made.get("options", {})
    array = made.get("inputs", {}).get("array")
    basis = basis or (None if array and not used else Path(used.get("path", "")))
    if basis and (not basis.is_file() or basis_identity(basis)["id"] != used.get("id")):
        problem = f"the basis that made it is not at {basis}; give it with --basis"
        raise FileError(results.path, problem)
    chosen = Options(**{f.name: options[f.name] for f in fields(Options) if f.name in options})
    layout = InputLayout(*map(options.get, InputLayout._fields))
    calibration = made["inputs"].get("calibration")
    job = Job("locate", chosen, layout, basis, calibration and Path(calibration["path"]))
    return replace(job, crystal_id=options.get("crystal_id"), array=array and Path(array["path"]))


def write_paper_study(
    basis: Path, folder: Path, events: int, overwrite: bool, threads: int | None, progress: Progress
) -> list[Verdict]:
    options = {"study": "paper", "events": events}
    record = provenance("evaluate", options, {"basis": basis_identity(basis)})
    prepare_directory(folder, [*FIGURES, STUDY_NUMBERS], [basis], overwrite)
    made, simulator = read_provenance(basis), None
    if "crystal" in made.get("inputs", {}) and (crystal := crystal_of(basis)):
        simulator = Simulator(crystal, made["options"]["field_step_mm"], threads, progress)
    set_up = PaperSetUp(load_crystal_basis(basis), simulator)
    results = run_studies(set_up, events, threads, progress)
    verdicts = judge(results)
    save_json(
        {"claims": [v._asdict() for v in verdicts], **results}, folder / STUDY_NUMBERS, record
    )
    for name, draw in FIGURES.items():
        save_figure(draw(set_up, results), folder / name, record)
    return verdicts
