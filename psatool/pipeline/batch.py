"""Process many files into one folder, and redo the outputs that are out of date."""

import json
import os
from abc import ABC, abstractmethod
from collections import defaultdict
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
from psatool.io.files.parts import RunParts
from psatool.io.hdf5.reading import require_readable
from psatool.pipeline.jobs import Job, Outcome, State
from psatool.pipeline.output_names import CLASH_REMEDY, Origin, OutputNames, output_stems

_NOT_COMPARED = "path", "name", "start_crc32"  # of an input, to see whether its output is current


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
    names: OutputNames
    refusal: str  # why it cannot be done together with the command's other inputs

    def attempt(self, progress: Progress) -> Outcome:
        require_readable(self.subject)
        if self.refusal:
            raise PsaError(self.refusal)
        record = self.job.provenance_for(RunParts.of(self.subject))
        own, writers = Origin.of(record), dict[Path, Origin]()  # of the names that are locked
        while True:
            output = self.names.choose(own, writers)
            try:
                with nullcontext() if self.dry_run else claim(output, json.dumps(own)):
                    # Another job may have finished a file of this name before the lock was taken.
                    if self.names.choose(own, writers) == output:
                        return _bring_up_to_date(self, record, output, progress)
            except BusyError as busy:
                if busy.path != output.resolve():
                    raise
                writers[output] = own
                with suppress(TypeError, ValueError):  # the lock is not that of a batch's task
                    writers[output] = Origin(*json.loads(busy.source or ""))
                if own.replaces(writers[output]):
                    return self.busy_outcome(busy, output)
            except OSError as error:
                raise write_error(output, error) from error


def plan(
    job: Job, inputs: list[Path], folder: Path, overwrite: bool, dry_run: bool
) -> list[FileTask]:
    """Make one task for each distinct input. Two paths to the same file count once."""
    distinct = list({os.path.realpath(path): path for path in inputs}.values())
    read = {_inode(path) for path in (*distinct, *job.other_inputs)} - {None}
    stems, users = output_stems(distinct, folder), defaultdict[str, list[Path]](list)
    for path in filter(os.path.exists, distinct):
        users[stems[path][0].casefold()].append(path)
    tasks = []
    for path in distinct:
        names = OutputNames([folder / f"{stem}{job.sink.suffix}" for stem in stems[path]])
        output, refusal = names.usual[0], ""
        if others := [other for other in users[stems[path][0].casefold()] if other != path]:
            refusal = f"it and {others[0]} would both be written to {output}; {CLASH_REMEDY}"
        elif _inode(output) in read:
            refusal = f"{output}: the output is also an input; choose another --out-dir"
        tasks.append(FileTask(path, folder, overwrite, dry_run, job, names, refusal))
    return tasks


def _inode(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        stat = path.stat()
        return stat.st_dev, stat.st_ino
    return None


def _without_paths(record: dict[str, Any]) -> dict[str, Any]:
    """A provenance without the inputs' paths, since moving a file does not change a result."""

    def stripped(known: Any) -> Any:
        if isinstance(known, dict):
            return {key: value for key, value in known.items() if key not in _NOT_COMPARED}
        return list(map(stripped, known)) if isinstance(known, list) else known

    return record | {"inputs": {k: stripped(v) for k, v in record.get("inputs", {}).items()}}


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
