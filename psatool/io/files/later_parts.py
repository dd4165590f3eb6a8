"""Find the parts of a followed run as they appear in its folder."""

import os
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path

from psatool.core.findings import Finding
from psatool.io.files.claim import hidden_beside
from psatool.io.files.identity import InputFile
from psatool.io.files.parts import (
    NumberedFile,
    RunParts,
    counts_parts,
    gap_finding,
    last_number,
    listed,
    numbered_beside,
    stored_as,
)
from psatool.io.files.pipes import is_pipe
from psatool.io.files.sidecar import read_sidecar

_STALE_SECONDS = 60  # a part that is so much older than the run's first is left from another run


def _holds_data(path: Path | None) -> bool:
    with suppress(OSError):
        return path is not None and (is_pipe(path) or path.stat().st_size > 0)
    return False


def _is_output(path: Path) -> bool:
    """Whether psatool has written a file, or is writing it."""
    return hidden_beside(path, "lock").exists() or bool(read_sidecar(path))


def _place_among_parts(file: InputFile) -> Path | None:
    """The path beside which a file's later parts will appear. A link such as current.dat stands for
    the run that it leads to now, and not for any that it may lead to later."""
    if file.real_path and file.real_path.name == file.path.name:
        return file.path.parent.resolve() / file.path.name
    return file.real_path


class LaterParts:
    """The queue of a run's parts after its first: those that were given, and then those that
    appear. What was not read goes into `findings` and `notes`."""

    def __init__(self, parts: RunParts, findings: list[Finding], notes: list[str]) -> None:
        self._parts, self._findings, self._notes = parts, findings, notes
        self._queue = deque(parts.files[1:])  # each with the size that it was last seen to have
        self._last_given = path = _place_among_parts(parts.files[-1])
        self._is_numbered = bool(path and counts_parts(path, parts.paths))
        found = last_number(path.name) if path and self._is_numbered else None
        self._number = int(found[1]) if found else -1  # of the last part that is known
        if path:  # a descriptor still lists the folder after that has been renamed
            self._folder = os.open(path.parent, os.O_RDONLY)
            weakref.finalize(self, os.close, self._folder)

    def hold_data(self) -> bool:
        """Whether any queued part has data."""
        return any(_holds_data(stored_as(file.real_path or file.path)) for file in self._queue)

    def take(self) -> InputFile:
        """Remove the next part that still exists, even if compressed. They must `hold_data`."""
        while (file := self._queue.popleft()).real_path:
            if path := stored_as(file.real_path):
                return file if path == file.real_path else InputFile(path, path)
            self._report_unread([file.path.name] * bool(file.size), "it has been moved or deleted")
        return file

    def _is_in_place(self) -> bool:
        """Whether the run's folder is still at its path."""
        with suppress(OSError):
            path = self._last_given
            return bool(path and os.path.samestat(path.parent.stat(), os.fstat(self._folder)))
        return False

    def _listed(self) -> list[NumberedFile]:
        """List the files that are named as the parts after the last known one."""
        with suppress(OSError):
            path = self._last_given
            found = numbered_beside(path, not self._is_numbered, self._folder) if path else []
            return [f for f in found if f.number > self._number and not _is_output(f.path)]
        return []

    def _is_doubtful(self, file: NumberedFile) -> bool:
        """Whether a file may be another run, as co60_41.dat is beside co60.dat."""
        return self._number < 0 and file.number > 1 and not file.numbering.follows_extension

    def look(self, open_part: int, past_gaps: bool) -> None:
        """Queue the parts that have appeared. A missing one is waited for, unless `past_gaps`.
        `open_part` is the descriptor of the one that is being read, which may have been renamed."""
        earliest = self._parts.files[0].modified_ns / 1e9 - _STALE_SECONDS
        for file in self._listed() if self._is_in_place() else ():
            gap = range(max(self._number + 1, 1), file.number)
            if (gap and not past_gaps) or self._is_doubtful(file):
                return
            with suppress(OSError):
                stat = file.path.stat()
                is_new = stat.st_mtime > earliest and not os.path.samestat(
                    stat, os.fstat(open_part)
                )
                if is_new and file.path.is_file() and (stat.st_size or not gap):
                    if gap:
                        self._parts.after_gap.add(file.path)
                        self._findings.append(gap_finding(file.numbering, [gap], file.digits))
                    self._queue.append(InputFile(file.path, file.path.resolve(), stat.st_size))
                    self._number = file.number

    def _report_unread(self, names: list[str], reason: str) -> None:
        if names:
            problem = f"{listed(names)} was not read: {reason}"
            advice = "if it is part of the run, locate the run again with all its files"
            self._findings.append(Finding("unread", problem, facts={"files": names}, advice=advice))

    def report_rest(self) -> None:
        """Name the files that look like the run's next, once it has ended without them."""
        later = self._listed()
        doubtful = [file.path.name for file in later[:1] if self._is_doubtful(file)]
        paths = [file.path for file in self._queue] + [file.path for file in later if not doubtful]
        if self._last_given and not self._is_in_place():
            return self._report_unread([path.name for path in paths], "its folder has been moved")
        had_data = {file.path for file in self._queue if file.size}
        names = [path.name for path in paths if path in had_data or _holds_data(stored_as(path))]
        self._report_unread(names, "it came too late, has been moved, or is older than the run")
        if (
            (path := self._last_given)
            and not self._is_numbered
            and (found := last_number(path.name))
        ):
            numbering, digits = found
            following = stored_as(path.with_name(numbering.name(int(digits) + 1, digits)))
            if following and _holds_data(following) and numbering.unnumbered:
                doubtful.append(following.name)  # its number is set off, as a part's would be
            elif following and _holds_data(following):
                self._notes.append(f"{following.name} was taken for another run, and was not read")
        for name in doubtful:
            problem = f"{name} was taken for another run, and was not read"
            advice = "if it is a part of this one, give both files"
            self._findings.append(Finding("next-run", problem, mended=True, advice=advice))
