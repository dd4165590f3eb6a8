import json
from pathlib import Path
from typing import Annotated, Any

import typer

from psatool.cli import common
from psatool.cli.process import log, one_line


def info(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Any file that psatool handles.")],
    array: common.ArrayOption = None,
    as_json: common.Json = False,
) -> None:
    """Show what a file holds and what made it."""
    from psatool.cli.display import say_compiling
    from psatool.core.compiling import when_compiling
    from psatool.io.summary import summarise

    with when_compiling(say_compiling):
        summary = {"file": str(file), **summarise(file, array)}
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        for finding in summary.pop("findings", []):
            log(f"{file}: warning: {finding['message']}")
        _print_tree(summary, "")


def _print_tree(entries: dict[str, Any], indent: str) -> None:
    for name, value in entries.items():
        if isinstance(value, dict) and value:
            print(one_line(f"{indent}{name}:"))
            _print_tree(value, indent + "  ")
        elif value not in (None, {}):
            print(one_line(f"{indent}{name}: {value}"))
