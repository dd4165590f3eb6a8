"""A file's bytes in order, whether it is plain, gzip or bzip2."""

import bz2
import gzip
import zlib
from pathlib import Path
from typing import Any, Self

_OPENERS = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}


class ByteStream:
    """Where the compression breaks off or is damaged, the stream ends, and `damage` says why."""

    def __init__(self, path: Path) -> None:
        with open(path, "rb") as file:
            opener: Any = _OPENERS.get(file.read(3))
        self.compressed, self.damage, self.cut = opener is not None, "", False
        self._raw = open(path, "rb", buffering=0)  # noqa: SIM115  closed with this stream
        self._file: Any = opener(self._raw) if opener else self._raw

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._file.close()
        self._raw.close()

    @property
    def stored_offset(self) -> int:
        return self._raw.tell()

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
