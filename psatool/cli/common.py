"""The options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from psatool.options import MAX_HITS_PER_SEGMENT, Align, Search


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a positive number")
    return value


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter("must be zero or a positive number")
    return value


Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print nothing on success.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON on stdout.")]
Threads = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="Default: the processors it may run on."),
]
Dataset = Annotated[
    str | None, typer.Option(metavar="PATH", help="Where the traces are, if not /waveforms.")
]
SamplePeriod = Annotated[
    float | None,
    typer.Option(callback=positive, metavar="X", help="Overrides the file's sample period."),
]
Events = Annotated[Path, typer.Argument(metavar="EVENTS", help="An HDF5 file of traces.")]
AlignOption = Annotated[
    Align, typer.Option(help="Whole-sample alignment before the method; none is the paper's.")
]
SearchOption = Annotated[
    Search, typer.Option(help="Grid methods: follow the index, or scan every point.")
]
Noise = Annotated[
    float | None,
    typer.Option(
        callback=positive, metavar="COUNTS", help="Noise rms per sample. Default: measured."
    ),
]
MaxShift = Annotated[
    float | None,
    typer.Option(callback=positive, metavar="X", help="The bound on the shift after alignment."),
]
ShiftStep = Annotated[
    float | None,
    typer.Option(callback=positive, metavar="X", help="The step of exhaustive. Default: 1 ns."),
]
CRYSTAL = typer.Option(
    metavar="NAME|FILE.toml", help="agata-a, agata-b, agata-c, greta-a, or your own description."
)
GridStep = Annotated[
    float, typer.Option(callback=positive, metavar="X", help="The step of the simulated grid.")
]
FieldStep = Annotated[
    float, typer.Option(callback=positive, metavar="X", help="The step of the field solver.")
]
MaxHits = Annotated[
    int,
    typer.Option(
        min=1, max=MAX_HITS_PER_SEGMENT, metavar="N", help="For fit; 1 never splits a hit."
    ),
]
BasisFile = Annotated[Path, typer.Option(metavar="FILE", help="A basis from build-basis.")]
CalibrationFile = Annotated[Path | None, typer.Option(metavar="FILE", help="From calibrate.")]
