"""The options that several commands share."""

import math
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from psatool.cli.config import either, load_config
from psatool.core.options import MAX_HITS_PER_SEGMENT, Align, Search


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
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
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
Events = Annotated[Path, typer.Argument(readable=False, metavar="EVENTS", help="A file of traces.")]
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
    metavar="NAME|FILE.toml", help="agata-a to -c, greta-a, greta-b, or your own description."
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
BasisFile = Annotated[Path | None, typer.Option(metavar="FILE", help="From build-basis or learn.")]
ArrayOption = Annotated[
    Path | None, typer.Option(metavar="FILE.toml", help="Each crystal's basis, wiring and frame.")
]
CrystalId = Annotated[
    int | None,
    typer.Option(
        min=0, max=2**31 - 1, metavar="N", help="Take this crystal alone; or name a lone one."
    ),
]
CrystalsDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="For every crystal. Current outputs are kept.")
]
CalibrationFile = Annotated[Path | None, typer.Option(metavar="FILE", help="From calibrate.")]
ManyEvents = Annotated[
    list[Path],
    typer.Argument(
        readable=False, metavar="EVENTS...", help="Traces: HDF5, LH5, or a laboratory's raw files."
    ),
]
OneOutput = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="The output of one input.")
]
OutDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="For many inputs. Current outputs are kept.")
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Exit with 1 on a lost run, or a finding not mended.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")
]
Config = Annotated[
    Path | None,
    typer.Option(
        callback=load_config, is_eager=True, metavar="FILE.toml", help="Defaults for the options."
    ),
]


class Destination(NamedTuple):
    """Where the results of `locate` or `correct` go."""

    output: Path | None
    out_dir: Path | None
    overwrite: bool
    dry_run: bool
    as_json: bool
    scheduler: str | None
    strict: bool = False

    def checked(self, context: typer.Context, inputs: int) -> "Destination":
        output, out_dir = either(context, output=self.output, out_dir=self.out_dir)
        if output and (inputs > 1 or (self.scheduler and not self.out_dir)):
            raise typer.BadParameter("several inputs, and --scheduler, need --out-dir and not -o")
        return self._replace(output=output, out_dir=out_dir)


def basis_or_array(basis: Path | None, array: Path | None) -> None:
    if not (basis or array):
        raise typer.BadParameter("give --basis or --array")
