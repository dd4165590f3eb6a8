"""A file of traces that psatool reads byte by byte, and that may therefore be compressed."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from psatool.io.files.compressed import ByteStream, first_bytes, is_plain_file
from psatool.io.files.parts import RunParts
from psatool.io.lazy_array import temporary_copy
from psatool.io.row_file import RowFile

Start = Callable[[int], bytes]
"""Gives so many of a file's first bytes, or all that it has."""


class BinaryFile(RowFile):
    @staticmethod
    @abstractmethod
    def begins(start: Start) -> bool:
        """Whether a file that starts so is in this format."""

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return cls.begins(partial(first_bytes, path))

    def _open_bytes(self) -> tuple[int, int, ByteStream | None]:
        """Return the descriptor and the size of the uncompressed bytes. A compressed file is
        unpacked into TMPDIR, and the stream that did so is returned too, as it knows any damage."""
        if is_plain_file(self.identity):
            return self._descriptor, self.identity.size, None
        with closing(ByteStream(RunParts([self.identity]))) as stream:
            return *temporary_copy(stream, self._opened), stream
