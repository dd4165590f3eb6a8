import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from psatool.cli.common import ARRAY, JSON
from psatool.cli.display import announce_compiling, log, one_line


def info(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE", help="Any file that psatool handles, or the parts of one run."),
    ],
    array: Path | None = ARRAY,
    as_json: bool = JSON,
) -> None:
    """Show what a file holds and what made it."""
    from psatool.io.summary import summarise, summarise_run

    announce_compiling(quiet=False)
    file = files[0]
    found = summarise_run(files, array) if files[1:] else summarise(file, array)
    summary = {"file": str(file), **found}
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
