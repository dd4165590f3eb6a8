"""Read and write TOML files."""

import tomllib
from pathlib import Path
from typing import Any

from psatool.core.errors import FileError
from psatool.io.files.atomic import atomic_path
from psatool.io.files.text import read_text


def read_toml(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise FileError(path, f"not valid TOML: {error}; correct it, and save as UTF-8") from error
    if "\ufffd" in repr(values):
        raise FileError(path, "a key or value is not in UTF-8; save the file as UTF-8")
    return values


def write_toml(path: Path, values: dict[str, Any], heading: str) -> None:
    """Write `values` as TOML, below the comment `heading`."""
    import tomli_w

    with atomic_path(path) as temporary:
        temporary.write_text(f"# {heading}\n\n{tomli_w.dumps(values)}", "utf-8")
