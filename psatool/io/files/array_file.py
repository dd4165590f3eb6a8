"""The array file: a TOML file that names the basis, calibration and wiring of each crystal."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.core.emitter import Emitter
from psatool.core.errors import FileError, PsaError
from psatool.io.files.frames import read_frames
from psatool.io.files.identity import InputFile
from psatool.io.files.text import read_small, read_text, read_toml, write_toml
from psatool.io.gretina.channel_files import Detmap, read_crosstalk, read_detmap, read_trace_gains
from psatool.io.hdf5.reading import require_readable
from psatool.io.hdf5.records import stored_identity


class Entry(NamedTuple):
    """The files of one crystal. docs/arrays.md describes each."""

    basis: Path | None = None
    calibration: Path | None = None
    detmap: Path | None = None
    tr_gain: Path | None = None
    xdir: Path | None = None

    def given(self) -> dict[str, Path]:
        """The files that are set, by key."""
        return {key: path for key, path in self._asdict().items() if path}


_TEXT_READERS: dict[str, Callable[[Path], Any]] = {
    "detmap": read_detmap,
    "tr_gain": read_trace_gains,
    "xdir": read_crosstalk,
    "frames": read_frames,
}


class ArrayFile:
    """The entries of an array file, and what the files that they name held when first read."""

    def __init__(self, default: Entry, path: Path | None = None) -> None:
        self.path, self.default = path, default
        self.frames: Path | None = None
        self.emitter = Emitter()
        self.overridden: list[str] = []  # the keys of `default` that the command's options gave
        self.crystals: dict[int, Entry] = {}
        self._contents: dict[tuple[str, Path], Any] = {}
        self._identities: dict[tuple[str, Path], dict[str, str]] = {}
        self._first_copies: dict[str, dict[str, str]] = {}  # of each basis, by its digest

    def entry(self, crystal: int | None) -> Entry:
        """A crystal's files, with the default for any that it does not list."""
        listed = self.crystals.get(crystal, Entry()) if crystal is not None else Entry()
        return self.default._replace(**listed.given())

    def with_only(self, entry: Entry) -> "ArrayFile":
        """An array file with just this default, which shares what has been read."""
        other = ArrayFile(entry, self.path)
        other._contents, other._identities = self._contents, self._identities
        return other

    def identity(self, key: str, path: Path) -> dict[str, str]:
        """A file's absolute `path`, and as `id` the digest of the content that the run uses."""
        if (key, path) in self._identities:
            return self._identities[key, path]
        if key in _TEXT_READERS:
            require_readable(path)
            with InputFile.at(path).checked():
                self._contents[key, path] = _TEXT_READERS[key](path)
                digest = hashlib.sha256(read_small(path)).hexdigest()
            self._identities[key, path] = {"path": str(path.resolve()), "id": digest}
        else:
            self._identities[key, path] = stored_identity(path, key)
        return self._identities[key, path]

    def content(self, key: str, path: Path | None) -> Any:
        """The parsed content of a small file."""
        if not path:
            return None
        self.identity(key, path)  # which reads it, the first time
        return self._contents[key, path]

    def first_copy_of(self, basis: Path) -> dict[str, str]:
        """The identity of the first basis asked for with this content, so only one is loaded."""
        identity = self.identity("basis", basis)
        return self._first_copies.setdefault(identity["id"], identity)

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
        """The array file itself and every file that it names, each once."""
        named = (path for entry in self.entries for path in entry.given().values())
        return list(dict.fromkeys(filter(None, [self.path, self.frames, *named])))

    @contextmanager
    def about(self, table: str | int, key: str = "") -> Iterator[None]:
        """Add this file's name, and the line of `key` in `table`, to any error in the block."""
        try:
            yield
        except PsaError as error:
            if self.path is None:
                raise
            line = _line_of(read_text(self.path), str(table), key)
            raise FileError(self.path, f"line {line}: {error}") from error

    def save(self, path: Path, heading: str) -> None:
        """Write the array file, with paths relative to it and `heading` as a comment."""

        def relative(file: Path) -> str:
            return os.path.relpath(file.resolve(), path.parent.resolve())

        def table(entry: Entry) -> dict[str, str]:
            return {key: relative(file) for key, file in entry.given().items()}

        values = {
            "frames": self.frames and relative(self.frames),
            **{key: np.asarray(value).tolist() for key, value in self.emitter.given().items()},
            "default": table(self.default),
            "crystal": {str(id): table(self.crystals[id]) for id in sorted(self.crystals)},
        }
        write_toml(
            path, {key: value for key, value in values.items() if value not in (None, {})}, heading
        )


def _line_of(text: str, table: str, key: str) -> int:
    """Find the line of `key` in `table`, or else the table's first. tomllib reports no lines."""
    wanted = [word for word in (table.lstrip("0") or table[:1], key) if word]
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


def read_array_file(path: Path, check_files: bool = True) -> ArrayFile:
    """Read an array file. With `check_files`, also read and check every file that it names."""
    from psatool.io.files.array_schema import ArrayTable  # pydantic is slow to import
    from psatool.io.files.validation import ValidationError, first_problem

    array = ArrayFile(Entry(), path)
    try:
        tables = ArrayTable.model_validate(read_toml(path))
    except ValidationError as errors:
        problem, keys = first_problem(errors)
        with array.about(*["", *keys][-2:]):
            raise PsaError(problem) from None

    def file(table: str, key: str, name: str | None) -> Path | None:
        named = path.parent / os.path.expanduser(name) if name else None
        if named and check_files:
            with array.about(table, key):
                array.identity(key, named)
        return named

    def entry(table: str, names: Iterable[tuple[str, str | None]]) -> Entry:
        return Entry(**{key: file(table, key, name) for key, name in names})

    array.frames = file("", "frames", tables.frames)
    array.emitter = Emitter(tables.source_mm, tables.beta, tables.beam_direction)
    array.default = entry("default", tables.default)
    array.crystals = {int(name): entry(name, table) for name, table in tables.crystal.items()}
    return array
