"""The parts of a run: their order, the gaps between them, and which file continues which."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.errors import FileError
from psatool.core.findings import Finding, counted
from psatool.io.files.identity import InputFile
from psatool.io.files.pipes import is_pipe
from psatool.io.hdf5.links import identify

# A number in a file's name. The digit of an extension such as .h5 or .bz2 is none.
_NUMBER = re.compile(r"(?i)(?<!\.h)(?<!\.lh)(?<!\.hdf)(?<!\.nc)(?<!\.bz)(?<!\.mode)(\d+)")
_PART_MARK = re.compile(r"(?i)[._-]?(part[._-]?)?$")  # what sets a part's number off
# The ends of names after which a number is a part's; and after which it is a crystal's.
_EXTENSION = re.compile(r"(?i)\.(?!run)[a-z]+\d?\.$|\.(dat|raw|bin|mode3|gz|bz2|l?h5|root)[_-]?$")
_OTHER_COUNT = re.compile(r"(?i)(?<![a-z])(cr|cry|crystal|xtal|det|ch|id)[._-]?$")
_RUN_NUMBER = re.compile(r"(?i)run[._-]?(?!(19|20)\d\d)\d")  # and not a year or a date
_LARGEST_STEP = 9  # numbers that are all further apart, such as times of day, do not count parts
_MOST_LISTED = 12
_COMPRESSED = ".gz", ".gzip", ".bz2"


def without_compression(name: str) -> str:
    return name.rpartition(".")[0] if name.endswith(_COMPRESSED) else name


def stored_as(path: Path) -> Path | None:
    """Return `path` if it exists, or else its compressed or uncompressed copy, if there is one."""
    plain = without_compression(str(path))
    copies = (Path(plain + suffix) for suffix in ("", *_COMPRESSED))
    return next(filter(os.path.exists, (path, *copies)), None)


def listed(names: Sequence[object]) -> str:
    """Join names for a message. The middle of a long list is left out."""
    is_long = len(names) > _MOST_LISTED
    return ", ".join(map(str, [*names[: _MOST_LISTED - 1], "...", names[-1]] if is_long else names))


class Numbering(NamedTuple):
    """What stands before and after the number, in the names of a series of files."""

    before: str
    after: str

    @property
    def unnumbered(self) -> str | None:
        """The name of a first part without a number: run.dat for run.dat.1 or run_001.dat."""
        stem = _PART_MARK.sub("", self.before, count=1)
        is_set_off = stem != self.before or self.follows_extension
        return without_compression(stem + self.after) if is_set_off else None

    @property
    def follows_extension(self) -> bool:
        return not self.after and bool(_EXTENSION.search(self.before))

    @property
    def may_have_gaps(self) -> bool:
        """Whether the number is a crystal's, as in GRETA's names that end <crystal>_<part>, or that
        of a run's folder. A gap in those is no loss."""
        is_run_folder = os.sep in self.after and re.search(r"(?i)run[._-]?$", self.before)
        is_crystal = _OTHER_COUNT.search(self.before) or re.fullmatch(r"_\d+(\.\w+)?", self.after)
        return bool(is_run_folder or is_crystal)

    def name(self, number: int, like: str) -> str:
        """The name of the file with this `number`, in as many digits as `like` was padded to."""
        return f"{self.before}{number:0{len(like) * like.startswith('0')}}{self.after}"


def last_number(name: str) -> tuple[Numbering, str] | None:
    """Split a file's name at its last number, if it has one."""
    *before, after = _NUMBER.split(without_compression(name))
    return (Numbering("".join(before[:-1]), after), before[-1]) if before else None


def _series(names: Sequence[str]) -> dict[Numbering, dict[int, str]]:
    """Group the names that differ only in one number. Returns that number, by place in `names`."""
    alike = defaultdict[tuple[str, ...], dict[int, list[str]]](dict)
    for place, name in enumerate(names):
        if len(words := _NUMBER.split(name)) > 1:  # text and numbers, in turn
            alike[tuple(words[::2])][place] = words
    series = defaultdict[Numbering, dict[int, str]](dict)
    for members in alike.values():
        columns = list(zip(*members.values(), strict=True))
        varying = (k for k, column in enumerate(columns) if len(set(column)) > 1)
        k = max(varying, default=len(columns) - 2)
        for place, words in members.items():
            series[Numbering("".join(words[:k]), "".join(words[k + 1 :]))][place] = words[k]
    return series


def gap_finding(numbering: Numbering, missing: Sequence[range], like: str) -> Finding:
    """Name the parts with the `missing` numbers. `like` is the number of one that is there."""
    shown = [n for gap in missing for n in (*gap[:_MOST_LISTED], *gap[_MOST_LISTED:][-1:])]
    names, count = [numbering.name(number, like) for number in shown], sum(map(len, missing))
    return Finding(
        "missing-part",
        f"the run lacks {counted(count, 'part')}, and the events in them: {listed(names)}",
        facts={"count": count, "missing": names},
        advice="give all of its files",
    )


