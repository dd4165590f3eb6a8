"""Read a stream in a thread of its own, and hand on what has come when the input is slow."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.io.files.compressed import ByteStream
from psatool.io.files.spool import Spool

BUFFER_BYTES = 16 << 20
_ROOM = 2 << 20  # bytes before a buffer, for what the last one left unfinished
_PEEKED_BYTES = 40 << 20  # of the pieces before the first trace; more wait in a temporary file
# An input is slow if the work has waited for it during over half of this time. The first pause
# comes later, so that a short run through a pipe is cut into the same chunks as from a file.
PAUSE_SECONDS, _FIRST_PAUSE_SECONDS = 0.5, 1.0
_FAST_PIPE = 200e6  # bytes a second; a pipe that gives more is not slow, even if it is waited for


class Next(IntEnum):
    """What follows a piece of a stream."""

    MORE = 0
    PAUSE = 1  # the input is slow: finish all that has come
    END = 2


class Piece(NamedTuple):
    buffer: Array
    start: int  # the bytes before this are spare room, which may be written
    next: Next
    share_read: float
    notes: Any = None  # what `inspect` made of the data, if it has seen them

    @property
    def data(self) -> Array:
        return self.buffer[self.start :]


class ReadAhead:
    """The pieces of a `stream`: buffers of BUFFER_BYTES or less, after some spare room.

    `inspect`, once it is set, is called on the reading thread with each full buffer's data.
    """

    def __init__(self, stream: ByteStream) -> None:
        self.stream = stream
        self.inspect: Callable[[Array], Any] = lambda data: None
        self._ready: deque[Piece | BaseException] = deque()
        self._peeked: deque[Callable[[], Piece]] = deque()
        self._spool = Spool(_PEEKED_BYTES)
        self._buffer, self._taken, self._filled = np.zeros(0, np.uint8), 0, 0
        self._changed, self._is_closed = threading.Condition(), False
        self._start_timing(_FIRST_PAUSE_SECONDS)
        # A daemon, since nothing can interrupt the read of a silent pipe.
        threading.Thread(target=self._read_all, daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _read_all(self) -> None:
        piece: Piece | BaseException | None = None
        with closing(self.stream):
            while not self._is_closed and (piece is None or piece.next != Next.END):  # type: ignore[union-attr]
                try:
                    piece = self._read_piece()
                except BaseException as error:
                    piece, self._is_closed = error, True
                with self._changed:
                    self._ready.append(piece)
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: not self._ready or self._is_closed)

    def _read_piece(self) -> Piece:
        buffer, got = np.empty(_ROOM + BUFFER_BYTES, np.uint8), 1
        with self._changed:
            self._buffer, self._taken, self._filled = buffer, _ROOM, _ROOM
        while got and self._filled < len(buffer) and not self._is_closed:
            got = self.stream.read_some(buffer[self._filled :].data)
            self._filled += got
        with self._changed:
            first = 0 if self._taken == _ROOM else self._taken  # earlier bytes are in use
            rest, start = buffer[first : self._filled], self._taken - first
            self._buffer = buffer[:0]
        follows = Next.MORE if got else Next.END
        return Piece(rest, start, follows, self.stream.share_read, self.inspect(rest[start:]))

    def _start_timing(self, seconds: float) -> None:
        self._since, self._patience = time.monotonic(), seconds
        self._waited, self._delivered = 0.0, self.stream.delivered
        self.stream.reader.has_caught_up = False

    def _is_slow(self) -> bool:
        """Whether the time has come for a pause. The caller holds the lock."""
        if (passed := time.monotonic() - self._since) < self._patience:
            return False
        stream = self.stream
        is_fast = stream.delivered - self._delivered > _FAST_PIPE * passed
        is_pipe = not stream.parts.files[-1].real_path
        is_starved = stream.reader.has_caught_up or (is_pipe and not is_fast)
        is_slow = is_starved and self._waited > passed / 2
        self._start_timing(PAUSE_SECONDS)
        return is_slow

    def _take(self) -> Piece:
        with self._changed:
            while not (is_slow := self._is_slow()) and not self._ready:
                began = time.monotonic()
                self._changed.wait(PAUSE_SECONDS / 8)
                self._waited += time.monotonic() - began
            if self._ready:
                if isinstance(piece := self._ready.popleft(), BaseException):
                    raise piece
                self._changed.notify_all()
                return piece._replace(next=Next(max(piece.next, is_slow)))
            # A buffer that is being inspected is in neither place, and must not be overtaken.
            filled = self._filled if len(self._buffer) else self._taken
            part, self._taken = self._buffer[self._taken : filled], filled
            return Piece(part, 0, Next.PAUSE, self.stream.share_read)

    def peek(self) -> Piece:
        """Look at one more piece, which iteration will still give. Call it only before the end."""
        piece = self._take()
        self._peeked.append(self._spool.put(piece, len(piece.buffer)))
        return piece

    def __iter__(self) -> Iterator[Piece]:
        while True:
            piece = self._peeked.popleft()() if self._peeked else self._take()
            yield piece
            if piece.next == Next.END:
                return
