from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.cli.config import either, is_typed, unless_array_has, warn_unused
from psatool.core.options import (
    Align,
    CorrectionMode,
    CorrectMethod,
    Options,
    Search,
    unused_option,
)


def correct(
    context: typer.Context,
    events: common.ManyEvents,
    output: common.OneOutput = None,
    out_dir: common.OutDir = None,
    basis: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Measure each shift against the event's best match in this basis."
        ),
    ] = None,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|mean",
            help="Measure it against a file with one pulse, or one for each event; or against the "
            "events' mean pulse.",
        ),
    ] = None,
    reference_dataset: Annotated[
        str | None, typer.Option(metavar="PATH", help="Where the reference is in its HDF5 file.")
    ] = None,
    calibration: common.CalibrationFile = None,
    corrections: common.CorrectionsOption = CorrectionMode.AUTO,
    method: Annotated[
        CorrectMethod,
        typer.Option(
            help="fit iterates to the best shift. The others are Désesquelles et al.'s formulas."
        ),
    ] = CorrectMethod.FIT,
    max_hits_per_segment: common.MaxHits = Options.max_hits_per_segment,
    align: common.AlignOption = Align.AUTO,
    search: common.SearchOption = Search.FAST,
    noise: common.Noise = None,
    max_shift_ns: common.MaxShift = None,
    shift_step_ns: common.ShiftStep = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    max_events: common.MaxEvents = None,
    config: common.Config = None,
    strict: common.Strict = False,
    dry_run: common.DryRun = False,
    as_json: common.Json = False,
    scheduler: common.Scheduler = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Measure each event's time shift, and write the traces without it."""
    if basis or reference or not array:
        basis, reference = either(context, basis=basis, reference=reference)
    if reference and calibration:
        if is_typed(context, "calibration") or not is_typed(context, "reference"):
            raise typer.BadParameter("a calibration needs --basis, and not a reference")
        calibration = None  # the file's, which the command line beats
    to = common.Destination(output, out_dir, overwrite, dry_run, as_json, scheduler, strict)
    to = to.checked(context)
    from psatool.cli.running import run_job
    from psatool.io.source import InputLayout
    from psatool.pipeline.jobs import MEAN, Job

    options = Options(
        method,
        align,
        search,
        noise,
        Options.jitter_ns,
        max_shift_ns,
        shift_step_ns,
        max_hits_per_segment,
        corrections,
    )
    unused = options.unused(reference is None)
    if reference in (None, MEAN):
        unused["reference_dataset"] = unused_option("reference_dataset", "without a reference file")
    warn_unused(context, unused)
    layout = InputLayout(dataset, sample_period_ns, max_events)
    pulse = reference if reference is None or reference == MEAN else Path(reference)
    basis, calibration = unless_array_has(context, array, basis=basis, calibration=calibration)
    job = Job(
        "correct",
        options,
        layout,
        basis,
        calibration,
        pulse,
        reference_dataset,
        crystal_id=crystal_id,
        threads=threads,
        array=array,
    )
    run_job(job, events, to, quiet)
