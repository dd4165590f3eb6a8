"""The command line. Each command imports its work when it runs, so `--help` stays instant."""

from typing import Annotated

import typer

from psatool.cli import (
    build_basis,
    calibrate,
    check,
    compile,
    convert,
    correct,
    evaluate,
    info,
    learn,
    locate,
    simulate,
)
from psatool.cli.process import run
from psatool.core.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command("build-basis")(build_basis.build_basis)
app.command()(locate.locate)
app.command()(correct.correct)
app.command()(check.check)
app.command()(calibrate.calibrate)
app.command()(learn.learn)
app.command()(convert.convert)
app.command()(evaluate.evaluate)
app.command()(simulate.simulate)
app.command()(info.info)
app.command("compile")(compile.compile_kernels)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"psatool {__version__}")
        raise typer.Exit


@app.callback()
def psatool(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find where and when gamma rays interacted in a segmented germanium detector."""


def main() -> None:
    run(lambda: app(prog_name="psatool"))
