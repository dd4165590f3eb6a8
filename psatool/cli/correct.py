from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.options import Align, CorrectMethod, Options, Search


def correct(
    events: common.Events,
    output: common.Output,
    basis: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Compare each event with its best match.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|mean", help="One pulse for all events, one for each, or their mean."
        ),
    ] = None,
    reference_dataset: Annotated[
        str | None, typer.Option(metavar="PATH", help="Where the reference is in its file.")
    ] = None,
    calibration: common.CalibrationFile = None,
    method: Annotated[CorrectMethod, typer.Option(help="See docs/method.md.")] = CorrectMethod.FIT,
    max_hits_per_segment: common.MaxHits = Options.max_hits_per_segment,
    align: common.AlignOption = Align.AUTO,
    search: common.SearchOption = Search.FAST,
    noise: common.Noise = None,
    max_shift_ns: common.MaxShift = None,
    shift_step_ns: common.ShiftStep = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Measure each event's time shift, and write the traces without it."""
    if (basis is None) == (reference is None):
        raise typer.BadParameter("give either --basis or --reference")
    if calibration and not basis:
        raise typer.BadParameter("--calibration needs --basis")
    from psatool.cli.running import run_one
    from psatool.io.events import InputLayout
    from psatool.jobs import MEAN, Job

    options = Options(
        method,
        align,
        search,
        noise,
        Options.jitter_ns,
        max_shift_ns,
        shift_step_ns,
        max_hits_per_segment,
    )
    layout = InputLayout(dataset, sample_period_ns)
    pulse = reference if reference in (None, MEAN) else Path(str(reference))
    job = Job(
        "correct", options, layout, basis, calibration, pulse, reference_dataset, threads=threads
    )
    run_one(job, events, output, overwrite, quiet)
