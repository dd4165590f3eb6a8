from typing import Annotated

import typer

from psatool.cli import common
from psatool.cli.config import warn_unused
from psatool.core.options import GATHER_MB, Align, Format, LocateMethod, Options, Search


def locate(
    context: typer.Context,
    events: common.ManyEvents,
    basis: common.BasisFile = None,
    array: common.ArrayOption = None,
    output: common.OneOutput = None,
    out_dir: common.OutDir = None,
    method: Annotated[LocateMethod, typer.Option(help="See docs/method.md.")] = LocateMethod.FIT,
    max_hits_per_segment: common.MaxHits = Options.max_hits_per_segment,
    calibration: common.CalibrationFile = None,
    output_format: Annotated[
        Format, typer.Option("--format", help="All but hdf5 are for tracking programs.")
    ] = Format.HDF5,
    crystal_id: common.CrystalId = None,
    align: common.AlignOption = Align.AUTO,
    search: common.SearchOption = Search.FAST,
    jitter_ns: Annotated[
        float, typer.Option(callback=common.not_negative, help="The jitter that chi2 tolerates.")
    ] = Options.jitter_ns,
    noise: common.Noise = None,
    max_shift_ns: common.MaxShift = None,
    shift_step_ns: common.ShiftStep = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    config: common.Config = None,
    strict: common.Strict = False,
    dry_run: common.DryRun = False,
    as_json: common.Json = False,
    scheduler: common.Scheduler = None,
    threads: common.Threads = None,
    gather_mb: Annotated[
        int,
        typer.Option(
            min=1,
            metavar="N",
            help="Traces of an array that are sorted by crystal at once. 2000 suits many cores.",
        ),
    ] = GATHER_MB,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Find each interaction's position, energy and time."""
    common.basis_or_array(basis, array)
    to = common.Destination(
        output, out_dir, overwrite, dry_run, as_json, scheduler, strict
    ).checked(context, len(events))
    from psatool.cli.running import run_job
    from psatool.io.sources import InputLayout
    from psatool.pipeline.jobs import Job

    options = Options(
        method, align, search, noise, jitter_ns, max_shift_ns, shift_step_ns, max_hits_per_segment
    )
    warn_unused(context, options.unused())
    job = Job(
        "locate",
        options,
        InputLayout(dataset, sample_period_ns),
        basis,
        calibration,
        format=output_format,
        crystal_id=crystal_id,
        threads=threads,
        array=array,
        gather_mb=gather_mb,
    )
    run_job(job, events, to, quiet)
