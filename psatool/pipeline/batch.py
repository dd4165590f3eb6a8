"""Many files: what each output is called, which are out of date, and what became of each."""

import hashlib
import os
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.errors import BusyError, FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.threads import Progress, no_progress
from psatool.io.atomic import write_error
from psatool.io.claim import claim
from psatool.io.existing import Existing, inspect_output
from psatool.pipeline.jobs import Job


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
    events: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    needs_attention: bool = False

    def as_json(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("input", "status", "output", "reason")}
        notes = self.notes + [f"warning: {each.message}" for each in self.findings]
        findings = [each.as_json() for each in self.findings]
        return plain | {"events": self.events, "notes": notes, "findings": findings}


class Task(NamedTuple):
    job: Job
    events: Path
    plain: Path  # the output, if no other input has a right to this name
    name_is_shared: bool  # with another input of this run
    clashes: bool  # `plain` is itself an input
    overwrite: bool
    dry_run: bool


def plan(job: Job, inputs: list[Path], folder: Path, overwrite: bool, dry_run: bool) -> list[Task]:
    """One task for each distinct input."""
    distinct = list({os.path.realpath(path): path for path in inputs}.values())
    stems = Counter(path.stem.casefold() for path in distinct)
    taken = {_inode(path) for path in (*distinct, *job.other_inputs)} - {None}
    outputs = (folder / f"{path.stem}{job.sink.suffix}" for path in distinct)
    return [
        Task(
            job,
            path,
            plain,
            stems[path.stem.casefold()] > 1,
            _inode(plain) in taken,
            overwrite,
            dry_run,
        )
        for path, plain in zip(distinct, outputs, strict=True)
    ]


def _inode(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        stat = path.stat()
        return stat.st_dev, stat.st_ino
    return None


def _without_paths(record: dict[str, Any]) -> dict[str, Any]:
    inputs = {
        role: {k: v for k, v in known.items() if k != "path"} if isinstance(known, dict) else known
        for role, known in record.get("inputs", {}).items()
    }
    return record | {"inputs": inputs}


def _purpose(record: dict[str, Any]) -> str:
    """One input has an output for each command, and for each detector that it holds."""
    dataset = record.get("options", {}).get("dataset") or "waveforms"
    return f"{record.get('command')} {dataset.strip('/')}"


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


def _why_out_of_date(existing: Existing, record: dict[str, Any]) -> str:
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
    reason = "--overwrite" if task.overwrite else _why_out_of_date(existing, record)
    if not reason:
        return Outcome(str(task.events), State.SKIPPED, str(output), "up to date")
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
                return Outcome(
                    str(task.events), State.SKIPPED, str(output), "another run is making it"
                )
        except OSError as error:
            raise write_error(output, error) from error
        output = _distinct_name(task, record)


def perform(task: Task, progress: Progress = no_progress) -> Outcome:
    """Never raises: one file's trouble must not stop the others."""
    try:
        return _attempt(task, progress)
    except BusyError as busy:
        return Outcome(str(task.events), State.SKIPPED, reason=busy.problem, needs_attention=True)
    except Exception as error:
        if isinstance(error, FileError) and error.path == task.events:
            return failure(task, error.problem)
        return failure(task, str(error) if isinstance(error, PsaError) else repr(error))


def failure(task: Task, reason: str) -> Outcome:
    return Outcome(str(task.events), State.FAILED, reason=reason, needs_attention=True)
