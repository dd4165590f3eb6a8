"""Process many files into one folder: name the outputs, and redo those that are out of date."""

import hashlib
import os
import re
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from psatool.core.errors import BusyError, FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.threads import Progress, no_progress
from psatool.io.files.atomic import write_error
from psatool.io.files.claim import CLUSTER_RUN, claim
from psatool.io.files.existing import Existing, inspect_output
from psatool.io.hdf5.reading import require_readable
from psatool.pipeline.jobs import Job, Outcome, State


@dataclass(frozen=True)
class Task(ABC):
    """The work on one file or one crystal, which may be sent to a cluster's worker."""

    subject: Path | str  # the file, or words for the crystal
    folder: Path  # of its output

    @property
    def name(self) -> str:
        return str(self.subject)

    @abstractmethod
    def attempt(self, progress: Progress) -> Outcome:
        """Lock the output, and bring it up to date."""

    def perform(self, progress: Progress = no_progress) -> Outcome:
        """Attempt it, and turn any exception into an outcome, so that the other tasks go on."""
        try:
            return self.attempt(progress)
        except BusyError as busy:
            return Outcome(self.name, State.SKIPPED, reason=busy.problem, needs_attention=True)
        except Exception as error:
            if isinstance(error, FileError) and str(error.path) == self.name:
                return self.failure(error.problem)
            return self.failure(str(error) if isinstance(error, PsaError) else repr(error))

    def failure(self, reason: str) -> Outcome:
        return Outcome(self.name, State.FAILED, reason=reason, needs_attention=True)

    def busy_outcome(self, busy: BusyError, output: Path) -> Outcome:
        """The outcome if another process is writing the task's output."""
        # If this same command holds the lock, the scheduler has given up on the worker with it.
        if busy.run is not None and busy.run == CLUSTER_RUN.get():
            return self.failure("a worker froze while it held the output; stop it, and run again")
        return Outcome(self.name, State.SKIPPED, str(output), "another run is making it")


@dataclass(frozen=True)
class FileTask(Task):
    """One input file, with the job that is to be run on it."""

    subject: Path
    overwrite: bool
    dry_run: bool
    job: Job
    name_is_shared: bool  # another input of this command has the same `plain`
    clashes: bool  # `plain` is itself an input
    plain: Path  # the output, named as the input is; used unless another job has that name

    def attempt(self, progress: Progress) -> Outcome:
        require_readable(self.subject)
        if self.clashes:
            raise FileError(self.plain, "the output is also an input; choose another --out-dir")
        record = self.job.provenance_for(self.subject)
        source = " ".join(map(str, (*_purpose(record), record["inputs"]["events"]["path"])))
        taken: set[Path] = set()  # names that other jobs are writing now
        while True:
            output = _output_for(self, record, taken)
            try:
                with nullcontext() if self.dry_run else claim(output, source):
                    # Another job may have finished a file of this name before the lock was taken.
                    if _output_for(self, record, taken) == output:
                        return _bring_up_to_date(self, record, output, progress)
            except BusyError as busy:
                if busy.path != output.resolve():
                    raise
                if busy.source in (source, None):
                    return self.busy_outcome(busy, output)
                taken.add(output)
            except OSError as error:
                raise write_error(output, error) from error


def plan(
    job: Job, inputs: list[Path], folder: Path, overwrite: bool, dry_run: bool
) -> list[FileTask]:
    """Make one task for each distinct input. Two paths to the same file count once."""
    distinct = list({os.path.realpath(path): path for path in inputs}.values())
    stems = Counter(_stem(path).casefold() for path in distinct)
    taken = {_inode(path) for path in (*distinct, *job.other_inputs)} - {None}
    tasks = []
    for path in distinct:
        plain = folder / f"{_stem(path)}{job.sink.suffix}"
        is_shared = stems[_stem(path).casefold()] > 1
        clashes = _inode(plain) in taken
        tasks.append(FileTask(path, folder, overwrite, dry_run, job, is_shared, clashes, plain))
    return tasks


def _stem(path: Path) -> str:
    """A file's name with its part number, but no suffix of its format or compression."""
    name = Path(path.stem if path.suffix in (".gz", ".gzip", ".bz2") else path.name)
    if re.search(r"(?i)\D$|\.(l?h|hdf|nc)\d$", name.name):
        return name.stem
    return re.sub(r"\.(?:l?h5|hdf5|[A-Za-z]+)(?=[\d._-]+$)", "", name.name)


