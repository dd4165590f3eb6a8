import json
from pathlib import Path
from typing import Annotated, Any

import typer

from psatool.cli import common
from psatool.cli.process import one_line


def info(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Any file that psatool handles.")],
    as_json: common.Json = False,
) -> None:
    """Show what a file holds and what made it."""
    from psatool.io.summary import summarise

    summary = {"file": str(file), **summarise(file)}
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        _print_tree(summary, "")


def _print_tree(entries: dict[str, Any], indent: str) -> None:
    for name, value in entries.items():
        if isinstance(value, dict) and value:
            print(one_line(f"{indent}{name}:"))
            _print_tree(value, indent + "  ")
        elif value not in (None, {}):
            print(one_line(f"{indent}{name}: {value}"))
