import math
import re
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from psatool.cli import common
from psatool.core.options import Isotope

_MOST_HITS = 16
_RAW_KEV_PER_COUNT = 0.5
_RAW_MARGIN_NS = 200.0  # more trace on each side, to show the baseline and the decay


def _numbers(text: str, option: str) -> tuple[float, ...]:
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = (math.nan,)
    if not all(map(math.isfinite, values)):
        raise typer.BadParameter(f"{text!r} is not numbers separated by commas", param_hint=option)
    return values


def _hit_range(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
    fewest, most = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
    if not 1 <= fewest <= most <= _MOST_HITS:
        raise typer.BadParameter(f"give N or N-M, from 1 to {_MOST_HITS}", param_hint="--hits")
    return fewest, most


def simulate(
    crystal: Annotated[str, common.CRYSTAL],
    events: Annotated[
        int, typer.Option("--events", "-n", min=1, max=10**9, metavar="N", help="How many.")
    ],
    output: common.Output,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Fixes every random choice.")] = 0,
    isotope: Annotated[
        Isotope | None, typer.Option("--source", help="Its photons scatter in the crystal.")
    ] = None,
    energy_kev: Annotated[
        list[str] | None,
        typer.Option(metavar="X[,X...]", help="Each event's, taken in turn. Default: 300."),
    ] = None,
    hits: Annotated[str, typer.Option(metavar="N[-M]", help="Interactions per event.")] = "1",
    at: Annotated[str | None, typer.Option(metavar="X,Y,Z", help="The first hit, in mm.")] = None,
    on_grid: Annotated[bool, typer.Option("--on-grid", help="Put hits on grid points.")] = False,
    grid_mm: common.GridStep = 2.0,
    shift_ns: Annotated[
        float | None, typer.Option(min=-1e6, max=1e6, metavar="X", help="A fixed shift.")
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
        float, typer.Option(callback=common.not_negative, metavar="X", help="Rms per sample.")
    ] = 3.0,
    sample_period_ns: Annotated[
        float, typer.Option(callback=common.positive, metavar="X", help="Of the traces.")
    ] = 10.0,
    samples: Annotated[
        int | None, typer.Option(min=1, max=10_000, metavar="N", help="Default: about 600 ns.")
    ] = None,
    kev_per_count: Annotated[
        float | None,
        typer.Option(callback=common.positive, metavar="X", help="Round to 16-bit counts."),
    ] = None,
    faults: Annotated[
        bool, typer.Option("--faults", help="Pass a random, imperfect read-out.")
    ] = False,
    dead: Annotated[
        list[int] | None, typer.Option(min=0, metavar="N", help="With --faults: a dead channel.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Pass the read-out that calibrate found.")
    ] = None,
    compress: Annotated[bool, typer.Option("--compress", help="Store with gzip.")] = False,
    field_step_mm: common.FieldStep = 1.0,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Make events with a known truth in a simulated crystal."""
    energies = _numbers(",".join(energy_kev or ["300"]), "--energy-kev")
    point = _numbers(at, "--at") if at else None
    if min(energies) <= 0:
        raise typer.BadParameter("must be positive", param_hint="--energy-kev")
    if point and (len(point) != 3 or on_grid):
        raise typer.BadParameter("give X,Y,Z, and no --on-grid", param_hint="--at")
    if shift_ns is not None and math.isnan(shift_ns):
        raise typer.BadParameter("must be a number", param_hint="--shift-ns")
    if (faults and calibration) or (dead and not faults):
        raise typer.BadParameter("give --faults [--dead N], or --calibration")
    if isotope and (energy_kev or at or on_grid or hits != "1"):
        raise typer.BadParameter(
            "a source decides the energies and the hits", param_hint="--source"
        )
    hit_range = _hit_range(hits)
    from psatool.cli.display import progress_bars, say
    from psatool.core.recording import Recording
    from psatool.electronics.store import calibration_identity, load_calibration
    from psatool.io.atomic import check_destination
    from psatool.io.hdf5 import about
    from psatool.io.output import provenance
    from psatool.io.results import write_simulated
    from psatool.simulation.description import crystal_path, load_crystal
    from psatool.simulation.events import Source, sample_type, simulate_events
    from psatool.simulation.faults import typical_faults
    from psatool.simulation.simulator import Simulator

    check_destination(output, [crystal_path(crystal), *filter(None, [calibration])], overwrite)
    description = load_crystal(crystal)
    inputs: dict[str, Any] = {"crystal": {"name": crystal, "description": description.model_dump()}}
    response = None
    if faults or calibration:
        kev_per_count = kev_per_count or _RAW_KEV_PER_COUNT
    if faults:
        if max(dead or [0]) > description.segments:
            raise typer.BadParameter(
                f"the channels are 0 to {description.segments}", param_hint="--dead"
            )
        response = typical_faults(description, noise_kev / (kev_per_count or 1), seed)
        response.dead[dead or []] = True
    elif calibration:
        response = load_calibration(calibration).readout.response
        inputs["calibration"] = calibration_identity(calibration)
    with progress_bars(quiet) as progress, about(Path(crystal)):
        simulator = Simulator(description, field_step_mm, threads, progress)
        source = Source(
            events,
            seed,
            energies,
            hit_range,
            point,
            grid_mm if on_grid else None,
            shift_ns if shift_ns is not None else _RAW_MARGIN_NS if response else 0.0,
            jitter_ns if jitter_ns is not None else 10.0 if shift_ns is None else 0.0,
            noise_kev,
            sample_period_ns,
            samples
            or simulator.samples(sample_period_ns)
            + round(2 * _RAW_MARGIN_NS / sample_period_ns) * bool(response),
            kev_per_count,
            isotope,
        )

        def parts() -> Iterator[Any]:
            for waveforms, truth in simulate_events(simulator, source, threads, response):
                progress("Simulating", int(truth["event"][-1]) + 1, events)
                yield waveforms, truth

        options = (
            asdict(source)
            | {"field_step_mm": field_step_mm}
            | ({"faults": True, "dead": dead} if faults else {})
        )
        record = provenance("simulate", options, inputs)
        recording = Recording(
            simulator.channels, source.samples, sample_period_ns, not response, kev_per_count or 1.0
        )
        write_simulated(
            output,
            record,
            recording,
            events,
            sample_type(source, response),
            compress,
            parts(),
            response,
        )
    say(f"Wrote {output}: {events:,} events", quiet)