def _inode(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        stat = path.stat()
        return stat.st_dev, stat.st_ino
    return None


def _without_paths(record: dict[str, Any]) -> dict[str, Any]:
    """A provenance without the inputs' paths, since moving a file does not change a result."""

    def stripped(known: Any) -> Any:
        if isinstance(known, dict):
            return {key: value for key, value in known.items() if key not in ("path", "name")}
        return list(map(stripped, known)) if isinstance(known, list) else known

    return record | {"inputs": {k: stripped(v) for k, v in record.get("inputs", {}).items()}}


def _purpose(record: dict[str, Any]) -> tuple[Any, ...]:
    """What distinguishes the outputs of one input. Any other change replaces the old output."""
    options = record.get("options", {})
    dataset = (options.get("dataset") or "waveforms").strip("/")
    return record.get("command"), dataset, options.get("crystal_id"), options.get("format", "hdf5")


def _is_same_job(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two provenances have the same purpose and input, even if that has since moved."""
    before, now = old.get("inputs", {}).get("events", {}), new["inputs"]["events"]
    moved = before | {"path": now["path"]} == now and not os.path.exists(before.get("path", ""))
    return _purpose(old) == _purpose(new) and (before.get("path") == now["path"] or moved)


def _digest_names(plain: Path, record: dict[str, Any]) -> list[Path]:
    """The names to use if the plain one is taken. The second is for formats that share a suffix.

    Outputs are found again by these digests, so the keys must never change.
    """
    command, dataset, crystal, format = _purpose(record)
    key = f"{command} {dataset}" + ("" if crystal is None else f" {crystal}")
    key += record["inputs"]["events"]["path"]
    digests = (hashlib.sha256(os.fsencode(text)).hexdigest()[:8] for text in (key, key + format))
    return [plain.with_stem(f"{plain.stem}-{digest}") for digest in digests]


def _output_for(task: FileTask, record: dict[str, Any], taken: set[Path]) -> Path:
    """Choose a name that holds no other job's result, and is not among `taken`.

    A job keeps the name that it was once given, whatever other inputs later commands have.
    """
    digested = _digest_names(task.plain, record)
    for name in (*filter(os.path.exists, digested), task.plain, *digested):
        if name in taken:
            continue
        if old := inspect_output(name).record:
            if _is_same_job(old, record):
                return name
        elif name != task.plain or not task.name_is_shared:
            return name
    raise FileError(digested[-1], "it holds the result of another job; move it away")


def why_out_of_date(existing: Existing, record: dict[str, Any]) -> str:
    """Say why an output must be made again to have the provenance `record`, or return ""."""
    if not existing.exists:
        return "there is no output"
    if not existing.whole:
        return "the output is damaged"
    old, new = _without_paths(existing.record), _without_paths(record)
    changed = [
        role
        for role in {**old["inputs"], **new["inputs"]}
        if old["inputs"].get(role) != new["inputs"].get(role)
    ]
    changed += [
        label
        for key, label in (("options", "options"), ("psatool", "psatool's version"))
        if old.get(key) != new[key]
    ]
    return f"changed: {', '.join(changed)}" if changed else ""


def _bring_up_to_date(
    task: FileTask, record: dict[str, Any], output: Path, progress: Progress
) -> Outcome:
    """Run the job, unless `output` is already its result. The caller holds the lock."""
    existing = inspect_output(output)
    if existing.foreign and not task.overwrite:
        raise FileError(
            output,
            "it exists, and psatool cannot tell that it made it; pass --overwrite, or move it",
        )
    reason = "--overwrite" if task.overwrite else why_out_of_date(existing, record)
    if not reason:
        findings = list(map(Finding.from_json, existing.findings))
        outcome = Outcome(task.name, State.SKIPPED, str(output), "up to date", findings=findings)
        outcome.has_no_result = (existing.accounts or {}).get("events", {}).get("located") == 0
        return outcome
    if task.dry_run:
        return Outcome(task.name, State.PLANNED, str(output), reason)
    task.job.sink.check(
        output, [task.subject, *task.job.other_inputs], task.overwrite, replace=True
    )
    return replace(task.job.run(task.subject, output, progress), reason=reason)
