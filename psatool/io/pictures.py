"""Write a directory of plots and numbers."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from psatool.io.atomic import atomic_path, check_destination, make_directory
from psatool.io.schemas import SCHEMAS


def prepare_directory(
    folder: Path, names: Iterable[str], inputs: list[Path], overwrite: bool
) -> None:
    make_directory(folder)
    for name in names:
        check_destination(folder / name, inputs, overwrite)


def save_figure(figure: Any, path: Path, record: dict[str, Any]) -> None:
    notes = {"format_version": str(SCHEMAS["report"].version), "provenance": json.dumps(record)}
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110, metadata=notes)


def save_json(
    values: dict[str, Any], path: Path, record: dict[str, Any], kind: str = "report"
) -> None:
    content = {"format_version": SCHEMAS[kind].version, "provenance": record, **values}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n")
