"""Run a `locate` or `correct` job and report on it."""

from pathlib import Path

from psatool.cli.display import describe_counts, progress_bars, say
from psatool.io.atomic import check_destination
from psatool.jobs import Job


def run_one(job: Job, events: Path, output: Path, overwrite: bool, quiet: bool) -> None:
    check_destination(output, [events, *job.other_inputs], overwrite)
    with progress_bars(quiet) as progress:
        report = job.run(events, output, progress)
    for note in report.notes:
        say(f"{events}: {note}", quiet)
    say(f"Wrote {output}: {describe_counts(report.counts)}", quiet)
