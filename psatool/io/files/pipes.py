"""Standard input and output, named pipes, and the files of a run that is still being written."""

import fcntl
import os
import re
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


def open_descriptor(path: Path, writes: bool = False) -> int:
    """Open an existing file, a named pipe or "-", and give a pipe as much room as is allowed."""
    flags = os.O_WRONLY if writes else os.O_RDONLY
    descriptor = os.dup(int(writes)) if path == STANDARD else os.open(path, flags)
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


def next_part(path: Path) -> Path | None:
    """The file that continues a run, if it exists yet.

    Its name has a part number 1 added, as in run.dat.1 or run_001.dat, or its last number raised.
    """
    name, dot, suffixes = path.name.partition(".")
    firsts = [f"{mark}{1:0{digits}}" for mark in "._" for digits in range(1, 5)]
    names = [path.name + part for part in firsts] + [name + p + dot + suffixes for p in firsts]
    if found := re.fullmatch(r"(.*?)(\d+)(\D*?(?:\.bz2)?)", path.name):
        names.append(f"{found[1]}{int(found[2]) + 1:0{len(found[2])}}{found[3]}")
    return next(filter(Path.is_file, map(path.with_name, names)), None)
