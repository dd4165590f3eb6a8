"""Read a run that is still being written, as `--follow` does."""

import math
import os
import select
import time
from contextlib import suppress

from psatool.core.errors import ChangedError
from psatool.core.findings import Finding
from psatool.io.files.identity import InputFile
from psatool.io.files.later_parts import LaterParts
from psatool.io.files.part_reader import INPUT_CHANGED, PartReader
from psatool.io.files.parts import RunParts
from psatool.io.files.pipes import open_descriptor, stop_following

_POLL_SECONDS, _LISTING_SECONDS = 0.05, 0.25  # between looks at the file, and at its folder
_SETTLE_SECONDS = 1.0  # of silence before a part is left, in case its writer flushes it late
_LAST_BYTES = 64 << 20  # that are still read once a signal has ended the run


def _unread(file: InputFile) -> InputFile:
    """The identity of a file of which nothing has been read. It grows with every read."""
    return InputFile(file.path, file.real_path, 0, file.modified_ns)


class Follower(PartReader):
    """Reads the given parts as they grow, and those that appear after them, until `idle_seconds`
    pass without data or `stop_following` is set. `parts` always names what has been read."""

    def __init__(self, parts: RunParts, idle_seconds: float) -> None:
        super().__init__(parts)
        self._idle_seconds, self._stop_at = idle_seconds, math.inf
        self._later = LaterParts(parts, self.findings, self.notes)
        parts.files[:] = [_unread(parts.files[0])]
        self._has_part_ended = self._has_failed = False
        self._next_listing = 0.0

    def _open_pipe(self) -> int:
        return open_descriptor(self.file.path, waits=False)

    def open_next(self) -> bool:
        may_go_on = self._part >= 0 and not self._has_failed and self.read_bytes < self._stop_at
        if may_go_on and self._later.hold_data():
            self.parts.files.append(_unread(self._later.take()))
        self._has_part_ended = False
        if super().open_next():
            return True
        self._later.report_rest()
        return False

    def read(self, buffer: memoryview) -> int:
        began, size = time.monotonic(), -1
        while not self._has_part_ended and self.read_bytes < self._stop_at:
            if size != (size := os.fstat(self._descriptor).st_size):  # a copy over it is no silence
                began = time.monotonic()
            silence = time.monotonic() - began
            is_over = stop_following.is_set() or silence > self._idle_seconds
            if stop_following.is_set():
                self._stop_at = min(self._stop_at, self.read_bytes + _LAST_BYTES)
            try:
                if got := self._read_new(buffer):
                    return got
                if is_over and not self._later.hold_data():
                    self._later.look(self._descriptor, past_gaps=True)
                if is_over or (self._has_settled(silence) and self._has_next()):
                    # The part has ended only if it is found so after the next one has had data.
                    if got := self._read_new(buffer):
                        return got
                    if self.file.real_path and not self.file.is_start_of(self._descriptor):
                        raise ChangedError(self.file.path)
                    break
            except ChangedError:
                self._fail()
                break
            self.has_caught_up = True
            time.sleep(_POLL_SECONDS * bool(self.file.real_path))
        self._has_part_ended = True
        return 0

    def _read_new(self, buffer: memoryview) -> int:
        """Read what has been added to the open part, or to a longer copy that has replaced it."""
        if not (path := self.file.real_path):
            if not select.select([self._descriptor], [], [], _POLL_SECONDS)[0]:
                return 0
            self._has_part_ended = not (got := super().read(buffer))
            return got
        if got := self._read_file(buffer):
            return got
        with suppress(FileNotFoundError):  # a file that was moved away can still be read
            if not os.path.samestat(path.stat(), os.fstat(self._descriptor)):  # as rsync does
                os.dup2(new := os.open(path, os.O_RDONLY), self._descriptor, inheritable=False)
                os.close(new)
                return self._read_file(buffer)
        return 0

    def _read_file(self, buffer: memoryview) -> int:
        file, descriptor = self.file, self._descriptor
        if file.may_be_restored(descriptor):  # as while cp writes a longer copy over it
            return 0
        got = os.preadv(descriptor, [buffer], file.size)
        longer = file.as_now(descriptor, file.size + got)
        is_whole = os.fstat(descriptor).st_size >= longer.size
        if is_whole and file.is_start_of(descriptor):
            self.parts.files[self._part] = longer
            return self._counted(got)
        if is_whole and not file.may_be_restored(descriptor):
            raise ChangedError(file.path)
        return 0

    def _fail(self) -> None:
        """End the run here, so that the events before the change are still written."""
        self._has_failed = True
        problem = (
            f"{self.file.path} was cut short or replaced by other data after {self.file.size:,} "
            "bytes had been read, so the output ends there"
        )
        advice = "give each run a name of its own, and locate the new file separately"
        self.findings.append(Finding(INPUT_CHANGED, problem, advice=advice))

    def _report_growth(self) -> None:
        if not self._has_failed:
            super()._report_growth()

    def _has_settled(self, silence: float) -> bool:
        """Whether the open file has not been written to for a while."""
        age = time.time() - self.file.modified_ns / 1e9
        return bool(self.file.real_path) and max(silence, age) > _SETTLE_SECONDS

    def _has_next(self) -> bool:
        """Whether a later part holds data, with none missing before it."""
        if not self._later.hold_data() and time.monotonic() > self._next_listing:
            self._next_listing = time.monotonic() + _LISTING_SECONDS
            self._later.look(self._descriptor, past_gaps=False)
        return self._later.hold_data()
