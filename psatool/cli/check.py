import json
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.core.options import Options


def check(
    events: common.Events,
    basis: common.BasisFile = None,
    array: common.ArrayOption = None,
    calibration: common.CalibrationFile = None,
    crystal_id: common.CrystalId = None,
    plots: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw the channels' rates, noise and residuals here."),
    ] = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    max_events: common.MaxEvents = None,
    as_json: common.Json = False,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Examine events from all over a run for faults. Exits with 1 if it needs attention."""
    common.basis_or_array(basis, array)
    from psatool.cli.display import print_table, progress_bars, say, show_findings
    from psatool.io.files.pictures import prepare_directory
    from psatool.io.hdf5.reading import about
    from psatool.io.source import InputLayout
    from psatool.pipeline.check import PAGE, check_run
    from psatool.pipeline.jobs import Job
    from psatool.pipeline.runs import open_events

    layout = InputLayout(dataset, sample_period_ns, max_events)
    job = Job("check", Options(), layout, basis, calibration, crystal_id=crystal_id, array=array)
    files, record = job.read_array(), job.provenance_for(events)
    if plots:
        prepare_directory(plots, [PAGE], [events, *files.files], overwrite)
    with (
        open_events([events], layout, files, crystal_id) as source,
        progress_bars(quiet) as progress,
        about(events),
    ):
        findings, crystals = check_run(
            source, files, threads, progress, (plots, record) if plots else None
        )
    show_findings(findings, events)
    if as_json:
        found = [finding.as_json() for finding in findings]
        print(json.dumps({"findings": found, "crystals": crystals}, indent=2))
    elif crystals and not quiet:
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
        print_table(
            ["crystal", "events sampled", "lost", "pile-up", "median chi²", "findings"],
            rows,
            (0, 5),
        )
    is_urgent = any(finding.needs_attention for finding in findings)
    verdict = "nothing needs attention" if findings else "nothing is wrong"
    say(f"{events}: {'needs attention' if is_urgent else verdict}", quiet)
    if is_urgent:
        raise typer.Exit(1)
