"""`locate` and `correct`, which share most of their options."""

import math
from pathlib import Path
from typing import Any

import typer
from typer import Option

from psatool.cli.common import BASIS, CALIBRATION, JSON, BatchCommand, EmitterOptions, positive
from psatool.cli.config import load_config
from psatool.core.options import (
    GATHER_MB,
    MAX_HITS_PER_SEGMENT,
    Align,
    CorrectionMode,
    CorrectMethod,
    Format,
    LocateMethod,
    Options,
    Search,
    unused_option,
)


class AnalysisCommand(BatchCommand):
    basis: Path | None = BASIS
    calibration: Path | None = CALIBRATION
    max_hits_per_segment: int = Option(
        Options.max_hits_per_segment,
        min=1,
        max=MAX_HITS_PER_SEGMENT,
        metavar="N",
        help="The most interactions that --method fit may find in one segment.",
    )
    corrections: CorrectionMode = Option(
        CorrectionMode.AUTO,
        help="Faults of the electronics: correct and report them (auto), only report them, or do "
        "not look for them (off).",
    )
    align: Align = Option(
        Align.AUTO,
        help="Align each event to the nearest sample first (auto), or use the method alone, "
        "as Désesquelles et al. do (none).",
    )
    search: Search = Option(
        Search.FAST,
        help="With full, fit tries more starts, and the other methods try every point of the "
        "hit segment. It is slower.",
    )
    noise: float | None = positive(None, "The rms noise of a sample. Default: measured.", "COUNTS")
    max_shift_ns: float | None = positive(None, "The largest shift to try, after alignment.")
    shift_step_ns: float | None = positive(
        None, "The step of --method exhaustive. Default: 1, or a tenth of a sample if that is less."
    )
    config: Path | None = Option(
        None,
        callback=load_config,
        is_eager=True,
        metavar="FILE.toml",
        help="Read defaults for these options from a file.",
    )
    strict: bool = Option(
        False,
        "--strict",
        help="Exit with 1 if there is a warning of anything that was not corrected.",
    )
    dry_run: bool = Option(False, "--dry-run", help="Say what would be written, and write nothing.")
    as_json: bool = JSON

    def analyse(self, **others: Any) -> None:
        """Run the command's `Job`. `others` are those of its fields that no option gives as is."""
        if str(self.output) in ("-", "/dev/stdout") and self.as_json:
            raise typer.BadParameter("-o - and --json both need stdout; give --sidecar instead")
        from psatool.cli.running import run_job
        from psatool.io.files.array_file import read_array_file
        from psatool.pipeline.jobs import Job

        # The array file's defaults beat those of --config.
        for name in ("basis", "calibration"):
            if self.array and getattr(self, name) and not self.is_typed(name):
                default = getattr(read_array_file(self.array).default, name)
                others[name] = None if default else getattr(self, name)
        run_job(self, self.make(Job, **others))


class LocateCommand(EmitterOptions, AnalysisCommand):
    """Find each interaction's position, energy and time."""

    method: LocateMethod = Option(
        LocateMethod.FIT,
        help="fit finds several hits, anywhere. The others are those of Désesquelles et al., "
        "and pick one grid point in each hit segment.",
    )
    format: Format = Option(
        Format.HDF5,
        help="hdf5, or the input of GRETINA's (mode2), GRETA's or AGATA's (root) tracking.",
    )
    jitter_ns: float = positive(
        Options.jitter_ns, "The sigma of the jitter that --method chi2 allows for.", or_zero=True
    )
    follow: bool = Option(
        False,
        "--follow",
        help="Keep reading a raw file as it grows, and the parts that follow it, until "
        "interrupted or until --idle-seconds pass without data.",
    )
    idle_seconds: float | None = positive(None, "For --follow. Default: no limit.")
    pass_through: bool = Option(
        False,
        "--pass-through",
        help="Also copy other detectors' records into mode 2, in time order.",
    )
    sidecar: Path | None = Option(
        None,
        metavar="FILE.json",
        help="Write the provenance, findings and counts here, for an output that is a pipe.",
    )
    gather_mb: int = Option(
        GATHER_MB,
        min=1,
        metavar="N",
        help="The megabytes of an array's traces to read before sorting them by crystal. "
        "2000 is faster on many cores.",
    )

    def run(self) -> None:
        self.require_basis(self.basis)
        self.choose_destination()
        if self.pass_through and self.format != Format.MODE2:
            raise typer.BadParameter("--pass-through needs --format mode2")
        if self.out_dir and (self.follow or self.sidecar):
            raise typer.BadParameter("--follow and --sidecar need -o, and not --out-dir")
        if self.sidecar and self.format == Format.HDF5:
            raise typer.BadParameter("HDF5 holds its own provenance; leave out --sidecar")
        unused = self.options.unused()
        if self.format != Format.HDF5:
            reason = f"on --format {self.format}, which has no place for its result"
            unused |= {name: unused_option(name, reason) for name in self.options.emitter.given()}
        if not self.follow:
            unused["idle_seconds"] = unused_option("idle_seconds", "without --follow")
        self.warn_unused(unused)
        seconds = (self.idle_seconds or math.inf) if self.follow else None
        self.analyse(layout=self.layout._replace(follow_seconds=seconds))


class CorrectCommand(AnalysisCommand):
    """Measure each event's time shift, and write the traces without it."""

    basis: Path | None = Option(
        None,
        metavar="FILE",
        help="Measure each shift against the event's best match in this basis.",
    )
    reference: str | None = Option(
        None,
        metavar="FILE|mean",
        help="Measure it against a file with one pulse, or one for each event; or against the "
        "events' mean pulse.",
    )
    reference_dataset: str | None = Option(
        None, metavar="PATH", help="Where the reference is in its HDF5 file."
    )
    method: CorrectMethod = Option(
        CorrectMethod.FIT,
        help="fit iterates to the best shift. The others are Désesquelles et al.'s formulas.",
    )

    def run(self) -> None:
        if self.basis or self.reference or not self.array:
            self.choose_one("basis", "reference")
        if self.reference and self.calibration:
            if self.is_typed("calibration") or not self.is_typed("reference"):
                raise typer.BadParameter("a calibration needs --basis, and not a reference")
            self.calibration = None  # the file's, which the command line beats
        self.choose_destination()
        unused = self.options.unused(has_basis=self.reference is None)
        file = None if self.reference in (None, "mean") else Path(str(self.reference))
        if not file:
            reason = "without a reference file"
            unused["reference_dataset"] = unused_option("reference_dataset", reason)
        self.warn_unused(unused)
        self.analyse(reference=file or self.reference)
