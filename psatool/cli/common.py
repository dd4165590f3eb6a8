"""The options that several commands share."""

import math
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from psatool.cli.config import either, load_config
from psatool.core.emitter import Emitter, emitter_of
from psatool.core.errors import PsaError
from psatool.core.options import MAX_HITS_PER_SEGMENT, Align, CorrectionMode, Isotope, Search


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a positive number")
    return value


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter("must be zero or a positive number")
    return value


def numbers(text: str, option: str) -> tuple[float, ...]:
    """Parse the value of an `option` such as --at 1,2,3."""
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = (math.nan,)
    if not all(map(math.isfinite, values)):
        raise typer.BadParameter(f"{text!r} is not numbers separated by commas", param_hint=option)
    return values


def emitter(source_mm: str | None, beta: float | None, beam_direction: str | None) -> Emitter:
    """Check the options of these names."""
    source = None if source_mm is None else numbers(source_mm, "--source-mm")
    direction = None if beam_direction is None else numbers(beam_direction, "--beam-direction")
    try:
        return emitter_of({"source_mm": source, "beta": beta, "beam_direction": direction})
    except PsaError as error:
        raise typer.BadParameter(str(error)) from None


Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON on stdout.")]
Threads = Annotated[
    int | None,
    typer.Option(
        min=1, max=1024, metavar="N", help="How many threads. Default: one for each processor."
    ),
]
Dataset = Annotated[
    str | None,
    typer.Option(metavar="PATH", help="Where the traces are in an HDF5 file, if not /waveforms."),
]
SamplePeriod = Annotated[
    float | None,
    typer.Option(
        callback=positive, metavar="X", help="The time between samples, in place of the file's."
    ),
]
MaxEvents = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Stop after N events, for a quick look.")
]
Events = Annotated[
    Path,
    typer.Argument(
        readable=False, metavar="EVENTS", help="Traces: HDF5, LH5, or a laboratory's raw file."
    ),
]
AlignOption = Annotated[
    Align,
    typer.Option(
        help="Align each event to the nearest sample first (auto), or use the method alone, "
        "as Désesquelles et al. do (none)."
    ),
]
SearchOption = Annotated[
    Search,
    typer.Option(
        help="With full, fit tries more starts, and the other methods try every point of the "
        "hit segment. It is slower."
    ),
]
Noise = Annotated[
    float | None,
    typer.Option(
        callback=positive, metavar="COUNTS", help="The rms noise of a sample. Default: measured."
    ),
]
MaxShift = Annotated[
    float | None,
    typer.Option(callback=positive, metavar="X", help="The largest shift to try, after alignment."),
]
ShiftStep = Annotated[
    float | None,
    typer.Option(
        callback=positive,
        metavar="X",
        help="The step of --method exhaustive. Default: 1, or a tenth of a sample if that is less.",
    ),
]
CRYSTAL = typer.Option(
    metavar="NAME|FILE.toml",
    help="agata-a, agata-b, agata-c, greta-a, greta-b, or a file that describes your crystal.",
)
GridStep = Annotated[
    float,
    typer.Option(callback=positive, metavar="X", help="The step of the simulated basis's grid."),
]
FieldStep = Annotated[
    float,
    typer.Option(callback=positive, metavar="X", help="The mesh of the electric field's solver."),
]
MaxHits = Annotated[
    int,
    typer.Option(
        min=1,
        max=MAX_HITS_PER_SEGMENT,
        metavar="N",
        help="The most interactions that --method fit may find in one segment.",
    ),
]
CorrectionsOption = Annotated[
    CorrectionMode,
    typer.Option(
        help="Faults of the electronics: correct and report them (auto), only report them, or do "
        "not look for them (off)."
    ),
]
BasisFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The basis, from build-basis or learn. With --array, it replaces that file's default.",
    ),
]
ArrayOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        help="An array file, which names each crystal's basis, wiring and place in the laboratory.",
    ),
]
CrystalId = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=2**31 - 1,
        metavar="N",
        help="Process only this crystal. For a file without crystal ids, the id to record.",
    ),
]
CrystalsDir = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="Write a file for every crystal here, and an array file. Files that are up "
        "to date are kept.",
    ),
]
CalibrationFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The electronics' response, from calibrate.")
]
SourceLines = Annotated[
    Isotope | None,
    typer.Option(help="Also learn the energy scale and the trapping, from this source's lines."),
]
SourceMm = Annotated[
    str | None,
    typer.Option(
        metavar="X,Y,Z",
        help="Where the photons come from: in the laboratory if the array file places the crystals "
        "there (default: its origin), and otherwise in the crystal's frame.",
    ),
]
Beta = Annotated[
    float | None, typer.Option(metavar="B", help="The emitter's speed, over that of light.")
]
BeamDirection = Annotated[
    str | None,
    typer.Option(
        metavar="X,Y,Z",
        help="The emitter's direction, in the frame of --source-mm. Default: 0,0,1.",
    ),
]
ManyEvents = Annotated[
    list[Path],
    typer.Argument(
        readable=False,
        metavar="EVENTS",
        help="Traces: HDF5, LH5, or a laboratory's raw files; - is standard input. With -o, "
        "several are the parts of one run.",
    ),
]
OneOutput = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")
]
OutDir = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Write a file for each input here. Files that are up to date are kept."
    ),
]
Strict = Annotated[
    bool,
    typer.Option(
        "--strict", help="Exit with 1 if there is a warning of anything that was not corrected."
    ),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Say what would be written, and write nothing.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")
]
Config = Annotated[
    Path | None,
    typer.Option(
        callback=load_config,
        is_eager=True,
        metavar="FILE.toml",
        help="Read defaults for these options from a file.",
    ),
]


class Destination(NamedTuple):
    """Where a command's results go, and how it runs and reports."""

    output: Path | None
    out_dir: Path | None
    overwrite: bool
    dry_run: bool
    as_json: bool
    scheduler: str | None
    strict: bool = False

    def checked(self, context: typer.Context) -> "Destination":
        """Return a copy with just one of `output` and `out_dir`."""
        output, out_dir = either(context, output=self.output, out_dir=self.out_dir)
        if output and self.scheduler and not self.out_dir:
            raise typer.BadParameter("--scheduler needs --out-dir, and not -o")
        if str(output) in ("-", "/dev/stdout") and self.as_json:
            raise typer.BadParameter("-o - and --json both need stdout; give --sidecar instead")
        return self._replace(output=output, out_dir=out_dir)


def basis_or_array(basis: Path | None, array: Path | None) -> None:
    if not (basis or array):
        raise typer.BadParameter("give --basis or --array")
