"""`learn` or `calibrate` for every crystal of a run, and the array file of the results."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.errors import BusyError, FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.numbering import Family
from psatool.core.threads import Progress, no_progress
from psatool.io.array_file import ArrayFile, Entry
from psatool.io.atomic import check_destination
from psatool.io.claim import claim
from psatool.io.existing import Existing
from psatool.io.hdf5 import read_provenance
from psatool.io.text import read_text
from psatool.pipeline.batch import (
    Outcome,
    State,
    guarded,
    left_to,
    why_out_of_date,
    with_absolute_paths,
)
from psatool.pipeline.learning import LearningJob
from psatool.pipeline.runs import family_of, open_run, shape_findings

ARRAY_NAME, _HEADING = "array.toml", "Written by psatool. Paths are relative to this file."
_PRODUCTS = {"learn": "basis", "calibrate": "calibration"}


class CrystalTask(NamedTuple):
    job: LearningJob
    events: list[Path]
    folder: Path
    plots: Path | None
    overwrite: bool

    @property
    def name(self) -> str:
        return f"crystal {self.job.crystal_id}"

    @property
    def output(self) -> Path:
        return self.folder / f"{_PRODUCTS[self.job.command]}-{self.job.crystal_id}.h5"

    def portable(self) -> "CrystalTask":
        job, drawing = with_absolute_paths(self.job), self.job.crystal
        if drawing and Path(drawing).exists():
            job = replace(job, crystal=str(Path(drawing).absolute()))
        events, plots = [each.absolute() for each in self.events], self.plots
        return CrystalTask(
            job, events, self.folder.absolute(), plots and plots.absolute(), self.overwrite
        )

    def perform(self, progress: Progress = no_progress) -> Outcome:
        return guarded(self.name, lambda: self._claimed(progress))

    def _claimed(self, progress: Progress) -> Outcome:
        try:
            with claim(self.output):
                return self._update(lambda stage, *steps: progress(f"{self.name}: {stage}", *steps))
        except BusyError as busy:
            if busy.path != self.output.resolve():
                raise
            return left_to(busy, self.name, self.output)

    def _update(self, progress: Progress) -> Outcome:
        job, output = self.job.resolved(self.events), self.output
        made: dict[str, Any] = {}
        with suppress(PsaError):
            made = read_provenance(output)
        existing = Existing(output.exists(), made, bool(made), False)
        reason = why_out_of_date(existing, job.provenance_for(self.events))
        if not (reason or self.overwrite):
            return Outcome(self.name, State.SKIPPED, str(output), "up to date")
        plots = self.plots and self.plots / f"crystal-{job.crystal_id}"
        ours = made.get("command") == job.command or not output.exists()
        job.check(self.events, [output], plots, self.overwrite or ours)
        if job.command == "learn":
            findings = job.learn(self.events, output, None, plots, progress).findings
        else:
            findings = job.calibrate(self.events, output, progress)[1]
        own = [each for each in findings if not each.facts]  # the file's have been said once
        return Outcome(self.name, State.DONE, str(output), reason, findings=own)


def plan_crystals(
    job: LearningJob, events: list[Path], folder: Path, plots: Path | None, overwrite: bool
) -> tuple[list[CrystalTask], list[Finding]]:
    """A task for each crystal, and what is wrong with the files."""
    array, findings, target = job.read_array(), list[Finding](), folder / ARRAY_NAME
    if folder.is_dir():
        ours = target.is_file() and read_text(target).startswith(f"# {_HEADING}")
        check_destination(target, [*events, *array.files], overwrite or ours)
    files: dict[int, list[Path]] = {}
    for path in events:
        source, only = open_run(path, job.layout, array, job.crystal_id)
        with source:
            crystals = source.census().counts if source.has_crystals else Counter([only])
        findings += source.findings
        for crystal in crystals:
            if crystal is None:
                raise FileError(path, "it has no column crystal_id; give --crystal-id, or use -o")
            files.setdefault(crystal, []).append(path)
    users: dict[Any, list[int]] = {}
    for crystal in files if job.crystal not in list(Family) else ():
        users.setdefault(job.crystal or array.entry(crystal).basis, []).append(crystal)
    users.pop(None, None)
    tasks = [
        CrystalTask(replace(job, crystal_id=crystal), files[crystal], folder, plots, overwrite)
        for crystal in sorted(files)
    ]
    return tasks, [*findings, *shape_findings(users, family_of(source, array))]


def write_array(job: LearningJob, tasks: list[CrystalTask], outcomes: list[Outcome]) -> Path:
    """A crystal that failed keeps what it had."""
    old, path = job.read_array(), tasks[0].folder / ARRAY_NAME
    new = ArrayFile(Entry())
    new.frames, new.crystals = old.frames, {id: old.entry(id) for id in old.crystals}
    new.default = old.default._replace(calibration=None)
    for task, outcome in zip(tasks, outcomes, strict=True):
        crystal = task.job.crystal_id
        assert crystal is not None
        entry = old.entry(crystal)
        if outcome.status != State.FAILED and task.output.exists():
            entry = entry._replace(**{"calibration": None, _PRODUCTS[job.command]: task.output})
        new.crystals[crystal] = entry
    new.save(path, _HEADING)
    return path
