"""A raw run's files or pipe, whose first bytes show its format."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from psatool.core.arrays import Array
from psatool.core.errors import FileError
from psatool.io.files.compressed import ByteStream
from psatool.io.files.read_ahead import Next, ReadAhead

BUFFER_BYTES = 16 << 20
_ROOM = 2 << 20  # bytes before a buffer, for what the last one left unfinished
_MOST_HEAD_BYTES = 512 << 20  # of other detectors' records, before the first trace


class RawInput:
    """The consecutive `parts` of a run. See `ByteStream` for `follow_seconds`.

    Files can be read again and again. A pipe, or a file that is followed, can be read only once.
    """

    def __init__(self, parts: Sequence[Path], follow_seconds: float | None = None) -> None:
        self.path, self._parts, self._follow_seconds = parts[0], parts, follow_seconds
        self._unread: ReadAhead | None = self._open()
        self.is_live, self.head = self._unread.stream.is_live, b""

    def _open(self) -> ReadAhead:
        stream = ByteStream(*self._parts, follow_seconds=self._follow_seconds)
        return ReadAhead(stream, BUFFER_BYTES, _ROOM)

    def read_head(
        self, is_enough: Callable[[bytes], bool], may_go_on: Callable[[bytes], bool]
    ) -> None:
        """Set `head` to the first of the run's bytes that `is_enough`, or to all that were read.

        Beyond one buffer, it reads on only if `may_go_on`, given the run's very first bytes.
        """
        assert self._unread
        first, read = b"", 0
        while True:
            piece = self._unread.peek()
            self.head = self.head[-BUFFER_BYTES // 4 :] + piece.data.tobytes()
            first, read = (
                (first + self.head[:64])[:64] if read < 64 else first,
                read + len(piece.data),
            )
            if piece.next == Next.END or is_enough(self.head) or read >= _MOST_HEAD_BYTES:
                return
            if read >= BUFFER_BYTES and not may_go_on(first):
                return

    @property
    def problem(self) -> str:
        """What was wrong with the compression of the head, if anything."""
        assert self._unread
        stream = self._unread.stream
        return f"corrupt ({stream.damage})" if stream.damage else "cut off" * stream.cut

    def pieces(self, inspect: Callable[[Array], Any]) -> ReadAhead:
        """The run from its start. Close the result."""
        if not self._unread and self.is_live:
            raise FileError(self.path, "this work reads the run twice, so it needs a real file")
        pieces, self._unread = self._unread or self._open(), None
        pieces.inspect, self.head = inspect, b""
        return pieces

    def close(self) -> None:
        if self._unread:
            self._unread.close()
