"""The command line. Each command imports its work when it runs, so `--help` stays instant."""

import inspect
from typing import Any

import typer

from psatool.cli.build_basis import BuildBasisCommand
from psatool.cli.check import CheckCommand
from psatool.cli.common import Command
from psatool.cli.compile import compile_kernels
from psatool.cli.convert import ConvertCommand
from psatool.cli.correct import CorrectCommand
from psatool.cli.evaluate import EvaluateCommand
from psatool.cli.info import info
from psatool.cli.learn import CalibrateCommand, LearnCommand
from psatool.cli.locate import LocateCommand
from psatool.cli.process import run
from psatool.cli.simulate import SimulateCommand
from psatool.core.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
_FIRST_IN_HELP = ("crystal", "basis", "array", "output", "out_dir")


def _add(name: str, command: type[Command]) -> None:
    """Give Typer, which reads a function's parameters, the options of a class and its parents."""

    def start(context: typer.Context, **options: Any) -> None:
        command(context, **options).run()

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = {"context": inspect.Parameter("context", keyword, annotation=typer.Context)}
    declared = [item for part in command.__mro__ for item in inspect.get_annotations(part).items()]
    for option, kind in sorted(declared, key=lambda item: item[0] not in _FIRST_IN_HELP):
        default = getattr(command, option)
        parameters[option] = inspect.Parameter(option, keyword, default=default, annotation=kind)
    start.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    app.command(name, help=command.__doc__)(start)


_add("build-basis", BuildBasisCommand)
_add("locate", LocateCommand)
_add("correct", CorrectCommand)
_add("check", CheckCommand)
_add("calibrate", CalibrateCommand)
_add("learn", LearnCommand)
_add("convert", ConvertCommand)
_add("evaluate", EvaluateCommand)
_add("simulate", SimulateCommand)
app.command()(info)
app.command("compile")(compile_kernels)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"psatool {__version__}")
        raise typer.Exit


@app.callback()
def psatool(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Find where and when gamma rays interacted in a segmented germanium detector."""


def main() -> None:
    run(app)
