from pathlib import Path

import typer
from typer import Argument, Option

from psatool.cli.common import (
    CRYSTAL,
    DATASET,
    FIELD_STEP,
    GRID_STEP,
    OUTPUT,
    ChannelOptions,
    Command,
    positive,
)
from psatool.cli.display import progress_bars, show_findings
from psatool.core.findings import collected
from psatool.core.options import unused_option


class BuildBasisCommand(ChannelOptions, Command):
    """Prepare reference signals for searching: yours, or those of a simulated crystal."""

    signals: Path | None = Argument(
        None,
        metavar="SIGNALS",
        help="Reference signals: a file of traces, or a basis of GRETINA or AGATA.",
    )
    output: Path = OUTPUT
    crystal: str | None = CRYSTAL
    labels: str | None = Option(
        None,
        metavar="NAME[,NAME...]",
        help="For any other detector: the columns of SIGNALS that label each pulse.",
    )
    grid_mm: float = GRID_STEP
    field_step_mm: float = FIELD_STEP
    dataset: str | None = DATASET
    sample_period_ns: float | None = positive(
        None, "The time between samples. Default: the file's, or 10 with --crystal."
    )

    def run(self) -> None:
        signals = self.signals
        crystal = str(self.crystal)
        if (signals is None) == (self.crystal is None):
            raise typer.BadParameter("give either SIGNALS or --crystal")
        if self.labels is not None and not (signals and self.labels.strip(", ")):
            raise typer.BadParameter("--labels needs names, and SIGNALS that have those datasets")
        unused = ("grid_mm", "field_step_mm") if signals else ("dataset", "channels")
        reason = "without --crystal" if signals else "with --crystal"
        self.warn_unused({name: unused_option(name, reason) for name in unused})
        from psatool.basis.build import build_basis
        from psatool.basis.store import save_basis
        from psatool.io.files.atomic import check_destination
        from psatool.io.hdf5.links import identify
        from psatool.io.hdf5.reading import about
        from psatool.io.hdf5.writing import provenance
        from psatool.io.signals import read_labelled, read_signals
        from psatool.simulation.description import crystal_path, load_crystal
        from psatool.simulation.simulator import Simulator
        from psatool.timing.library.measured_rows import build_library

        check_destination(self.output, [signals or crystal_path(crystal)], self.overwrite)
        if signals:
            options = self.layout.recorded()
            inputs = {"signals": (file := identify(signals)).record()}
        if signals and self.labels:
            names = [name.strip().strip("/") for name in self.labels.split(",") if name.strip()]
            with about(signals), file.checked(), collected() as findings:
                library = build_library(**read_labelled(signals, self.layout, names, self.threads))
            record = provenance("build-basis", options | {"labels": names}, inputs)
            save_basis(library, self.output, record | {"findings": [f.as_json() for f in findings]})
            show_findings(findings, signals)
            return self.say(f"Wrote {self.output}: {len(library.waveforms):,} labelled pulses")
        with (
            progress_bars(self.quiet) as progress,
            about(signals or Path(crystal)),
            collected() as findings,
        ):
            if signals:
                with file.checked():
                    source = read_signals(signals, self.layout, self.threads)
            else:
                description = load_crystal(crystal)
                period = self.sample_period_ns or 10.0
                options = {"grid_mm": self.grid_mm, "field_step_mm": self.field_step_mm}
                options["sample_period_ns"] = period
                inputs = {"crystal": {"name": crystal, "description": description.model_dump()}}
                simulator = Simulator(description, self.field_step_mm, self.threads, progress)
                source = simulator.reference_signals(self.grid_mm, period, self.threads, progress)
            basis = build_basis(**source._asdict(), threads=self.threads, progress=progress)
        record = provenance("build-basis", options, inputs)
        save_basis(basis, self.output, record | {"findings": [f.as_json() for f in findings]})
        show_findings(findings, signals or crystal)
        points = basis.layout.points
        self.say(f"Wrote {self.output}: {points.sum():,} points in {(points > 0).sum()} segments")
