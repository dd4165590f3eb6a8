"""Run a `locate` or `correct` job on one file or many, and report on it."""

import json
from collections import Counter
from pathlib import Path

import typer

from psatool.cli.common import Destination
from psatool.cli.display import describe_counts, progress_bars, say, show_findings
from psatool.cli.process import complain, one_line
from psatool.io.atomic import make_directory
from psatool.io.hdf5 import require_readable
from psatool.pipeline.batch import Outcome, State, perform, plan
from psatool.pipeline.jobs import Job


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
        for each in outcomes:
            if each.needs_attention:
                complain(f"{each.input}: {each.status}: {each.reason}")
        summary = ", ".join(f"{count} {state}" for state, count in totals.items())
        say(f"{len(outcomes)} file{'s' * (len(outcomes) != 1)}: {summary}", quiet)
    if totals[State.FAILED]:
        raise typer.Exit(1)


def _announce(outcome: Outcome, quiet: bool) -> Outcome:
    for note in outcome.notes:
        say(f"{outcome.input}: {note}", quiet)
    show_findings(outcome.findings, outcome.input)
    if outcome.status == State.DONE:
        say(f"Wrote {outcome.output}: {describe_counts(outcome.events)}", quiet)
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
    tasks, outcomes = plan(job, inputs, folder, to.overwrite, to.dry_run), {}
    with progress_bars(quiet) as progress:
        if to.scheduler and not to.dry_run:
            from psatool.pipeline.cluster import perform_on_cluster

            finished = perform_on_cluster(tasks, to.scheduler)
        else:
            finished = (perform(task, progress) for task in tasks)
        for outcome in finished:
            outcomes[outcome.input] = _announce(outcome, quiet)
            progress("Files", len(outcomes), len(tasks))
    return [outcomes[str(task.events)] for task in tasks]
