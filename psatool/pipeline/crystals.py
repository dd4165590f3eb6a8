"""Run `learn` or `calibrate` for every crystal of a run, and list the results in an array file."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from psatool.core.errors import BusyError, FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.threads import Progress
from psatool.detector.crystal_ids import Family
from psatool.io.files.array_file import ArrayFile, Entry, read_array_file
from psatool.io.files.atomic import check_destination
from psatool.io.files.claim import claim
from psatool.io.files.existing import Existing
from psatool.io.files.parts import RunParts
from psatool.io.files.pictures import is_psatool_figure, prepare_directory
from psatool.io.files.text import read_text
from psatool.io.hdf5.reading import read_provenance
from psatool.pipeline.batch import Task, why_out_of_date
from psatool.pipeline.configuration import family_of, shape_findings
from psatool.pipeline.jobs import Outcome, State
from psatool.pipeline.learning import PLOTS, LearningJob
from psatool.pipeline.learning_input import rows_needed
from psatool.pipeline.runs import open_events, rereadable
from psatool.pipeline.split_run import StoredCrystal, split_run, store_in

ARRAY_NAME, _HEADING = "array.toml", "Written by psatool. Paths are relative to this file."
_PRODUCTS = {"learn": "basis", "calibrate": "calibration"}
_LOCK_WAIT_S = 60  # for the array file, which another command holds for only milliseconds


@dataclass(frozen=True)
class CrystalTask(Task):
    """One crystal's `learn` or `calibrate`."""

    job: LearningJob

    @property
    def output(self) -> Path:
        return self.folder / f"{_PRODUCTS[self.job.command]}-{self.job.crystal_id}.h5"

    def attempt(self, progress: Progress) -> Outcome:
        try:
            with claim(self.output):
                return self._update(lambda stage, *steps: progress(f"{self.name}: {stage}", *steps))
        except BusyError as busy:
            if busy.path != self.output.resolve():
                raise
            return self.busy_outcome(busy, self.output)

    def _update(self, progress: Progress) -> Outcome:
        """Fit the crystal, unless its output is up to date. The caller holds the lock."""
        job = self.job.resolved()
        output = self.output
        made: dict[str, Any] = {}
        with suppress(PsaError):
            made = read_provenance(output)
        existing = Existing(output.exists(), made, bool(made), False)
        reason = why_out_of_date(existing, job.provenance_record(job.read_array()))
        if not (reason or job.overwrite):
            return Outcome(self.name, State.SKIPPED, str(output), "up to date")
        # The array file in the folder names the last calibration, which calibrate does not read.
        is_in_place = job.command == "calibrate" and _updates_in_place(job, self.folder)
        may_replace = job.overwrite or made.get("command") == job.command
        check_destination(output, job.events if is_in_place else job.inputs, may_replace)
        if job.plots:
            figures = filter(Path.exists, (job.plots / name for name in PLOTS))
            may_replace = job.overwrite or all(map(is_psatool_figure, figures))
            prepare_directory(job.plots, PLOTS, job.inputs, may_replace)
        if job.command == "learn":
            findings = job.learn(output, progress).findings
        else:
            findings = job.calibrate(output, progress)[-1]
        # Findings with facts concern the whole file, and were reported when the tasks were planned.
        findings = [finding for finding in findings if not finding.facts]
        return Outcome(self.name, State.DONE, str(output), reason, findings=findings)


def _updates_in_place(job: LearningJob, folder: Path) -> bool:
    """Whether the job's --array is the array file that psatool wrote into its --out-dir."""
    path = folder / ARRAY_NAME
    return job.array is not None and job.array.resolve() == path.resolve() and _is_psatools(path)


def _is_psatools(array_file: Path) -> bool:
    return array_file.is_file() and read_text(array_file).startswith(f"# {_HEADING}")


def _earlier_array(job: LearningJob, folder: Path) -> ArrayFile:
    """Read what earlier commands listed in the folder's array file; refuse anyone else's file."""
    path = folder / ARRAY_NAME
    if folder.is_dir():
        others = [] if _updates_in_place(job, folder) else job.read_array().files
        check_destination(path, [*job.events, *others], job.overwrite or _is_psatools(path))
    try:
        if _is_psatools(path):
            return read_array_file(path, check_files=False)
    except PsaError:
        if not job.overwrite:
            raise
    return ArrayFile(Entry())


