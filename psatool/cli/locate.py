"""`psatool locate`."""

import math
from pathlib import Path

import typer
from typer import Option

from psatool.cli.analysis import AnalysisCommand
from psatool.cli.common import EmitterOptions, positive
from psatool.core.options import (
    GATHER_MB,
    Format,
    LocateMethod,
    Options,
    unused_option,
)
from psatool.io.files.pipes import following


class LocateCommand(EmitterOptions, AnalysisCommand):
    """Find each interaction's position, energy and time."""

    method: LocateMethod = Option(
        LocateMethod.FIT,
        help="fit finds several hits, anywhere. The others are those of Désesquelles et al., "
        "and pick one grid point in each hit segment.",
    )
    format: Format = Option(
        None,
        help="hdf5, or the input of GRETINA's (mode2), GRETA's or AGATA's (root) tracking. "
        "Default: what the output's extension says, or else hdf5.",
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
        help="The most megabytes of waiting traces to hold in memory; the rest wait in TMPDIR. "
        "Results do not depend on it.",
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
        if self.follow:
            following.set()
        seconds = (self.idle_seconds or math.inf) if self.follow else None
        self.analyse(layout=self.layout._replace(follow_seconds=seconds))
