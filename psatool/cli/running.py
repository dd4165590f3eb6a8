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
from psatool.core.errors import FileError
from psatool.core.findings import counted
from psatool.io.atomic import make_directory
from psatool.io.hdf5 import require_readable
from psatool.pipeline.batch import Outcome, State, plan
from psatool.pipeline.cluster import Portable, perform_on_cluster
from psatool.pipeline.jobs import Job

if TYPE_CHECKING:
    from psatool.pipeline.learning import LearningJob


def run_job(job: Job, inputs: list[Path], to: Destination, quiet: bool) -> None:
    if to.output:
        outcomes = [_run_one(job, inputs[0], to.output, to, quiet)]
    else:
        outcomes = _run_many(job, inputs, Path(str(to.out_dir)), to, quiet)
    totals = Counter(outcome.status for outcome in outcomes)
    if to.as_json:
        files = [each.as_json() for each in outcomes]
        print(json.dumps({**{state: totals[state] for state in State}, "files": files}, indent=2))
    elif to.dry_run:
        for each in outcomes:
            if not each.needs_attention:
                verb = "would write" if each.status == State.PLANNED else "would skip"
                print(one_line(f"{each.input}: {verb} {each.output} ({each.reason})"))
    if to.out_dir:
        _sum_up(outcomes, "file", quiet)
    unmended = [each for each in outcomes if not all(found.mended for found in each.findings)]
    for each in unmended if to.strict else ():
        kinds = ", ".join(dict.fromkeys(found.kind for found in each.findings if not found.mended))
        complain(f"{each.input}: --strict: not mended: {kinds}")
    if totals[State.FAILED] or (to.strict and unmended):
        raise typer.Exit(1)


def run_crystals(
    job: "LearningJob", events: list[Path], to: Destination, plots: Path | None, quiet: bool
) -> None:
    from psatool.pipeline.crystals import plan_crystals, write_array

    folder = Path(str(to.out_dir))
    tasks, findings = plan_crystals(job, events, folder, plots, to.overwrite)
    show_findings(findings, events[0])
    if not tasks:
        raise FileError(events[0], "it holds no whole event; give another run")
    for each in filter(None, (folder, plots)):
        make_directory(each)
    outcomes = _perform(tasks, to.scheduler, "Crystals", quiet)
    say(f"Wrote {write_array(job, tasks, outcomes)}", quiet)
    _sum_up(outcomes, "crystal", quiet)
    if any(each.status == State.FAILED for each in outcomes):
        raise typer.Exit(1)


def _sum_up(outcomes: list[Outcome], noun: str, quiet: bool) -> None:
    for each in outcomes:
        if each.needs_attention:
            complain(f"{each.input}: {each.status}: {each.reason}")
    totals = Counter(outcome.status for outcome in outcomes)
    summary = ", ".join(f"{count} {state}" for state, count in totals.items())
    say(f"{counted(len(outcomes), noun)}: {summary}", quiet)


def _announce(outcome: Outcome, quiet: bool) -> Outcome:
    for note in outcome.notes:
        say(f"{outcome.input}: {note}", quiet)
    if outcome.status == State.DONE:  # those of a skipped file were said when it was made
        show_findings(outcome.findings, outcome.input)
        events = "" if outcome.events is None else f": {describe_counts(outcome.events)}"
        say(f"Wrote {outcome.output}{events}", quiet)
    return outcome


def _run_one(job: Job, events: Path, output: Path, to: Destination, quiet: bool) -> Outcome:
    job.sink.check(output, [events, *job.other_inputs], to.overwrite)
    if to.dry_run:
        require_readable(events)
        job.shared_provenance()
        return Outcome(str(events), State.PLANNED, str(output), "asked for")
    with progress_bars(quiet) as progress:
        report = job.run(events, output, progress)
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