@contextmanager
def planned_crystals(
    job: LearningJob, folder: Path
) -> Iterator[tuple[list[CrystalTask], list[Finding]]]:
    """Read the run once. Yields a task for each crystal in it, which can be performed within
    the block, and what is wrong with the files."""
    _earlier_array(job, folder)  # fail now, and not after hours of work
    parts = rereadable(job.events)
    with store_in(folder) as store:
        yield _plan(job, parts, folder, store)


def _plan(
    job: LearningJob, parts: RunParts, folder: Path, store: Path
) -> tuple[list[CrystalTask], list[Finding]]:
    array, limit = job.read_array(), job.layout.max_events
    layout = job.layout._replace(max_events=None)  # it is for each crystal
    crystals: Mapping[int, StoredCrystal | None]
    with open_events(parts, layout, array, job.crystal_id) as source:
        if source.has_crystals:
            most = limit or rows_needed(job.command, source.recording)
            crystals = split_run(source, store, most, not limit)
        elif source.crystal_id is None:
            problem = "it has no column crystal_id; give --crystal-id, or use -o"
            raise FileError(source.path, problem)
        else:
            crystals = {source.crystal_id: None}
    users: dict[Any, list[int]] = {}
    for crystal in crystals if job.crystal not in list(Family) else ():
        users.setdefault(job.crystal or array.entry(crystal).basis, []).append(crystal)
    users.pop(None, None)
    tasks = []
    for crystal, stored in sorted(crystals.items()):
        plots = job.plots and job.plots / f"crystal-{crystal}"
        part = replace(job, parts=parts, stored=stored, crystal_id=crystal, plots=plots)
        tasks.append(CrystalTask(f"crystal {crystal}", folder, part))
    return tasks, [*source.findings, *shape_findings(users, family_of(source, array))]


def _merged_array(job: LearningJob, tasks: list[CrystalTask], outcomes: list[Outcome]) -> ArrayFile:
    """Combine the job's array file, the folder's earlier results, and the tasks' new ones."""
    given, folder = job.read_array(), tasks[0].folder
    earlier = _earlier_array(job, folder)
    merged = ArrayFile(given.default._replace(calibration=None))
    merged.frames = given.frames or earlier.frames
    merged.emitter = earlier.emitter.replaced(given.emitter)
    merged.crystals = {crystal: given.entry(crystal) for crystal in given.crystals}
    for crystal in earlier.crystals:
        entry = earlier.entry(crystal)
        # A result that has been deleted is dropped, or `locate` would refuse the whole array.
        if entry.basis and not entry.basis.exists():
            entry = entry._replace(basis=given.entry(crystal).basis, calibration=None)
        if entry.calibration and not entry.calibration.exists():
            entry = entry._replace(calibration=None)
        has_result = any(
            path and path.parent == folder for path in (entry.basis, entry.calibration)
        )
        if has_result or crystal not in given.crystals:
            merged.crystals[crystal] = entry
    for task, outcome in zip(tasks, outcomes, strict=True):
        assert task.job.crystal_id is not None
        crystal = task.job.crystal_id
        old = merged.crystals.setdefault(crystal, given.entry(crystal))
        if not (outcome.output and task.output.exists()):
            continue
        if job.command == "learn":
            # A calibration holds only for the basis that it was fitted against.
            unchanged = outcome.status == State.SKIPPED and old.basis == task.output
            calibration = old.calibration if unchanged else None
            new = given.entry(crystal)._replace(basis=task.output, calibration=calibration)
        else:
            new = given.entry(crystal)._replace(calibration=task.output)
            learnt = folder / f"basis-{crystal}.h5"
            if old.basis == learnt and new.basis and new.basis.resolve() != learnt.resolve():
                outcome.needs_attention = True
                outcome.reason = (
                    f"{ARRAY_NAME} now names {new.basis}, which it was calibrated against, and not "
                    f"{learnt}; to use that, repeat learn, and calibrate with --array "
                    f"{folder / ARRAY_NAME}"
                )
        merged.crystals[crystal] = new
    return merged


def write_array(job: LearningJob, tasks: list[CrystalTask], outcomes: list[Outcome]) -> Path:
    """Add the tasks' results to the array file in their folder, and return its path.

    A crystal that failed, or that has no task, keeps what it had. The file is read and written
    under its lock, so that commands that share the folder do not undo each other's work.
    """
    path, deadline = tasks[0].folder / ARRAY_NAME, time.monotonic() + _LOCK_WAIT_S
    while True:
        try:
            with claim(path):
                _merged_array(job, tasks, outcomes).save(path, _HEADING)
            return path
        except BusyError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
