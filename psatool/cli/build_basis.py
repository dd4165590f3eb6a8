from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.cli.config import warn_unused
from psatool.core.findings import collected
from psatool.core.options import unused_option


def build_basis(
    context: typer.Context,
    output: common.Output,
    signals: Annotated[
        Path | None,
        typer.Argument(
            metavar="SIGNALS", help="Reference signals: HDF5, or a basis of GRETINA or AGATA."
        ),
    ] = None,
    crystal: Annotated[str | None, common.CRYSTAL] = None,
    labels: Annotated[
        str | None,
        typer.Option(
            metavar="NAME[,NAME...]",
            help="For any other detector: the datasets of SIGNALS that label each pulse.",
        ),
    ] = None,
    grid_mm: common.GridStep = 2.0,
    field_step_mm: common.FieldStep = 1.0,
    dataset: common.Dataset = None,
    sample_period_ns: Annotated[
        float | None,
        typer.Option(
            callback=common.positive,
            metavar="X",
            help="The time between samples. Default: the file's, or 10 with --crystal.",
        ),
    ] = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Prepare reference signals for searching: yours, or those of a simulated crystal."""
    if (signals is None) == (crystal is None):
        raise typer.BadParameter("give either SIGNALS or --crystal")
    if labels is not None and not (signals and labels.strip(", ")):
        raise typer.BadParameter("--labels needs names, and SIGNALS that have those datasets")
    names, reason = (("grid_mm", "field_step_mm"), "without") if signals else (("dataset",), "with")
    warn_unused(context, {name: unused_option(name, f"{reason} --crystal") for name in names})
    from psatool.basis import build
    from psatool.basis.library import build_library
    from psatool.basis.store import save_basis
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.io.files.atomic import check_destination
    from psatool.io.hdf5.links import identity
    from psatool.io.hdf5.reading import about
    from psatool.io.hdf5.writing import provenance
    from psatool.io.signals import read_labelled, read_signals
    from psatool.io.source import InputLayout
    from psatool.simulation.description import crystal_path, load_crystal
    from psatool.simulation.simulator import Simulator

    check_destination(output, [signals or crystal_path(str(crystal))], overwrite)
    layout = InputLayout(dataset, sample_period_ns)
    if signals and labels:
        wanted = [name.strip().strip("/") for name in labels.split(",") if name.strip()]
        recorded = layout.recorded() | {"labels": wanted}
        with about(signals):
            library = build_library(**read_labelled(signals, layout, wanted, threads))
        save_basis(
            library, output, provenance("build-basis", recorded, {"signals": identity(signals)})
        )
        return say(f"Wrote {output}: {len(library.waveforms):,} labelled pulses", quiet)
    with progress_bars(quiet) as progress, about(signals or Path(str(crystal))):
        if signals:
            record = provenance("build-basis", layout.recorded(), {"signals": identity(signals)})
            source = read_signals(signals, layout, threads)
        else:
            description, period = load_crystal(str(crystal)), sample_period_ns or 10.0
            options = {
                "grid_mm": grid_mm,
                "field_step_mm": field_step_mm,
                "sample_period_ns": period,
            }
            inputs = {"crystal": {"name": crystal, "description": description.model_dump()}}
            record = provenance("build-basis", options, inputs)
            simulator = Simulator(description, field_step_mm, threads, progress)
            source = simulator.reference_signals(grid_mm, period, threads, progress)
        with collected() as findings:
            basis = build.build_basis(**source._asdict(), threads=threads, progress=progress)
        save_basis(basis, output, record | {"findings": [f.as_json() for f in findings]})
    show_findings(findings, signals or crystal)
    points = basis.layout.points
    say(f"Wrote {output}: {points.sum():,} points in {(points > 0).sum()} segments", quiet)
