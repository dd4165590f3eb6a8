"""What the commands share. A command is a class, and its annotated attributes are its options.

It inherits further options from the classes here. When it runs, each attribute has the value that
the user gave.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import typer
from typer import Argument, Option

from psatool.cli.display import announce_compiling, log, show_findings
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import Format, Options
from psatool.io.files.extensions import output_format

if TYPE_CHECKING:
    from psatool.io.source import InputLayout

Settings = TypeVar("Settings")


def positive(default: float | None, help: str, metavar: str = "X", or_zero: bool = False) -> Any:
    """Declare an option whose value is a finite, positive number."""

    def check(value: float | None) -> float | None:
        if value is None or 0 < value < math.inf or (or_zero and value == 0):
            return value
        raise typer.BadParameter(f"must be {'zero or ' * or_zero}a positive number")

    return Option(default, callback=check, metavar=metavar, help=help)


def parse_numbers(text: str) -> tuple[float, ...]:
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = (math.nan,)
    if not all(map(math.isfinite, values)):
        raise typer.BadParameter(f"{text!r} is not numbers separated by commas")
    return values


def numbers(help: str, metavar: str = "X,Y,Z") -> Any:
    """Declare an option whose value is numbers separated by commas."""
    return Option(None, parser=parse_numbers, metavar=metavar, help=help)


def parse_channels(text: str) -> tuple[int, ...]:
    from psatool.io.source import channel_list

    try:
        return channel_list(text)
    except PsaError as error:
        raise typer.BadParameter(str(error)) from None


MANY_EVENTS = Argument(
    readable=False,
    metavar="EVENTS",
    help="Traces: HDF5, LH5, NumPy, ROOT, WaveDump, CoMPASS, DRS4, or a laboratory's raw stream. "
    "Several files are the parts of one run, or WaveDump's channels, unless locate or correct has "
    "--out-dir. All but learn and calibrate take - for a raw stream on standard input.",
)
OUTPUT = Option(..., "--output", "-o", metavar="FILE", help="The file to write.")
JSON = Option(False, "--json", help="Print JSON on stdout.")
ARRAY = Option(
    None,
    metavar="FILE.toml",
    help="An array file, which names each crystal's basis, wiring and place in the laboratory.",
)
BASIS = Option(
    None,
    metavar="FILE",
    help="The basis, from build-basis or learn. With --array, it replaces that file's default.",
)
CALIBRATION = Option(None, metavar="FILE", help="The electronics' response, from calibrate.")
DATASET = Option(
    None,
    metavar="NAME",
    help="Where the traces are, if the file has several arrays: a path in HDF5, a key of a .npz, "
    "or TREE/BRANCH in ROOT.",
)
CRYSTALS = "agata-a, agata-b, agata-c, greta-a, greta-b, or a file that describes your crystal."
CRYSTAL = Option(None, metavar="NAME|FILE.toml", help=CRYSTALS)
GRID_STEP = positive(2.0, "The step of the simulated basis's grid.")
FIELD_STEP = positive(1.0, "The mesh of the electric field's solver.")


class Command(ABC):
    """A command that computes and writes."""

    threads: int | None = Option(
        None,
        min=1,
        max=1024,
        metavar="N",
        help="How many cores to use. Default: all.",
    )
    quiet: bool = Option(False, "--quiet", "-q", help="Print only warnings and errors.")
    overwrite: bool = Option(False, "--overwrite", help="Replace an existing output.")

    def __init__(self, context: typer.Context, **options: Any) -> None:
        self.context = context
        self.command = context.info_name
        vars(self).update(options)
        announce_compiling(self.quiet)
        if "output" in options:
            self._choose_format(options["output"])

    def _choose_format(self, output: Path | None) -> None:
        """Set `format` from the output's extension, or refuse an extension that it contradicts."""
        may_choose, given = hasattr(self, "format"), getattr(self, "format", Format.HDF5)
        if output and hasattr(self, "out_dir") and self.is_typed("out_dir"):
            output = None  # it is a default from --config, or wrong usage that is reported later
        try:
            self.format = output_format(output, given, may_choose)
        except PsaError as error:
            raise typer.BadParameter(str(error)) from None

    @abstractmethod
    def run(self) -> None:
        """Do the work. It is imported only here, so that `--help` stays instant."""

    def make(self, kind: Callable[..., Settings], **others: Any) -> Settings:
        """Make a `kind`, such as `Options`, from the attributes that are named as its fields are.

        `others` replace or add to them. A value that it refuses is wrong usage.
        """
        fields = inspect.signature(kind).parameters
        values = {name: getattr(self, name) for name in fields if hasattr(self, name)}
        try:
            return kind(**values | others)
        except PsaError as error:
            raise typer.BadParameter(str(error)) from None

    @property
    def options(self) -> Options:
        return self.make(Options)

    @property
    def layout(self) -> "InputLayout":
        from psatool.io.source import InputLayout

        return self.make(InputLayout)

    def say(self, message: str) -> None:
        if not self.quiet:
            log(message)

    def is_typed(self, name: str) -> bool:
        """Whether an option was given on the command line."""
        return getattr(self.context.get_parameter_source(name), "name", "") == "COMMANDLINE"

    def warn_unused(self, unused: dict[str, Finding]) -> None:
        """Warn of typed options without effect. A `--config` file may serve several methods."""
        show_findings(finding for name, finding in unused.items() if self.is_typed(name))

    def choose_one(self, *names: str) -> None:
        """Require one of these options, and set the other to None. A typed one beats --config."""
        given = [name for name in names if getattr(self, name) is not None]
        chosen = list(filter(self.is_typed, given)) or given
        if len(chosen) != 1:
            flags = (f"--{name.replace('_', '-')}" for name in names)
            raise typer.BadParameter(f"give either {' or '.join(flags)}")
        vars(self).update({name: None for name in names if name not in chosen})


