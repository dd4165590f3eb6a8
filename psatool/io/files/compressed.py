"""Read the bytes of a run's files in order, whether they are plain, gzip or bzip2."""

import bz2
import os
import time
import zlib
from pathlib import Path
from typing import Any

from psatool.io.files.pipes import is_pipe, next_part, open_descriptor, stop_following

_DECOMPRESSORS = {b"\x1f\x8b\x08": lambda: zlib.decompressobj(31), b"BZh": bz2.BZ2Decompressor}
_MAGIC_BYTES = 3
_STEP_BYTES = 1 << 18  # short steps keep all that could be decompressed before any damage
_POLL_SECONDS = 0.05
_LAST_BYTES = 64 << 20  # that are still read once following is to stop


def is_plain_file(path: Path) -> bool:
    """Whether a path is a regular file that is not compressed."""
    if is_pipe(path) or not path.is_file():
        return False
    with open(path, "rb", buffering=0) as file:
        return file.read(_MAGIC_BYTES) not in _DECOMPRESSORS


class ByteStream:
    """The bytes of one file or pipe, or of several in a row, read once and without seeking.

    A compressed file may have several members, and may be cut into parts anywhere. If one breaks
    off, `cut` is set. If it is damaged, `damage` says why, and the stream goes on with the next
    file. With `follow_seconds`, the last file and any parts after it are read as they grow, until
    that long has passed without data.
    """

    def __init__(self, *paths: Path, follow_seconds: float | None = None) -> None:
        self.compressed, self.cut, self.damage, self.damaged_at = False, False, "", 0
        self.delivered = 0  # bytes, after decompression
        self.has_caught_up = False  # set whenever a growing file is waited for
        self.starts: list[int] = []  # the bytes that were delivered before each file so far
        self.paths, self._part, self._follow_seconds = list(paths), -1, follow_seconds
        self.is_live = follow_seconds is not None or any(map(is_pipe, paths))
        self._stored_bytes = 0 if self.is_live else sum(path.stat().st_size for path in paths)
        self._read_bytes, self._stop_at = 0, float("inf")
        self._descriptor: int | None = None
        self._member: Any = None  # the decompressor of a member that has not ended
        self._waiting, self._is_plain = b"", True  # bytes that were read, and not yet used

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    @property
    def share_read(self) -> float:
        return self._read_bytes / self._stored_bytes if self._stored_bytes else 0.0

    def _read_raw(self, buffer: memoryview) -> int:
        """Read from the open file. Returns 0 at its end, for which a growing file is waited for."""
        began, may_grow = time.monotonic(), self._follow_seconds is not None
        while self._descriptor is not None and self._read_bytes < self._stop_at:
            # A file has ended only if it is found empty after the next part has appeared.
            is_last = not may_grow or stop_following.is_set() or bool(self.paths[self._part + 1 :])
            if stop_following.is_set():
                self._stop_at = min(self._stop_at, self._read_bytes + _LAST_BYTES)
            got = os.readv(self._descriptor, [buffer])
            self._read_bytes += got
            if got or is_last or is_pipe(self.paths[-1]):
                return got
            if following := next_part(self.paths[-1]):
                self.paths.append(following)
            elif time.monotonic() - began > (self._follow_seconds or 0):
                break
            else:
                self.has_caught_up = True
                time.sleep(_POLL_SECONDS)
        return 0

    def _read_ahead(self, least: int) -> bool:
        """Make `least` bytes wait. Returns whether the open file had that many."""
        buffer = memoryview(bytearray(_STEP_BYTES))
        while len(self._waiting) < least and (got := self._read_raw(buffer)):
            self._waiting += buffer[:got]
        return len(self._waiting) >= least

    def _open_next(self) -> bool:
        self.close()
        if self._part + 1 == len(self.paths):
            self.cut |= self._member is not None
            return False
        self._part, self._waiting = self._part + 1, b""
        self.starts.append(self.delivered)
        self._descriptor = open_descriptor(self.paths[self._part])
        self._read_ahead(_MAGIC_BYTES)
        if self._waiting[:_MAGIC_BYTES] in _DECOMPRESSORS:
            self.cut, self._member = self.cut or self._member is not None, None
            self._is_plain, self.compressed = False, True
        else:
            self._is_plain = self._member is None
        return True

    def _read_plain(self, buffer: memoryview) -> int:
        if not (count := min(len(self._waiting), len(buffer))):
            return self._read_raw(buffer)
        buffer[:count], self._waiting = self._waiting[:count], self._waiting[count:]
        return count

    def _decompress(self, most: int) -> bytes:
        """The open file's next bytes, or none at its end."""
        while True:
            if self._member is None:
                while self._read_ahead(1) and not self._waiting[0]:  # a tape's padding
                    self._waiting = self._waiting.lstrip(b"\0")
                self._read_ahead(_MAGIC_BYTES)
                if not self._waiting:
                    return b""
                if self._waiting[:_MAGIC_BYTES] not in _DECOMPRESSORS:
                    raise zlib.error("a member is followed by something else")
                self._member = _DECOMPRESSORS[self._waiting[:_MAGIC_BYTES]]()
            before = self._member.copy() if hasattr(self._member, "copy") else None
            try:
                data = self._member.decompress(self._waiting, most)
            except zlib.error:  # salvage what comes before the damage, in ever shorter steps
                if most == 1:
                    raise
                self._member, most = before, most // 2
                continue
            self._waiting = getattr(self._member, "unconsumed_tail", b"")
            if has_ended := self._member.eof:
                self._waiting, self._member = self._member.unused_data, None
            if data or not (has_ended or self._read_ahead(1)):
                return data

    def read_some(self, buffer: memoryview) -> int:
        """Read into `buffer` as soon as there are any bytes. Returns 0 only at the end."""
        while self._descriptor is not None or self._open_next():
            try:
                if self._is_plain:
                    got = self._read_plain(buffer)
                else:
                    got = len(data := self._decompress(min(len(buffer), _STEP_BYTES)))
                    buffer[:got] = data
            except (zlib.error, OSError) as error:
                if getattr(error, "errno", None):  # the disk's failure, and not the file's
                    raise
                if not self.damage:
                    self.damage, self.damaged_at = str(error), self.delivered
                got, self._member = 0, None
            self.delivered += got
            if got:
                return got
            self.close()
        return 0

    def fill(self, buffer: memoryview) -> int:
        """Read into `buffer`. Returns the number of bytes, which is smaller only at the end."""
        done = 0
        while done < len(buffer) and (got := self.read_some(buffer[done:])):
            done += got
        return done
