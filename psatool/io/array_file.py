"""The array file: what belongs to each crystal of a run."""

import difflib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.errors import FileError, PsaError
from psatool.io.channel_files import Detmap, read_crosstalk, read_detmap, read_trace_gains
from psatool.io.frames import read_frames
from psatool.io.records import stored_identity
from psatool.io.text import read_text
from psatool.io.toml import read_toml, write_toml


class Entry(NamedTuple):
    """One crystal's files."""

    basis: Path | None = None
    calibration: Path | None = None
    detmap: Path | None = None
    tr_gain: Path | None = None
    xdir: Path | None = None

    def given(self) -> dict[str, Path]:
        return {key: path for key, path in self._asdict().items() if path}


_READERS: dict[str, Callable[[Path], Any]] = {
    "basis": lambda path: stored_identity(path, "basis")["id"],
    "calibration": lambda path: stored_identity(path, "calibration")["id"],
    "detmap": read_detmap,
    "tr_gain": read_trace_gains,
    "xdir": read_crosstalk,
    "frames": read_frames,
}


class ArrayFile:
    """With the content of the small files that it names, and the digests of the others."""

    def __init__(self, default: Entry, path: Path | None = None) -> None:
        self.path, self.default = path, default
        self.frames: Path | None = None
        self.crystals: dict[int, Entry] = {}
        self._contents: dict[tuple[str, Path], Any] = {}

    def entry(self, crystal: int | None) -> Entry:
        own = self.crystals.get(crystal, Entry()) if crystal is not None else Entry()
        return self.default._replace(**own.given())

    def content(self, key: str, path: Path | None) -> Any:
        if path and (key, path) not in self._contents:
            self._contents[key, path] = _READERS[key](path)
        return path and self._contents[key, path]

    def detmap(self, crystal: int) -> Detmap | None:
        return self.content("detmap", self.entry(crystal).detmap)

    @property
    def entries(self) -> list[Entry]:
        return [self.default, *self.crystals.values()]

    @property
    def first_basis(self) -> Path | None:
        return next((entry.basis for entry in self.entries if entry.basis), None)

    @property
    def files(self) -> list[Path]:
        named = (path for entry in self.entries for path in entry.given().values())
        return list(dict.fromkeys(filter(None, [self.path, self.frames, *named])))

    @contextmanager
    def about(self, table: str | int, key: str = "") -> Iterator[None]:
        """Put this file's name on whatever goes wrong, and the line of `key` in `table`."""
        try:
            yield
        except PsaError as error:
            if self.path is None:
                raise
            line = _line_of(read_text(self.path), str(table), key)
            raise FileError(self.path, f"line {line}: {error}") from error

    def save(self, path: Path, heading: str) -> None:
        def relative(file: Path) -> str:
            return os.path.relpath(file.resolve(), path.parent.resolve())

        def table(entry: Entry) -> dict[str, str]:
            return {key: relative(file) for key, file in entry.given().items()}

        values = {
            "frames": self.frames and relative(self.frames),
            "default": table(self.default),
            "crystal": {str(id): table(self.crystals[id]) for id in sorted(self.crystals)},
        }
        write_toml(path, {key: value for key, value in values.items() if value}, heading)


def _line_of(text: str, table: str, key: str) -> int:
    """tomllib does not tell. Where `key` is not found, it is the table's first line."""
    wanted = [each for each in (table.lstrip("0") or table[:1], key) if each]
    header: list[str] = []
    best = (0, -1)
    for number, line in enumerate(text.split("\n"), 1):
        code = re.sub(r"""=\s*("[^"]*"|'[^']*')|#.*""", "", line)
        words = [word.lstrip("0") or "0" for word in re.findall(r"""[^\s.=\[\]{},"']+""", code)]
        if code.lstrip().startswith("["):
            header, words = words, []
        path = header + words
        matched = sum(1 for k in range(len(wanted)) if all(w in path for w in wanted[: k + 1]))
        best = max(best, (matched, -number))
    return -best[1]


def _require_known(key: str, known: tuple[str, ...]) -> None:
    if key not in known:
        close = difflib.get_close_matches(key.lower(), known, 1)
        hint = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
        raise PsaError(f"unknown key {key!r}; {hint}")


def _require_table(values: Any, form: str) -> None:
    if not isinstance(values, dict):
        raise PsaError(f"this is not a table; write {form}, and the keys below it")


def _file(array: ArrayFile, key: str, value: Any) -> Path:
    assert array.path
    if not isinstance(value, str) or not value or "\0" in value:
        raise PsaError(f"{key} is {value!r}; give a file's path in quotes")
    path = array.path.parent / os.path.expanduser(value)
    array.content(key, path)
    return path


def _entry(array: ArrayFile, table: str, values: Any) -> Entry:
    with array.about(table):
        _require_table(values, "[default]" if table == "default" else "[crystal.ID]")
    files = {}
    for key, value in values.items():
        with array.about(table, key):
            _require_known(key, Entry._fields)
            files[key] = _file(array, key, value)
    return Entry(**files)


def read_array_file(path: Path) -> ArrayFile:
    """Every file that it names is checked."""
    array, values = ArrayFile(Entry(), path), read_toml(path)
    for key, value in values.items():
        with array.about("", key):
            if key in Entry._fields:
                raise PsaError(f"{key} stands outside a table; put it under [default]")
            _require_known(key, ("frames", "default", "crystal"))
            if key == "frames":
                array.frames = _file(array, key, value)
            elif key == "crystal":
                _require_table(value, "[crystal.ID]")
    array.default = _entry(array, "default", values.get("default", {}))
    for name, own in values.get("crystal", {}).items():
        with array.about(name):
            if not re.fullmatch("[0-9]{1,9}", name):
                raise PsaError(f"{name!r} is no crystal's id; write such as [crystal.29]")
            if int(name) in array.crystals:
                raise PsaError(f"crystal {int(name)} came before; list each once")
        array.crystals[int(name)] = _entry(array, name, own)
    return array
