"""Standard input and output, and named pipes."""

import fcntl
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from psatool.core.errors import ClosedPipeError

STANDARD = Path("-")  # as an input or an output
_PIPE_BYTES = 1 << 20  # the most that Linux allows any user; its usual 64 KiB make a pipe slow

following = threading.Event()
"""Set while a growing file is followed. A signal then sets `stop_following`, and no more."""
stop_following = threading.Event()


def is_pipe(path: Path) -> bool:
    """Whether a path can be read or written only once, from start to end."""
    with suppress(OSError):
        mode = stat.S_IFIFO if path == STANDARD else path.stat().st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISSOCK(mode)
    return False


def open_descriptor(path: Path, writes: bool = False, waits: bool = True) -> int:
    """Open a named pipe or "-" for blocking reads or writes, with as much room as is allowed.
    `waits` is for the named pipe's other end to be opened."""
    flags = (os.O_WRONLY if writes else os.O_RDONLY) | (0 if waits else os.O_NONBLOCK)
    descriptor = os.dup(int(writes)) if path == STANDARD else os.open(path, flags)
    os.set_blocking(descriptor, True)
    with suppress(OSError, AttributeError):  # it is no pipe, or this is not Linux
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return descriptor


@contextmanager
def output_pipe(path: Path) -> Iterator[BinaryIO]:
    """Open a pipe for writing. If its reader goes away, `ClosedPipeError` is raised."""
    try:
        with open(open_descriptor(path, writes=True), "wb") as file:
            yield file
    except BrokenPipeError:
        raise ClosedPipeError from None
