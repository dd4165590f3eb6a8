import json
from pathlib import Path

import typer
from typer import Option

from psatool.cli.common import BASIS, CALIBRATION, JSON, MANY_EVENTS, TracesCommand
from psatool.cli.display import print_table, progress_bars, show_findings


class CheckCommand(TracesCommand):
    """Examine events from all over a run for faults. Exits with 1 if it needs attention."""

    events: list[Path] = MANY_EVENTS
    basis: Path | None = BASIS
    calibration: Path | None = CALIBRATION
    plots: Path | None = Option(
        None, metavar="DIR", help="Draw the channels' rates, noise and residuals here."
    )
    as_json: bool = JSON

    def run(self) -> None:
        self.require_basis(self.basis)
        from psatool.io.files.parts import RunParts
        from psatool.io.files.pictures import prepare_directory
        from psatool.io.hdf5.reading import about
        from psatool.pipeline.check import PAGE, check_run
        from psatool.pipeline.jobs import Job
        from psatool.pipeline.runs import open_events

        job = self.make(Job)
        array = job.read_array()
        parts = RunParts.of(self.events)
        record, first = job.provenance_for(parts, array), parts.files[0].path
        if self.plots:
            prepare_directory(self.plots, [PAGE], [*self.events, *array.files], self.overwrite)
        with (
            open_events(parts, job.layout, array, self.crystal_id) as source,
            progress_bars(self.quiet) as progress,
            about(first),
        ):
            plots = (self.plots, record) if self.plots else None
            findings, crystals = check_run(source, array, self.threads, progress, plots)
        show_findings(findings, first)
        if self.as_json:
            found = [finding.as_json() for finding in findings]
            print(json.dumps({"findings": found, "crystals": crystals}, indent=2))
        elif crystals and not self.quiet:
            rows = (
                [
                    str("-" if line["crystal_id"] is None else line["crystal_id"]),
                    f"{line['events']:,}",
                    f"{line['lost'] / line['events']:.1%}",
                    f"{line['pile_up'] / line['events']:.1%}",
                    f"{line['chi2']:.2f}" if line["chi2"] else "-",
                    ", ".join(line["findings"]) or "none",
                ]
                for line in crystals
            )
            header = ["crystal", "events sampled", "lost", "pile-up", "median chi²", "findings"]
            print_table(header, rows, words=(0, 5))
        if any(finding.needs_attention for finding in findings):
            self.say(f"{first}: needs attention")
            raise typer.Exit(1)
        self.say(f"{first}: {'nothing needs attention' if findings else 'nothing is wrong'}")
