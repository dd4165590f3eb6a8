"""Read the bytes of a run's files in order, whether they are plain, gzip or bzip2."""

import bz2
import os
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from psatool.io.files.follow import Follower
from psatool.io.files.identity import InputFile
from psatool.io.files.part_reader import PartReader
from psatool.io.files.parts import RunParts

_DECOMPRESSORS = {b"\x1f\x8b\x08": lambda: zlib.decompressobj(31), b"BZh": bz2.BZ2Decompressor}
_MAGIC_BYTES = 3
_STEP_BYTES = 1 << 18  # short steps keep all that could be decompressed before any damage


def is_plain_file(file: InputFile) -> bool:
    """Whether an input is a regular file that is not compressed."""
    if not file.real_path:
        return False
    with file.opened() as descriptor:
        return os.read(descriptor, _MAGIC_BYTES) not in _DECOMPRESSORS


class ByteStream:
    """The bytes of one file or pipe, or of several in a row, read once and without seeking.

    A compressed file may have several members, and may be cut into parts anywhere. If one breaks
    off, `cut` is set. If it is damaged, `damage` says why, and the stream goes on with the next
    file. With `follow_seconds`, the last file and any parts after it are read as they grow, until
    that long has passed without data.
    """

    def __init__(self, parts: RunParts, follow_seconds: float | None = None) -> None:
        self.compressed, self.cut, self.damage, self.damaged_at = False, False, "", 0
        self.delivered = 0  # bytes, after decompression
        self.starts: list[int] = []  # the bytes that were delivered before each file so far
        self.is_live = follow_seconds is not None or parts.has_pipe
        self._stored_bytes = 0 if self.is_live else sum(file.size for file in parts.files)
        self.parts = parts
        self.reader = (
            PartReader(parts) if follow_seconds is None else Follower(parts, follow_seconds)
        )
        self._is_open = self._has_ended = False
        self._member: Any = None  # the decompressor of a member that has not ended
        self._waiting, self._is_plain = b"", True  # bytes that were read, and not yet used

    def close(self) -> None:
        self.reader.close()

    @property
    def share_read(self) -> float:
        return self.reader.read_bytes / self._stored_bytes if self._stored_bytes else 0.0

    def _read_ahead(self, least: int) -> bool:
        """Make `least` bytes wait. Returns whether the open file had that many."""
        buffer = memoryview(bytearray(_STEP_BYTES))
        while len(self._waiting) < least and (got := self.reader.read(buffer)):
            self._waiting += buffer[:got]
        return len(self._waiting) >= least

    def _open_next(self) -> bool:
        self._has_ended = self._has_ended or not self.reader.open_next()
        if self._has_ended or self.reader.file.path in self.parts.after_gap:
            self.cut |= self._member is not None
            self._member = None
        if self._has_ended:
            return False
        self._is_open, self._waiting = True, b""
        self.starts.append(self.delivered)
        self._read_ahead(_MAGIC_BYTES)
        if self._waiting[:_MAGIC_BYTES] in _DECOMPRESSORS:
            self.cut, self._member = self.cut or self._member is not None, None
            self._is_plain, self.compressed = False, True
        else:
            self._is_plain = self._member is None
        return True

    def _read_plain(self, buffer: memoryview) -> int:
        if not (count := min(len(self._waiting), len(buffer))):
            return self.reader.read(buffer)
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
        while self._is_open or self._open_next():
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
            self._is_open = False
        return 0

    def fill(self, buffer: memoryview) -> int:
        """Read into `buffer`. Returns the number of bytes, which is smaller only at the end."""
        done = 0
        while done < len(buffer) and (got := self.read_some(buffer[done:])):
            done += got
        return done

    def __iter__(self) -> Iterator[memoryview]:
        """Yield all the bytes that are left, in one buffer that is used again and again."""
        buffer = memoryview(bytearray(_STEP_BYTES))
        while got := self.read_some(buffer):
            yield buffer[:got]


def first_bytes(path: Path, count: int) -> bytes:
    """Read a file's first `count` bytes, or as many as it has, after any decompression."""
    with closing(ByteStream(RunParts([InputFile.at(path)]))) as stream:
        buffer = memoryview(bytearray(count))
        return buffer[: stream.fill(buffer)].tobytes()
