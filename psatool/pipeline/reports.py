"""`evaluate --study`: from a basis to a directory with the paper's plots."""

from pathlib import Path

from psatool.basis.store import basis_identity, load_crystal_basis
from psatool.core.threads import Progress
from psatool.evaluate.claims import Verdict, judge
from psatool.evaluate.studies import PaperSetUp, run_studies
from psatool.evaluate.study_plots import FIGURES
from psatool.io.files.pictures import prepare_directory, save_figure, save_json
from psatool.io.hdf5.reading import read_provenance
from psatool.io.hdf5.writing import provenance
from psatool.pipeline.learning import crystal_of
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
    set_up = PaperSetUp(load_crystal_basis(basis), simulator)
    results = run_studies(set_up, events, threads, progress)
    verdicts = judge(results)
    save_json(
        {"claims": [v._asdict() for v in verdicts], **results}, folder / STUDY_NUMBERS, record
    )
    for name, draw in FIGURES.items():
        save_figure(draw(set_up, results), folder / name, record)
    return verdicts
