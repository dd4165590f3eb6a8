import json
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.core.errors import FaultError, PsaError
from psatool.core.findings import Finding
from psatool.core.options import Options


def check(
    events: common.Events,
    basis: common.BasisFile = None,
    array: common.ArrayOption = None,
    calibration: common.CalibrationFile = None,
    crystal_id: common.CrystalId = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw one page here.")] = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    as_json: common.Json = False,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Say what is wrong with a run, from samples across it. Exits with 1 if anything is."""
    common.basis_or_array(basis, array)
    from psatool.cli.display import print_table, progress_bars, say, show_findings
    from psatool.io.sources import InputLayout
    from psatool.pipeline.check import check_run
    from psatool.pipeline.jobs import Job

    layout = InputLayout(dataset, sample_period_ns)
    job = Job(
        "check",
        Options(),
        layout,
        basis,
        calibration,
        crystal_id=crystal_id,
        threads=threads,
        array=array,
    )
    try:
        with progress_bars(quiet) as progress:
            findings, crystals = check_run(job, events, plots, overwrite, progress)
    except PsaError as error:
        if not isinstance(cause := error.__cause__, FaultError):
            raise
        findings, crystals = [Finding(cause.kind, str(cause))], []
    show_findings(findings, events)
    if as_json:
        found = [each.as_json() for each in findings]
        print(json.dumps({"findings": found, "crystals": crystals}, indent=2))
    elif crystals and not quiet:
        rows = (
            [
                str("-" if line["crystal_id"] is None else line["crystal_id"]),
                f"{line['events']:,}",
                f"{line['lost'] / line['events']:.1%}",
                f"{line['chi2']:.2f}" if line["chi2"] else "-",
                ", ".join(line["findings"]) or "none",
            ]
            for line in crystals
        )
        print_table(["crystal", "events sampled", "lost", "median chi²", "findings"], rows, (0, 4))
    say(f"{events}: {'needs attention' if findings else 'nothing is wrong'}", quiet)
    if findings:
        raise typer.Exit(1)
