"""The small text files that people edit, TOML too. Errors in reading name the line."""

import math
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import webencodings

from psatool.core.errors import FileError
from psatool.io.files.atomic import atomic_path

_LARGEST_BYTES = 1 << 20


def read_small(path: Path) -> bytes:
    """Read a file of at most 1 MiB."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise FileError(path, f"cannot read it ({error.strerror}); check the path") from error
    if len(data) > _LARGEST_BYTES:
        raise FileError(path, "too large for a text file of settings; check the path")
    return data


def read_text(path: Path) -> str:
    """Read UTF-8, or UTF-16 with a byte-order mark, with any style of line ending.

    Any other byte becomes U+FFFD, which is harmless in a comment and refused elsewhere.
    """
    text, _ = webencodings.decode(read_small(path), "utf-8")
    return re.sub("\r\n?", "\n", text).rstrip("\x1a")  # DOS ends a file with Ctrl-Z


class Line(NamedTuple):
    """A line of a text file, split into words."""

    path: Path
    number: int
    words: list[str]

    def error(self, problem: str) -> FileError:
        return FileError(self.path, f"line {self.number}: {problem}")

    def expect(self, *names: str) -> "Line":
        """Require one word for each of the columns `names`, and return this line."""
        if len(self.words) != len(names):
            found = f"{len(self.words)} value{'s' * (len(self.words) != 1)}"
            raise self.error(f"it has {found}; give {len(names)}: {' '.join(names)}")
        return self

    def real(self, column: int, name: str) -> float:
        """Parse a column as a finite number. A decimal comma is accepted."""
        word = self.words[column]
        try:
            value = float(word.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{name} is {word[:20]!r}; give a number")
        return value

    def whole(self, column: int, name: str, least: int, most: int) -> int:
        """Parse a column as a decimal or hexadecimal integer from `least` to `most`."""
        word = self.words[column]
        is_hex = re.fullmatch("0[xX][0-9a-fA-F]+", word)
        value = int(word, 16) if is_hex else self.real(column, name)
        if value % 1 or not least <= value <= most:
            raise self.error(f"{name} is {word}; give a whole number from {least} to {most}")
        return int(value)


def lines_of(path: Path) -> Iterator[Line]:
    """Yield the lines that hold values, split at blanks. A comment starts with # or ;."""
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if words := re.split("[#;]", text, maxsplit=1)[0].split():
            yield Line(path, number, words)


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
