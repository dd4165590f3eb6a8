"""Many files: what each output is called, which are out of date, and what became of each."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from psatool.core.errors import BusyError, FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.threads import Progress, no_progress
from psatool.io.atomic import write_error
from psatool.io.claim import CLUSTER_RUN, claim
from psatool.io.existing import Existing, inspect_output
from psatool.pipeline.jobs import Job

AnyJob = TypeVar("AnyJob", bound=Any)


class State(StrEnum):
    DONE = "done"
    SKIPPED = "skipped"
    FAILED = "failed"
    PLANNED = "planned"  # in a dry run


@dataclass
class Outcome:
    input: str
    status: State
    output: str | None = None
    reason: str = ""
    events: dict[str, int] | None = None
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    needs_attention: bool = False

    def as_json(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("input", "status", "output", "reason")}
        notes = self.notes + [
            f"warning: {each}" for each in self.findings if self.status == State.DONE
        ]
        findings = [each.as_json() for each in self.findings]
        return plain | {"events": self.events or {}, "notes": notes, "findings": findings}


class Task(NamedTuple):
    job: Job
    events: Path
    plain: Path  # the output, if no other input has a right to this name
    name_is_shared: bool  # with another input of this run
    clashes: bool  # `plain` is itself an input
    overwrite: bool
    dry_run: bool

    @property
    def name(self) -> str:
        return str(self.events)

    def perform(self, progress: Progress = no_progress) -> Outcome:
        return guarded(self.name, lambda: _attempt(self, progress))

    def portable(self) -> "Task":
        job = with_absolute_paths(self.job)
        return self._replace(job=job, events=self.events.absolute(), plain=self.plain.absolute())

    @property
    def folder(self) -> Path:
        return self.plain.parent


def plan(job: Job, inputs: list[Path], folder: Path, overwrite: bool, dry_run: bool) -> list[Task]:
    """One task for each distinct input."""
    distinct = list({os.path.realpath(path): path for path in inputs}.values())
    stems = Counter(_stem(path).casefold() for path in distinct)
    taken = {_inode(path) for path in (*distinct, *job.other_inputs)} - {None}
    outputs = (folder / f"{_stem(path)}{job.sink.suffix}" for path in distinct)
    return [
        Task(
            job,
            path,
            plain,
            stems[_stem(path).casefold()] > 1,
            _inode(plain) in taken,
            overwrite,
            dry_run,
        )
        for path, plain in zip(distinct, outputs, strict=True)
    ]


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix in (".gz", ".gzip", ".bz2") else path.stem


def _inode(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        stat = path.stat()
        return stat.st_dev, stat.st_ino
    return None


def _without_paths(record: dict[str, Any]) -> dict[str, Any]:
    def plain(known: Any) -> Any:
        if isinstance(known, dict):
            return {key: value for key, value in known.items() if key not in ("path", "name")}
        return list(map(plain, known)) if isinstance(known, list) else known

    return record | {"inputs": {k: plain(v) for k, v in record.get("inputs", {}).items()}}


def _purpose(record: dict[str, Any]) -> str:
    """One input has an output for each command, and for each detector that it holds."""
    dataset = record.get("options", {}).get("dataset") or "waveforms"
    purpose = f"{record.get('command')} {dataset.strip('/')}"
    crystal = record.get("options", {}).get("crystal_id")
    return f"{purpose} {crystal}" if crystal else purpose


def _is_ours(existing: Existing, record: dict[str, Any]) -> bool:
    """Whether an output was made by this command from this input, or from it before it moved."""
    theirs, ours = existing.record.get("inputs", {}).get("events", {}), record["inputs"]["events"]
    moved = theirs | {"path": ours["path"]} == ours and not os.path.exists(theirs.get("path", ""))
    return _purpose(existing.record) == _purpose(record) and (
        theirs.get("path") == ours["path"] or moved
    )


def _distinct_name(task: Task, record: dict[str, Any]) -> Path:
    key = os.fsencode(_purpose(record) + record["inputs"]["events"]["path"])
    return task.plain.with_stem(f"{task.plain.stem}-{hashlib.sha256(key).hexdigest()[:8]}")


def _output_for(task: Task, record: dict[str, Any]) -> Path:
    """An input keeps the name that it was once given, whatever else is in later runs."""
    distinct = _distinct_name(task, record)
    if os.path.exists(distinct):
        return distinct
    existing = inspect_output(task.plain)
    if existing.record:
        return task.plain if _is_ours(existing, record) else distinct
    return distinct if task.name_is_shared else task.plain


def why_out_of_date(existing: Existing, record: dict[str, Any]) -> str:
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
    task: Task, record: dict[str, Any], output: Path, progress: Progress
) -> Outcome:
    existing = inspect_output(output)
    if existing.foreign and not task.overwrite:
        raise FileError(
            output, "it exists, and is no output of psatool's; pass --overwrite, or move it"
        )
    reason = "--overwrite" if task.overwrite else why_out_of_date(existing, record)
    if not reason:
        findings = list(map(Finding.from_json, existing.findings))
        return Outcome(task.name, State.SKIPPED, str(output), "up to date", findings=findings)
    if task.dry_run:
        return Outcome(str(task.events), State.PLANNED, str(output), reason)
    task.job.sink.check(output, [task.events, *task.job.other_inputs], task.overwrite, replace=True)
    report = task.job.run(task.events, output, progress)
    return Outcome(str(task.events), State.DONE, str(output), reason, *report)


def _attempt(task: Task, progress: Progress) -> Outcome:
    if task.clashes:
        raise FileError(task.plain, "the output is also an input; choose another --out-dir")
    record = task.job.provenance_for(task.events)
    source = f"{_purpose(record)} {record['inputs']['events']['path']}"
    output = _output_for(task, record)
    while True:
        try:
            with nullcontext() if task.dry_run else claim(output, source):
                # Another run may have taken the plain name since we looked.
                if output != task.plain or _output_for(task, record) == output:
                    return _bring_up_to_date(task, record, output, progress)
        except BusyError as busy:
            if busy.path != output.resolve():
                raise
            if busy.source in (source, None) or output != task.plain:
                return left_to(busy, task.name, output)
        except OSError as error:
            raise write_error(output, error) from error
        output = _distinct_name(task, record)


def left_to(busy: BusyError, name: str, output: Path) -> Outcome:
    """The outcome of an output that is being written."""
    if busy.run is not None and busy.run == CLUSTER_RUN.get():  # the scheduler gave up on that one
        return failure(name, "a worker froze while it held the output; stop it, and run again")
    return Outcome(name, State.SKIPPED, str(output), "another run is making it")


def guarded(name: str, work: Callable[[], Outcome]) -> Outcome:
    """Never raises: one task's trouble must not stop the others."""
    try:
        return work()
    except BusyError as busy:
        return Outcome(name, State.SKIPPED, reason=busy.problem, needs_attention=True)
    except Exception as error:
        if isinstance(error, FileError) and str(error.path) == name:
            return failure(name, error.problem)
        return failure(name, str(error) if isinstance(error, PsaError) else repr(error))


def failure(name: str, reason: str) -> Outcome:
    return Outcome(name, State.FAILED, reason=reason, needs_attention=True)


def with_absolute_paths(job: AnyJob) -> AnyJob:
    """For a worker, which has another working directory and runs a task on each of its threads."""
    paths = {name: value.absolute() for name, value in vars(job).items() if isinstance(value, Path)}
    return replace(job, threads=job.threads or 1, **paths)
