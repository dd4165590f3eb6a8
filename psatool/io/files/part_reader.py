"""Read the stored bytes of a run's parts, each in its turn."""

import os
from contextlib import ExitStack, suppress

from psatool.core.findings import Finding, counted
from psatool.io.files.identity import InputFile
from psatool.io.files.parts import RunParts
from psatool.io.files.pipes import open_descriptor

INPUT_CHANGED = "input-changed"  # the kind of a finding that makes the command fail


class PartReader:
    """Reads each file up to the size that it had when the run was opened, and a pipe to its end."""

    has_caught_up = False  # set whenever a growing file is waited for

    def __init__(self, parts: RunParts) -> None:
        self.parts, self.read_bytes = parts, 0
        self.findings: list[Finding] = []  # complete once `open_next` has returned False
        self.notes: list[str] = []
        self._part = -1
        self._descriptor, self._position, self._opened = -1, 0, ExitStack()

    @property
    def file(self) -> InputFile:
        """The part that is being read."""
        return self.parts.files[self._part]

    def close(self) -> None:
        self._opened.close()

    def open_next(self) -> bool:
        """Go on to the next part. Returns whether there is one."""
        self.close()
        if self._part + 1 == len(self.parts.files):
            self._report_growth()
            return False
        self._part, self._position = self._part + 1, 0
        if self.file.real_path:
            self._descriptor = self._opened.enter_context(self.file.opened())
        else:
            self._descriptor = self._open_pipe()
            self._opened.callback(os.close, self._descriptor)
        return True

    def _open_pipe(self) -> int:
        return open_descriptor(self.file.path)

    def read(self, buffer: memoryview) -> int:
        """Read from the open part into `buffer`. Returns the bytes, which are 0 at its end."""
        if self.file.real_path:
            with self.file.checked(self._descriptor, may_grow=True):
                wanted = buffer[: self.file.size - self._position]
                return self._counted(os.preadv(self._descriptor, [wanted], self._position))
        return self._counted(os.readv(self._descriptor, [buffer]))

    def _counted(self, size: int) -> int:
        self._position += size
        self.read_bytes += size
        return size

    def _report_growth(self) -> None:
        """Name the parts that are now longer than what was read of them."""
        for file in self.parts.files:
            with suppress(OSError):  # it has been moved away
                if file.real_path and (more := file.real_path.stat().st_size - file.size) > 0:
                    is_last = file is self.parts.files[-1]
                    problem = (
                        f"{file.path} has {counted(more, 'more byte')} than were read, since it "
                        + ("was still growing" if is_last else "grew after the next part had begun")
                    )
                    kind = "unread" if is_last else INPUT_CHANGED
                    advice = "run again once it is complete"
                    self.findings.append(
                        Finding(kind, problem, facts={"bytes": more}, advice=advice)
                    )
