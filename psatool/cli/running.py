"""Run a job on one file, on many, or on every crystal of a run, and report on it."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from psatool.cli.common import Destination
from psatool.cli.display import describe_counts, progress_bars, say, show_findings
from psatool.cli.process import complain, one_line
from psatool.core.arrays import reuse_freed_memory
from psatool.core.errors import FileError
from psatool.core.findings import counted
from psatool.io.files.atomic import check_destination, make_directory
from psatool.pipeline.batch import Outcome, State, plan
from psatool.pipeline.cluster import Portable, perform_on_cluster
from psatool.pipeline.jobs import Job

if TYPE_CHECKING:
    from psatool.pipeline.learning import LearningJob


def run_job(job: Job, inputs: list[Path], to: Destination, quiet: bool) -> None:
    """Run `job` on every input, and report. Exits with 1 on a failure, or as --strict asks."""
    reuse_freed_memory()
    if to.out_dir:
        outcomes = _run_many(job, inputs, to.out_dir, to, quiet)
    else:
        assert to.output
        outcomes = [_run_one(job, inputs, to.output, to, quiet)]
    totals = Counter(outcome.status for outcome in outcomes)
    if to.as_json:
        files = [outcome.as_json() for outcome in outcomes]
        print(json.dumps({**{state: totals[state] for state in State}, "files": files}, indent=2))
    elif to.dry_run:
        for outcome in outcomes:
            if not outcome.needs_attention:
                verb = "would write" if outcome.status == State.PLANNED else "would skip"
                print(one_line(f"{outcome.input}: {verb} {outcome.output} ({outcome.reason})"))
    if to.out_dir:
        _sum_up(outcomes, "file", quiet)
    has_failed = totals[State.FAILED] > 0
    for outcome in outcomes:
        kinds = dict.fromkeys(found.kind for found in outcome.findings if not found.mended)
        if outcome.has_no_result:
            complain(f"{outcome.input}: no event is good; the statuses are in {outcome.output}")
            has_failed = True
        if kinds and to.strict:
            complain(f"{outcome.input}: --strict: not corrected: {', '.join(kinds)}")
            has_failed = True
    if has_failed:
        raise typer.Exit(1)


def run_crystals(
    job: "LearningJob", events: list[Path], to: Destination, plots: Path | None, quiet: bool
) -> None:
    """Run `learn` or `calibrate` for every crystal in `events`, and write an array file."""
    from psatool.pipeline.crystals import plan_crystals, write_array

    folder = Path(str(to.out_dir))
    tasks, findings = plan_crystals(job, events, folder, plots, to.overwrite)
    show_findings(findings, events[0])
    if not tasks:
        raise FileError(events[0], "it holds no whole event; give another run")
    for directory in filter(None, (folder, plots)):
        make_directory(directory)
    outcomes = _perform(tasks, to.scheduler, "Crystals", quiet)
    say(f"Wrote {write_array(job, tasks, outcomes)}", quiet)
    _sum_up(outcomes, "crystal", quiet)
    if any(outcome.status == State.FAILED for outcome in outcomes):
        raise typer.Exit(1)


def _sum_up(outcomes: list[Outcome], noun: str, quiet: bool) -> None:
    for outcome in outcomes:
        if outcome.needs_attention:
            complain(f"{outcome.input}: {outcome.status}: {outcome.reason}")
    totals = Counter(outcome.status for outcome in outcomes)
    summary = ", ".join(f"{count} {state}" for state, count in totals.items())
    say(f"{counted(len(outcomes), noun)}: {summary}", quiet)


def _announce(outcome: Outcome, quiet: bool) -> Outcome:
    for note in outcome.notes:
        say(f"{outcome.input}: {note}", quiet)
    if outcome.status == State.DONE:  # a skipped file's findings were shown when it was made
        show_findings(outcome.findings, outcome.input)
        events = "" if outcome.events is None else f": {describe_counts(outcome.events)}"
        say(f"Wrote {outcome.output}{events}", quiet)
    return outcome


def _run_one(job: Job, parts: list[Path], output: Path, to: Destination, quiet: bool) -> Outcome:
    events, inputs = parts[0], [*parts, *job.other_inputs]
    job.sink.check(output, inputs, to.overwrite)
    if job.sidecar:
        check_destination(job.sidecar, inputs, to.overwrite)
    if to.dry_run:
        job.provenance_for(*parts)
        return Outcome(str(events), State.PLANNED, str(output), "asked for")
    with progress_bars(quiet) as progress:
        report = job.run(events, output, progress, parts[1:])
    return _announce(Outcome(str(events), State.DONE, str(output), "asked for", *report), quiet)


def _run_many(
    job: Job, inputs: list[Path], folder: Path, to: Destination, quiet: bool
) -> list[Outcome]:
    job.shared_provenance()  # a bad basis is one error, not one for every file
    if not to.dry_run:
        make_directory(folder)
    tasks = plan(job, inputs, folder, to.overwrite, to.dry_run)
    return _perform(tasks, None if to.dry_run else to.scheduler, "Files", quiet)


def _perform(
    tasks: Sequence[Portable], scheduler: str | None, title: str, quiet: bool
) -> list[Outcome]:
    outcomes = {}
    with progress_bars(quiet) as progress:
        here = (task.perform(progress) for task in tasks)
        for outcome in perform_on_cluster(tasks, scheduler) if scheduler else here:
            outcomes[outcome.input] = _announce(outcome, quiet)
            progress(title, len(outcomes), len(tasks))
    return [outcomes[task.name] for task in tasks]
