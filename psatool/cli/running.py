"""Run a job on one file, on many, or on every crystal of a run, and report on it."""

import json
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from psatool.cli.analysis import AnalysisCommand
from psatool.cli.common import BatchCommand
from psatool.cli.display import complain, describe_counts, one_line, progress_bars, show_findings
from psatool.core.arrays import reuse_freed_memory
from psatool.core.errors import FileError
from psatool.core.findings import counted
from psatool.io.files.atomic import check_destination, make_directory
from psatool.io.files.part_reader import INPUT_CHANGED
from psatool.io.files.parts import RunParts
from psatool.pipeline.batch import Task, plan
from psatool.pipeline.cluster import perform_on_cluster
from psatool.pipeline.cluster_run import ClusterScheduler
from psatool.pipeline.jobs import Job, Outcome, State
from psatool.pipeline.scheduler import Scheduler

if TYPE_CHECKING:
    from psatool.pipeline.learning import LearningJob


def run_job(command: AnalysisCommand, job: Job) -> None:
    """Run `job` on every input, and report. Exits with 1 on a failure, or as --strict asks."""
    reuse_freed_memory()
    if command.out_dir:
        job.provenance_for(None)  # a bad basis is one error, not one for every file
        if not command.dry_run:
            make_directory(command.out_dir)
        tasks = plan(job, command.events, command.out_dir, command.overwrite, command.dry_run)
        outcomes = _perform(command, tasks, None if command.dry_run else command.scheduler, "Files")
    else:
        outcomes = [_run_one(command, job)]
    totals = Counter(outcome.status for outcome in outcomes)
    if command.as_json:
        files = [outcome.as_json() for outcome in outcomes]
        print(json.dumps({**{state: totals[state] for state in State}, "files": files}, indent=2))
    elif command.dry_run:
        for outcome in outcomes:
            if not outcome.needs_attention:
                verb = "would write" if outcome.status == State.PLANNED else "would skip"
                print(one_line(f"{outcome.input}: {verb} {outcome.output} ({outcome.reason})"))
    if command.out_dir:
        _sum_up(command, outcomes, "file")
    has_failed = totals[State.FAILED] > 0
    for outcome in outcomes:
        kinds = dict.fromkeys(found.kind for found in outcome.findings if not found.mended)
        if outcome.has_no_result:
            complain(f"{outcome.input}: no event is good; the statuses are in {outcome.output}")
            has_failed = True
        if INPUT_CHANGED in kinds:
            complain(
                f"{outcome.input}: it changed while it was read; {outcome.output} lacks events"
            )
            has_failed = True
        if kinds and command.strict:
            complain(f"{outcome.input}: --strict: not corrected: {', '.join(kinds)}")
            has_failed = True
    if has_failed:
        raise typer.Exit(1)


def run_crystals(command: BatchCommand, job: "LearningJob") -> None:
    """Run `learn` or `calibrate` for every crystal of the run, and write an array file."""
    from psatool.pipeline.crystals import planned_crystals, write_array

    folder = Path(str(command.out_dir))
    with planned_crystals(job, folder) as (tasks, findings):
        show_findings(findings, command.events[0])
        if not tasks:
            raise FileError(command.events[0], "it holds no whole event; give another run")
        if job.plots:
            make_directory(job.plots)
        outcomes = _perform(command, tasks, command.scheduler, "Crystals")
    command.say(f"Wrote {write_array(job, tasks, outcomes)}")
    _sum_up(command, outcomes, "crystal")
    if any(outcome.status == State.FAILED for outcome in outcomes):
        raise typer.Exit(1)


def _sum_up(command: BatchCommand, outcomes: list[Outcome], noun: str) -> None:
    for outcome in outcomes:
        if outcome.needs_attention:
            complain(f"{outcome.input}: {outcome.status}: {outcome.reason}")
    totals = Counter(outcome.status for outcome in outcomes)
    summary = ", ".join(f"{count} {state}" for state, count in totals.items())
    command.say(f"{counted(len(outcomes), noun)}: {summary}")


def _announce(command: BatchCommand, outcome: Outcome) -> Outcome:
    for note in outcome.notes:
        command.say(f"{outcome.input}: {note}")
    if outcome.status == State.DONE:  # a skipped file's findings were shown when it was made
        show_findings(outcome.findings, outcome.input)
        events = "" if outcome.events is None else f": {describe_counts(outcome.events)}"
        command.say(f"Wrote {outcome.output}{events}")
    return outcome


def _run_one(command: AnalysisCommand, job: Job) -> Outcome:
    assert command.output
    first, *later = command.events
    inputs = [*command.events, *job.other_inputs]
    job.sink.check(command.output, inputs, command.overwrite)
    if job.sidecar:
        check_destination(job.sidecar, inputs, command.overwrite)
    if command.dry_run:
        job.provenance_for(RunParts.of(command.events))
        return Outcome(str(first), State.PLANNED, str(command.output), "asked for")
    with progress_bars(command.quiet) as progress:
        where = partial(ClusterScheduler, command.scheduler) if command.scheduler else Scheduler
        outcome = job.run(first, command.output, progress, later, where)
    return _announce(command, outcome)


def _perform(
    command: BatchCommand, tasks: Sequence[Task], scheduler: str | None, title: str
) -> list[Outcome]:
    outcomes = {}
    with progress_bars(command.quiet) as progress:
        here = (task.perform(progress) for task in tasks)
        for outcome in perform_on_cluster(tasks, scheduler) if scheduler else here:
            outcomes[outcome.input] = _announce(command, outcome)
            progress(title, len(outcomes), len(tasks))
    return [outcomes[task.name] for task in tasks]
