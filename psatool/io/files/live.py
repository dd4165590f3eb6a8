"""Show an output under its name while it is still being written, as `--follow` does."""

import fcntl
import io
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from psatool.io.files.claim import open_scratch, remove_scratch, scratch_name

_INTERVAL_SECONDS, _COPY_BYTES = 1.0, 16 << 20


class _Copy(NamedTuple):
    path: Path  # a hidden name, which it keeps while it is also the output
    descriptor: int
    outdated: list[range]  # the bytes that have changed since it was last brought up to date


class LiveFile(io.FileIO):
    """The `temporary` file of an `output`, whose present content `publish` puts in that place.

    HDF5 and ROOT rewrite their indices in place, so a reader or a crash could find the file half
    changed. Two copies therefore take turns: one is the output, while the other is updated. A file
    that `only_grows` needs no copies, and simply becomes the output.
    """

    def __init__(self, temporary: Path, output: Path, only_grows: bool = False) -> None:
        super().__init__(temporary, "r+")
        self._temporary, self._only_grows = temporary, only_grows
        self._output, self._copies, self._published_at = output.resolve(), list[_Copy](), 0.0

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        while (done := self.tell() - start) < len(view):
            super().write(view[done:])
        for copy in self._copies:
            copy.outdated.append(range(start, start + done))
        return done

    def is_due(self, has_paused: bool) -> bool:
        """Whether to publish now. If the input `has_paused`, there may be no later chance."""
        return has_paused or time.monotonic() - self._published_at > _INTERVAL_SECONDS

    def publish(self) -> None:
        """Replace the output at one stroke. What has been written so far must be a valid file."""
        if self._only_grows:
            os.fsync(self.fileno())
            if not self._published_at:
                os.replace(self._temporary, self._output)
        else:
            self._publish_copy()
        self._published_at = time.monotonic()

    def _publish_copy(self) -> None:
        size = os.fstat(self.fileno()).st_size
        copy = self._unused_copy(size)
        while copy.outdated:
            changed = copy.outdated.pop()
            for start in changed[::_COPY_BYTES]:
                data = os.pread(self.fileno(), min(changed.stop - start, _COPY_BYTES), start)
                while data:
                    done = os.pwrite(copy.descriptor, data, start)
                    data, start = data[done:], start + done
        os.ftruncate(copy.descriptor, size)
        os.fsync(copy.descriptor)
        moved = copy.path  # for good, on a file system without hard links
        with suppress(OSError):
            os.link(copy.path, second_name := scratch_name(self._output))
            moved = second_name
        os.replace(moved, self._output)

    def _unused_copy(self, size: int) -> _Copy:
        """The copy that is not the output now; or a new one, if a reader has that one locked."""
        if len(self._copies) == 2:
            self._copies.reverse()
            copy = self._copies[-1]
            with suppress(OSError):
                copy.path.stat()
                fcntl.flock(copy.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                fcntl.flock(copy.descriptor, fcntl.LOCK_UN)
                return copy
            self._discard_copy()
        path = scratch_name(self._output)
        self._copies.append(_Copy(path, open_scratch(path), [range(size)]))
        return self._copies[-1]

    def _discard_copy(self) -> None:
        copy = self._copies.pop()
        remove_scratch(copy.path)
        os.close(copy.descriptor)

    def close(self) -> None:
        while self._copies:
            self._discard_copy()
        super().close()


@contextmanager
def live_file(output: Path, only_grows: bool) -> Iterator[LiveFile]:
    """Open a new `LiveFile`. What was last published stays. The caller holds the output's lock."""
    os.close(open_scratch(temporary := scratch_name(output.resolve())))
    try:
        with LiveFile(temporary, output, only_grows) as file:
            yield file
    finally:
        remove_scratch(temporary)
