"""The identity of an input file, which is taken once and checked whenever the file has been read.

So the bytes that give a result are those of the file that its provenance names, even if another
program copies over that file meanwhile.
"""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.errors import ChangedError, FileError

_END_BYTES = 1024  # at each end of a file; in a raw stream they hold timestamps and noisy samples


def _checksums(descriptor: int, size: int) -> tuple[int, int]:
    """Return the checksums of the start and of the end of a file's first `size` bytes."""
    count = min(size, _END_BYTES)
    first, last = (zlib.crc32(os.pread(descriptor, count, at)) for at in (0, size - count))
    return first, last


class InputFile(NamedTuple):
    """A file as it was at one moment, or a pipe. It holds for any machine that sees the file."""

    path: Path  # as the user gave it
    real_path: Path | None = None  # without symbolic links; None for a pipe
    size: int = 0
    modified_ns: int = 0
    checksums: tuple[int, int] = (0, 0)  # of its two ends
    linked: tuple["InputFile", ...] = ()  # the files that an HDF5 file links to

    @classmethod
    def at(cls, path: Path) -> "InputFile":
        """Take the identity of the regular file that is now at `path`."""
        with (file := cls(path, path.resolve())).opened() as descriptor:
            return file.as_now(descriptor)

    def as_now(self, descriptor: int, size: int | None = None) -> "InputFile":
        """Take the identity again from the open file, or from only its first `size` bytes."""
        stat = os.fstat(descriptor)
        size = stat.st_size if size is None else size
        checksums = _checksums(descriptor, size)
        return self._replace(size=size, modified_ns=stat.st_mtime_ns, checksums=checksums)

    def record(self) -> dict[str, Any]:
        """Return what a provenance says of the file."""
        if not self.real_path:
            return {"path": str(self.path)}
        known = {"path": str(self.real_path), "bytes": self.size, "modified_ns": self.modified_ns}
        known["start_crc32"] = self.checksums[0]
        linked = [file.real_path and [file.size, file.modified_ns] for file in self.linked]
        return known | {"linked": linked} if linked else known

    @contextmanager
    def opened(self) -> Iterator[int]:
        """Yield a descriptor of whatever file is now in this one's place."""
        try:
            descriptor = os.open(self.real_path or self.path, os.O_RDONLY)
        except OSError as error:
            problem = f"it cannot be opened ({error.strerror}); leave it in place during the run"
            raise FileError(self.path, problem) from error
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def is_start_of(self, descriptor: int) -> bool:
        """Whether the open file is this one, with or without more bytes at its end."""
        return _checksums(descriptor, self.size) == self.checksums

    def may_be_restored(self, descriptor: int) -> bool:
        """Whether the open file could be an unfinished copy of this one."""
        if (size := os.fstat(descriptor).st_size) >= self.size:
            return False
        return size < _END_BYTES or _checksums(descriptor, self.size)[0] == self.checksums[0]

    def require_unchanged(self, descriptor: int | None = None, may_grow: bool = False) -> None:
        """Raise `ChangedError` unless the open file, or else the one at the path, is still this
        one. A raw stream `may_grow`, since that changes none of its earlier events."""
        if descriptor is None:
            with self.opened() as descriptor:
                return self.require_unchanged(descriptor, may_grow)
        now = os.fstat(descriptor)
        is_untouched = (now.st_size, now.st_mtime_ns) == (self.size, self.modified_ns)
        has_grown = may_grow and now.st_size > self.size
        if not ((is_untouched or has_grown) and self.is_start_of(descriptor)):
            raise ChangedError(self.path)

    @contextmanager
    def checked(self, descriptor: int | None = None, may_grow: bool = False) -> Iterator[None]:
        """Call `require_unchanged` after a block that reads the file. If the block failed because
        of a change, that is the error which is raised."""
        try:
            yield
        finally:
            self.require_unchanged(descriptor, may_grow)

    def require_links_unchanged(self) -> None:
        for file in self.linked:
            if file.real_path:
                file.require_unchanged()
