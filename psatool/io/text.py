"""Text files that people edit, read however an editor saved them."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from psatool.core.errors import FileError

_LARGEST_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_small(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise FileError(path, f"cannot read it ({error.strerror}); check the path") from error
    if len(data) > _LARGEST_BYTES:
        raise FileError(path, "too large for a text file of settings; check the path")
    return data


def read_text(path: Path) -> str:
    data = read_small(path)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    # An accent in a legacy code page does no harm in a comment; its readers refuse it elsewhere.
    text = data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")


class Line(NamedTuple):
    path: Path
    number: int
    words: list[str]

    def error(self, problem: str) -> FileError:
        return FileError(self.path, f"line {self.number}: {problem}")

    def expect(self, *names: str) -> "Line":
        if len(self.words) != len(names):
            found = f"{len(self.words)} value{'s' * (len(self.words) != 1)}"
            raise self.error(f"it has {found}; give {len(names)}: {' '.join(names)}")
        return self

    def real(self, column: int, name: str) -> float:
        word = self.words[column]
        try:
            value = float(word.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{name} is {word[:20]!r}; give a number")
        return value

    def whole(self, column: int, name: str, least: int, most: int) -> int:
        word = self.words[column]
        is_hex = re.fullmatch("0[xX][0-9a-fA-F]+", word)
        value = int(word, 16) if is_hex else self.real(column, name)
        if value % 1 or not least <= value <= most:
            raise self.error(f"{name} is {word}; give a whole number from {least} to {most}")
        return int(value)


def lines_of(path: Path) -> Iterator[Line]:
    """Those with values, which are split by blanks. A comment starts with # or ;."""
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if words := re.split("[#;]", text, maxsplit=1)[0].split():
            yield Line(path, number, words)