def _distinct(paths: Sequence[Path]) -> Iterator[Path]:
    """Leave out any second path to the same file, and refuse a file's compressed copy."""
    seen: dict[str, Path] = {}
    for path in paths:
        real = os.path.realpath(path)
        if not (twin := seen.get(without_compression(real))):
            yield seen.setdefault(without_compression(real), path)
        elif os.path.realpath(twin) != real and not is_pipe(path):
            raise FileError(path, f"it is the same part of the run as {twin}; give one of them")


@dataclass
class RunParts:
    """The files of one run, in order. `--follow` adds to them as it reads on."""

    files: list[InputFile]
    after_gap: set[Path] = field(default_factory=set)  # the parts that follow a missing one
    findings: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, given: "Path | Sequence[Path] | RunParts") -> "RunParts":
        """Take the files' identities, and put each numbered series in the order of its numbers.
        Other files stay where they were given."""
        if isinstance(given, RunParts):
            return given
        paths = list(_distinct([given] if isinstance(given, Path) else given))
        names = [without_compression(path.name) for path in paths]
        if len(set(names)) < len(names):  # the folders tell them apart
            names = [without_compression(os.path.abspath(path)) for path in paths]
        # A pipe's number is no part's: the shell counts those of <(zcat a) <(zcat b) downwards.
        names = ["" if is_pipe(path) else name for path, name in zip(paths, names, strict=True)]
        parts, places = cls([]), {name: place for place, name in enumerate(names)}
        ranks = list(range(len(paths)))
        for numbering, digits in _series(names).items():
            numbers = {place: int(number) for place, number in digits.items()}
            if numbering.unnumbered and (first := places.get(numbering.unnumbered)) is not None:
                numbers[first] = min(*numbers.values(), 1) - 1
            order = sorted(numbers, key=numbers.__getitem__)
            for place, rank in zip(order, sorted(ranks[place] for place in order), strict=True):
                ranks[place] = rank
            like = digits[order[-1]]
            parts._note_gaps(numbering, [(numbers[k], paths[k]) for k in order], like)
        parts.files = [identify(path) for _, path in sorted(zip(ranks, paths, strict=True))]
        return parts

    def _note_gaps(self, numbering: Numbering, series: list[tuple[int, Path]], like: str) -> None:
        steps = [later - earlier for (earlier, _), (later, _) in pairwise(series)]
        if not steps or numbering.may_have_gaps:
            return
        if numbering.follows_extension:
            series = [(0, series[0][1]), *series]  # such parts count from 0 or 1
        elif min(steps) > _LARGEST_STEP:
            return
        gaps = {path: range(a + 1, b) for (a, _), (b, path) in pairwise(series) if b > a + 1}
        if gaps:
            self.after_gap |= gaps.keys()
            self.findings.append(gap_finding(numbering, list(gaps.values()), like))

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.files]

    @property
    def has_pipe(self) -> bool:
        return not all(file.real_path for file in self.files)

    def named_in(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return the provenance `record` with these files among its inputs."""
        first, *later = (file.record() for file in self.files)
        named = {"events": first} | ({"later_parts": later} if later else {})
        others = {role: known for role, known in record["inputs"].items() if role != "later_parts"}
        return record | {"inputs": others | named}


def counts_parts(path: Path, given: Sequence[Path]) -> bool:
    """Whether the last number in a file's name is that of a part, and not that of a run.

    `given` are the files that the user named as one run, of which `path` is the last.
    """
    if not (found := last_number(path.name)):
        return False
    numbering, digits = found
    others = (last_number(other.name) for other in given[:-1])
    if numbering.follows_extension or any(other and other[0] == numbering for other in others):
        return True
    if not (unnumbered := numbering.unnumbered):
        return False
    first_two = path.with_name(unnumbered), path.with_name(numbering.name(1, digits))
    if int(digits) == 0 or all(map(stored_as, first_two)):
        return True
    if re.search(r"(?i)run[._-]$", numbering.before):
        return False
    says_so = _RUN_NUMBER.search(numbering.before) or re.search(
        r"(?i)part[._-]?$", numbering.before
    )
    return int(digits) == 1 or bool(says_so)


class NumberedFile(NamedTuple):
    number: int
    digits: str  # the number as the name has it
    numbering: Numbering
    path: Path


def numbered_beside(path: Path, is_first_part: bool, folder: int) -> list[NumberedFile]:
    """List, in order, the files in the open `folder` that are named as `path` is but for their last
    number. If `path` `is_first_part`, it lacks that number. A file goes before its compressed copy.
    """
    own, found = last_number(path.name), dict[int, NumberedFile]()
    start = re.split(r"[._\d-]", path.name)[0]
    for name in sorted(name for name in os.listdir(folder) if name.startswith(start)):
        if not (other := last_number(name)):
            continue
        numbering, digits = other
        if is_first_part:
            belongs = numbering.unnumbered == without_compression(path.name)
        else:
            belongs = own is not None and numbering == own[0]
        if belongs:
            file = NumberedFile(int(digits), digits, numbering, path.with_name(name))
            found.setdefault(file.number, file)
    return sorted(found.values())
