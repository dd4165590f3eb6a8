"""Name the outputs of `--out-dir`, and tell whose result a name already holds."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.errors import PsaError
from psatool.core.findings import spans
from psatool.io.files.existing import inspect_output
from psatool.io.files.parts import without_compression

CLASH_REMEDY = "rename one of them, or give each its own --out-dir"
_RUN_FOLDER = re.compile(r"(?i)run[._ -]?0*(\d+)")  # how the name of a run's folder begins


def _stem(path: Path) -> str:
    """A file's name with its part number, but no suffix of its format or compression."""
    name = Path(without_compression(path.name))
    if re.search(r"(?i)\D$|\.(l?h|hdf|nc|mode)\d$", name.name):
        return name.stem
    numbered = re.fullmatch(r"(.*)\.(?:l?h5|hdf5|mode3|[A-Za-z]+)([._-]?)(\d[\d._-]*)", name.name)
    return f"{numbered[1]}{numbered[2] or '.'}{numbered[3]}" if numbered else name.name


def _with_run(path: Path, out_dir: Path) -> str:
    """A file's stem, after the name of its run's folder, unless the stem has that run's number."""
    stem, shared = _stem(path), Path(os.path.abspath(out_dir), "_").parents
    for folder in Path(os.path.abspath(path)).parents:
        if folder not in shared and (run := _RUN_FOLDER.match(folder.name)):
            has_number = any(number == run[1] for number in _RUN_FOLDER.findall(stem))
            return stem if has_number else f"{folder.name}-{stem}"
    return stem


def output_stems(inputs: list[Path], out_dir: Path) -> dict[Path, list[str]]:
    """Give each input the stem of its output, followed by those that other commands may have given
    it. If inputs from several folders have the same stem, those folders go in front of it."""
    by_stem, stems = defaultdict[str, list[Path]](list), {}
    for path in inputs:
        by_stem[_with_run(path, out_dir).casefold()].append(path)
    for paths in by_stem.values():
        folders = [Path(os.path.abspath(path)).parent for path in paths]
        common = len(Path(os.path.commonpath(folders)).parts)
        for path, folder in zip(paths, folders, strict=True):
            longer = [
                "-".join([*folder.parts[k:], _stem(path)]) for k in range(1, len(folder.parts))
            ]
            alone = _with_run(path, out_dir)
            chosen = longer[common - 1] if common < len(folder.parts) else alone
            stems[path] = list(dict.fromkeys([chosen, alone, *longer]))
    return stems


class Origin(NamedTuple):
    """Which input an output is of, and what was asked of it. Any other change replaces it."""

    purpose: str  # words for its dataset, crystal, channels, command and format, fit for a name
    path: str
    size: int | None
    modified_ns: int | None
    start_crc32: int | None = None

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Origin":
        """Read it from a provenance."""
        options, events = record.get("options", {}), record.get("inputs", {}).get("events", {})
        dataset = re.sub(r"^waveforms$", "", (options.get("dataset") or "").strip("/"))
        crystal, format = options.get("crystal_id"), options.get("format", "hdf5")
        channels = spans(options.get("channels", ()))
        words = (
            dataset.replace("/", "_"),
            "" if crystal is None else f"crystal{crystal}",
            f"ch{channels.replace(', ', '_')}" if channels else "",
            "corrected" if record.get("command") == "correct" else format.replace("hdf5", "hits"),
        )
        known = events.get("path", ""), *map(events.get, ("bytes", "modified_ns", "start_crc32"))
        return cls("-".join(filter(None, words)), *known)

    def is_same_run(self, old: "Origin") -> bool:
        """Whether this input is that of `old`, even if it has grown, been compressed or moved."""
        if without_compression(self.path) == without_compression(old.path):
            return True
        is_alike = self.size == old.size or Path(self.path).suffix != Path(old.path).suffix
        has_grown = self.start_crc32 == old.start_crc32 and (self.size or 0) > (old.size or 0)
        is_same = has_grown or (is_alike and self.modified_ns == old.modified_ns)
        return is_same and not os.path.exists(old.path)

    def replaces(self, old: "Origin") -> bool:
        return self.purpose == old.purpose and self.is_same_run(old)


class OutputNames(NamedTuple):
    """The names under which an input's output may be. A new one gets the first that is `usual`."""

    usual: list[Path]

    def choose(self, own: Origin, writers: dict[Path, Origin]) -> Path:
        """Return the name that holds this job's older result, or else one that holds no other's.
        `writers` are the jobs that are now writing some of them."""
        second = [name.with_stem(f"{name.stem}-{own.purpose}") for name in self.usual]
        holders = writers.copy()
        for name in (*second, *self.usual):
            if name not in holders and (record := inspect_output(name).record):
                holders[name] = Origin.of(record)
            if name in holders and own.replaces(holders[name]):
                return name
        for name in (self.usual[0], second[0]):
            if name not in holders:
                return name
            if (other := holders[name]).purpose == own.purpose:
                break
        raise PsaError(f"its output {name} holds the result of {other.path}; {CLASH_REMEDY}")
