import math
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.cli.config import unless_array_has, warn_unused
from psatool.core.options import (
    GATHER_MB,
    Align,
    CorrectionMode,
    Format,
    LocateMethod,
    Options,
    Search,
    unused_option,
)


def locate(
    context: typer.Context,
    events: common.ManyEvents,
    basis: common.BasisFile = None,
    array: common.ArrayOption = None,
    output: common.OneOutput = None,
    out_dir: common.OutDir = None,
    method: Annotated[
        LocateMethod,
        typer.Option(
            help="fit finds several hits, anywhere. The others are those of Désesquelles et al., "
            "and pick one grid point in each hit segment."
        ),
    ] = LocateMethod.FIT,
    max_hits_per_segment: common.MaxHits = Options.max_hits_per_segment,
    calibration: common.CalibrationFile = None,
    corrections: common.CorrectionsOption = CorrectionMode.AUTO,
    output_format: Annotated[
        Format,
        typer.Option(
            "--format",
            help="hdf5, or the input of GRETINA's (mode2), GRETA's or AGATA's (root) tracking.",
        ),
    ] = Format.HDF5,
    crystal_id: common.CrystalId = None,
    source_mm: common.SourceMm = None,
    beta: common.Beta = None,
    beam_direction: common.BeamDirection = None,
    align: common.AlignOption = Align.AUTO,
    search: common.SearchOption = Search.FAST,
    jitter_ns: Annotated[
        float,
        typer.Option(
            callback=common.not_negative,
            metavar="X",
            help="The sigma of the jitter that --method chi2 allows for.",
        ),
    ] = Options.jitter_ns,
    noise: common.Noise = None,
    max_shift_ns: common.MaxShift = None,
    shift_step_ns: common.ShiftStep = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    max_events: common.MaxEvents = None,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow",
            help="Keep reading a raw file as it grows, and the parts that follow it, until "
            "interrupted or until --idle-seconds pass without data.",
        ),
    ] = False,
    idle_seconds: Annotated[
        float | None,
        typer.Option(
            callback=common.positive, metavar="X", help="For --follow. Default: no limit."
        ),
    ] = None,
    pass_through: Annotated[
        bool,
        typer.Option(
            "--pass-through", help="Also copy other detectors' records into mode 2, in time order."
        ),
    ] = False,
    sidecar: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.json",
            help="Write the provenance, findings and counts here, for an output that is a pipe.",
        ),
    ] = None,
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
            help="The megabytes of an array's traces to read before sorting them by crystal. "
            "2000 is faster on many cores.",
        ),
    ] = GATHER_MB,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Find each interaction's position, energy and time."""
    common.basis_or_array(basis, array)
    to = common.Destination(output, out_dir, overwrite, dry_run, as_json, scheduler, strict)
    to = to.checked(context)
    if pass_through and output_format != Format.MODE2:
        raise typer.BadParameter("--pass-through needs --format mode2")
    if to.out_dir and (follow or sidecar):
        raise typer.BadParameter("--follow and --sidecar need -o, and not --out-dir")
    if sidecar and output_format == Format.HDF5:
        raise typer.BadParameter("HDF5 holds its own provenance; leave out --sidecar")
    from psatool.cli.running import run_job
    from psatool.io.source import InputLayout
    from psatool.pipeline.jobs import Job

    options = Options(
        method,
        align,
        search,
        noise,
        jitter_ns,
        max_shift_ns,
        shift_step_ns,
        max_hits_per_segment,
        corrections,
        *common.emitter(source_mm, beta, beam_direction),
    )
    unused = options.unused()
    if output_format != Format.HDF5:
        reason = f"on --format {output_format}, which has no place for its result"
        unused |= {name: unused_option(name, reason) for name in options.emitter.given()}
    if not follow:
        unused["idle_seconds"] = unused_option("idle_seconds", "without --follow")
    warn_unused(context, unused)
    basis, calibration = unless_array_has(context, array, basis=basis, calibration=calibration)
    job = Job(
        "locate",
        options,
        InputLayout(
            dataset, sample_period_ns, max_events, (idle_seconds or math.inf) if follow else None
        ),
        basis,
        calibration,
        format=output_format,
        crystal_id=crystal_id,
        threads=threads,
        array=array,
        gather_mb=gather_mb,
        pass_through=pass_through,
        sidecar=sidecar,
    )
    run_job(job, events, to, quiet)
