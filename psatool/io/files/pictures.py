"""Write plots and JSON reports, each with its provenance."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from psatool.io.files.atomic import atomic_path, check_destination, make_directory
from psatool.io.hdf5.schemas import SCHEMAS


def prepare_directory(
    folder: Path, names: Iterable[str], inputs: list[Path], overwrite: bool
) -> None:
    """Make `folder`, and refuse now any of the files `names` that may not be written in it."""
    make_directory(folder)
    for name in names:
        check_destination(folder / name, inputs, overwrite)


def save_figure(figure: Any, path: Path, record: dict[str, Any]) -> None:
    """Save a Matplotlib figure as a PNG, with the provenance `record` in its metadata."""
    notes = {"format_version": str(SCHEMAS["report"].version), "provenance": json.dumps(record)}
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110, metadata=notes)


def is_psatool_figure(path: Path) -> bool:
    """Whether a PNG file has the provenance that `save_figure` puts before the pixels."""
    with suppress(OSError), open(path, "rb") as file:
        return b'provenance\0{"psatool"' in file.read(4096)
    return False


def save_json(
    values: dict[str, Any], path: Path, record: dict[str, Any], kind: str = "report"
) -> None:
    """Save `values` as JSON, with the provenance `record` and the format version of `kind`."""
    content = {"format_version": SCHEMAS[kind].version, "provenance": record, **values}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n")