class EmitterOptions:
    source_mm: Sequence[float] | None = numbers(
        "Where the photons come from: in the laboratory if the array file places the crystals "
        "there (default: its origin), and otherwise in the crystal's frame."
    )
    beta: float | None = Option(None, metavar="B", help="The emitter's speed, over that of light.")
    beam_direction: Sequence[float] | None = numbers(
        "The emitter's direction, in the frame of --source-mm. Default: 0,0,1."
    )


class ChannelOptions:
    channels: Sequence[int] | None = Option(
        None,
        parser=parse_channels,
        metavar="LIST",
        help="Use only these channels, as in 0,3-5. The numbers are the file's own, which psatool "
        "info shows: DRS4 counts from 1.",
    )


class TracesCommand(Command):
    """A command that reads traces."""

    array: Path | None = ARRAY
    crystal_id: int | None = Option(
        None,
        min=0,
        max=2**31 - 1,
        metavar="N",
        help="Process only this crystal. For a file without crystal ids, the id to record.",
    )
    dataset: str | None = DATASET
    sample_period_ns: float | None = positive(
        None, "The time between samples, in place of the file's."
    )
    max_events: int | None = Option(
        None, min=1, metavar="N", help="Stop after N events, for a quick look."
    )

    def require_basis(self, basis: Path | None) -> None:
        if not (basis or self.array):
            raise typer.BadParameter("give --basis or --array")


class BatchCommand(TracesCommand):
    """A command that writes either one file, or a folder of them, which a cluster may share."""

    events: list[Path] = MANY_EVENTS
    output: Path | None = Option(None, "--output", "-o", metavar="FILE", help="The file to write.")
    out_dir: Path | None = Option(
        None,
        metavar="DIR",
        help="Write a file for each input here. Files that are up to date are kept.",
    )
    scheduler: str | None = Option(
        None, metavar="ADDRESS", help="Spread the work over this Dask cluster."
    )

    def choose_destination(self) -> None:
        """Leave just one of `output` and `out_dir`."""
        self.choose_one("output", "out_dir")
        if self.out_dir and self.scheduler:  # a worker has a task on each of its threads
            self.threads = self.threads or 1
