"""A file's bytes in order, whether it is plain, gzip or bzip2."""

import bz2
import gzip
import os
import zlib
from collections.abc import Callable, Iterator
from itertools import chain, count
from pathlib import Path
from typing import Any, Self

import numpy as np

from psatool.core.arrays import PAGE, Array, placed_like
from psatool.core.threads import Mapper

_OPENERS = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}


class ByteStream:
    """Where the compression breaks off or is damaged, the stream ends, and `damage` says why."""

    def __init__(self, path: Path) -> None:
        with open(path, "rb") as file:
            opener: Any = _OPENERS.get(file.read(3))
        self.compressed, self.damage, self.cut = opener is not None, "", False
        self._path = path
        self._raw = open(path, "rb", buffering=0)  # noqa: SIM115  closed with this stream
        self._file: Any = opener(self._raw) if opener else self._raw

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._file.close()
        self._raw.close()

    def buffers(
        self, size: int, room: int, each: Mapper, look: Callable[[Array], Any]
    ) -> Iterator[tuple[Array, float, Any]]:
        """The stream, `size` bytes at a time after `room` spare ones, up to a shorter piece; the
        share of the file that is read; and what `look` makes of those bytes. `each` may do that
        for a plain file in parallel."""

        def read(offset: int) -> tuple[Array, float, Any]:
            buffer, end = (self._read_on if self.compressed else self._read_at)(size, room, offset)
            return buffer, end / stored, look(buffer[room:])

        stored = max(os.fstat(self._raw.fileno()).st_size, 1)
        ahead = range(0, 0 if self.compressed else stored, size)
        # A file that has grown since it was opened is read to its new end.
        for piece in chain(each(read, ahead), map(read, count(len(ahead) * size, size))):
            yield piece
            if len(piece[0]) < room + size:
                return

    def _read_on(self, size: int, room: int, _: int) -> tuple[Array, int]:
        buffer = np.empty(room + size, np.uint8)
        return buffer[: room + self.fill(buffer[room:].data)], self._raw.tell()

    def _read_at(self, size: int, room: int, offset: int) -> tuple[Array, int]:
        memory, end = np.empty(room + size + PAGE, np.uint8), room
        buffer = placed_like(memory, room + size, offset - room)
        with open(self._path, "rb", buffering=0) as file:  # this stream may be closed by now
            file.seek(offset)
            while got := file.readinto(buffer[end:].data):
                end += got
        return buffer[:end], offset + end - room

    def fill(self, buffer: memoryview) -> int:
        """Returns how many bytes it read: fewer than fit only at the end."""
        read, done = self._file.readinto1 if self.compressed else self._file.readinto, 0
        try:
            while done < len(buffer) and not (self.damage or self.cut):
                if not (
                    got := read(buffer[done : done + (1 << 18 if self.compressed else 1 << 30)])
                ):
                    break
                done += got
        except EOFError:
            self.cut = True
        except (zlib.error, OSError) as error:
            if getattr(error, "errno", None):  # the disk's failure, and not the file's
                raise
            self.damage = str(error)
        return done


def head_of(path: Path, size: int) -> bytes:
    buffer = memoryview(bytearray(size))
    with ByteStream(path) as stream:
        return bytes(buffer[: stream.fill(buffer)])
