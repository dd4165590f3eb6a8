import re
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.core.errors import PsaError
from psatool.core.options import Electronics, Isotope


def _hit_range(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)(?:-(\d+))?", text)):
        raise typer.BadParameter("give N or N-M", param_hint="--hits")
    return int(match[1]), int(match[2] or match[1])


def simulate(
    crystal: Annotated[str, common.CRYSTAL],
    events: Annotated[
        int, typer.Option("--events", "-n", min=1, max=10**9, metavar="N", help="How many events.")
    ],
    output: common.Output,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Fixes every random choice.")] = 0,
    isotope: Annotated[
        Isotope | None,
        typer.Option(
            "--source", help="Simulate this source's gamma rays, with Compton scattering."
        ),
    ] = None,
    line_kev: Annotated[
        str | None,
        typer.Option(metavar="X[,X...]", help="As --source, for gamma rays of these energies."),
    ] = None,
    source_mm: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="Where the gamma rays come from. Default: 0,0,-200."),
    ] = None,
    beta: common.Beta = None,
    beam_direction: common.BeamDirection = None,
    energy_kev: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X[,X...]",
            help="The energy of each event; several are taken in turn. Default: 300.",
        ),
    ] = None,
    hits: Annotated[str, typer.Option(metavar="N[-M]", help="Interactions per event.")] = "1",
    at: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Put each first hit here, in mm.")
    ] = None,
    on_grid: Annotated[bool, typer.Option("--on-grid", help="Put hits on grid points.")] = False,
    grid_mm: common.GridStep = 2.0,
    shift_ns: Annotated[
        float | None, typer.Option(min=-1e6, max=1e6, metavar="X", help="The mean time shift.")
    ] = None,
    jitter_ns: Annotated[
        float | None,
        typer.Option(
            callback=common.not_negative,
            metavar="X",
            help="Sigma of a Gaussian shift. Default: 10, or 0 with --shift-ns.",
        ),
    ] = None,
    noise_kev: Annotated[
        float,
        typer.Option(callback=common.not_negative, metavar="X", help="The rms noise of a sample."),
    ] = 3.0,
    sample_period_ns: Annotated[
        float, typer.Option(callback=common.positive, metavar="X", help="The time between samples.")
    ] = 10.0,
    samples: Annotated[
        int | None,
        typer.Option(
            min=1, max=10_000, metavar="N", help="The length of a trace. Default: about 600 ns."
        ),
    ] = None,
    kev_per_count: Annotated[
        float | None,
        typer.Option(
            callback=common.positive, metavar="X", help="Digitise to 16-bit counts of this size."
        ),
    ] = None,
    faults: Annotated[
        bool,
        typer.Option(
            "--faults", help="Give the channels random gains, delays, rise times and crosstalk."
        ),
    ] = False,
    electronics: Annotated[
        Electronics | None,
        typer.Option(
            help="As --faults, with this preamplifier. The last two overshoot or ring, and have an "
            "anti-alias filter and noise that a board shares."
        ),
    ] = None,
    dead: Annotated[
        list[int] | None, typer.Option(min=0, metavar="N", help="With --faults: a dead channel.")
    ] = None,
    calibration: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Give the channels the response in this file, from calibrate."
        ),
    ] = None,
    rate_khz: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="The counting rate, which adds pile-up and the tails of earlier pulses.",
        ),
    ] = None,
    compress: Annotated[bool, typer.Option("--compress", help="Store with gzip.")] = False,
    field_step_mm: common.FieldStep = 1.0,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Make events with a known truth in a simulated crystal."""
    energies = common.numbers(",".join(energy_kev), "--energy-kev") if energy_kev else None
    point, hit_range = common.numbers(at, "--at") if at else None, _hit_range(hits)
    lines = common.numbers(line_kev, "--line-kev") if line_kev else None
    emitter = common.emitter(source_mm, beta, beam_direction)
    from psatool.cli.display import progress_bars, say
    from psatool.pipeline.simulation import SimulationJob

    try:
        job = SimulationJob(
            *(crystal, events, seed, isotope, energies, hit_range, point, on_grid, grid_mm),
            *(shift_ns, jitter_ns, noise_kev, sample_period_ns, samples, kev_per_count),
            *(faults, dead, calibration, field_step_mm, electronics, lines),
            rate_khz=rate_khz,
            **emitter.given(),
        )
    except PsaError as error:
        raise typer.BadParameter(str(error)) from None
    job.check(output, overwrite, compress)
    with progress_bars(quiet) as progress:
        job.start(threads, progress).write(output, compress)
    say(f"Wrote {output}: {events:,} events", quiet)
