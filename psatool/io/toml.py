"""TOML files, which are read however an editor saved them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from psatool.core.errors import FileError
from psatool.io.atomic import atomic_path

_LARGEST_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise FileError(path, f"cannot read it ({error.strerror}); check the path") from error
    if len(data) > _LARGEST_BYTES:
        raise FileError(path, "too large for a TOML file of settings; check the path")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    # An accent in a legacy code page does no harm in a comment; in a value it is refused below.
    text = data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    try:
        values = tomllib.loads(text.rstrip("\x1a"))
    except tomllib.TOMLDecodeError as error:
        raise FileError(path, f"not valid TOML: {error}; correct it, and save as UTF-8") from error
    if "\ufffd" in repr(values):
        raise FileError(path, "a key or value is not in UTF-8; save the file as UTF-8")
    return values


def write_toml(path: Path, values: dict[str, Any], heading: str) -> None:
    import tomli_w

    with atomic_path(path) as temporary:
        temporary.write_text(f"# {heading}\n\n{tomli_w.dumps(values)}", "utf-8")
