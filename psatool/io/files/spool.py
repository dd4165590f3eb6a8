"""Hold values until their turn comes: in memory up to a limit, and beyond that on disk."""

import pickle
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar

from psatool.io.files.atomic import write_error

Value = TypeVar("Value")


class Spool:
    """Keeps up to `most_bytes` in memory, and the rest in a temporary file in `folder`, or else in
    TMPDIR. That file has no name, so even a killed run leaves nothing. Threads may share it.

    A value can be taken once, which frees its room; or any number of times if the spool `keeps`.
    """

    def __init__(self, most_bytes: int, folder: Path | None = None, keeps: bool = False) -> None:
        self._keeps = keeps
        self._room, self._folder, self._lock = most_bytes, folder, threading.Lock()
        self._file: IO[bytes] | None = None
        self._free: dict[int, list[int]] = defaultdict(list)  # offsets in the file, by their room
        self._end = 0

    def put(self, value: Value, size: int) -> Callable[[], Value]:
        """Hold a `value` of about `size` bytes. Returns a function that gives it back."""
        with self._lock:
            if size > self._room:
                return self._write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
            self._room -= size
        if self._keeps:
            return lambda: value
        held = [value]

        def take() -> Value:
            with self._lock:
                self._room += size
            return held.pop()

        return take

    def _write(self, data: bytes) -> Callable[[], Any]:
        step = 1 << max(len(data).bit_length() - 3, 12)  # with few sizes, places are used again
        size, room = len(data), -(-len(data) // step) * step
        offset = self._free[room].pop() if self._free[room] else self._end
        self._end = max(self._end, offset + room)
        try:
            file = self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            file.seek(offset)
            file.write(data)
            file.flush()
        except OSError as error:
            raise write_error(self._folder or Path(tempfile.gettempdir()), error) from error

        def take() -> Any:
            with self._lock:
                file.seek(offset)
                stored = file.read(size)
                if not self._keeps:
                    self._free[room].append(offset)
            return pickle.loads(stored)

        return take
