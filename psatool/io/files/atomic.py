"""Write an output under a temporary name and then rename it, so that it is never incomplete."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from psatool.core.errors import FileError
from psatool.io.files.claim import claim, open_scratch, remove_scratch, scratch_name
from psatool.io.files.pipes import is_pipe
from psatool.io.hdf5.links import linked_files


def _is_writable(path: Path) -> bool:
    """Whether a path may be written. A read-only one is respected even when run as root."""
    return os.access(path, os.W_OK) and bool(path.stat().st_mode & 0o222)


def check_destination(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any computing, an output that could not or must not be written."""
    if is_pipe(path):
        problem = "this output needs a real file, and not a pipe or a device"
        raise FileError(path, f"{problem}; only --format mode2 and greta can go there")
    if os.path.exists(path):
        inputs = [source for source in inputs if not is_pipe(source)]
        sources = (file for source in inputs for file in (source, *linked_files(source)))
        if any(os.path.exists(source) and path.samefile(source) for source in sources):
            raise FileError(path, "the output is also an input; choose another name")
        if not path.is_file():
            raise FileError(path, "the output exists and is not a regular file; give a file's name")
        if not overwrite:
            raise FileError(path, "the output exists; pass --overwrite, or choose another name")
        if not _is_writable(path):
            raise FileError(path, "the output is not writable; change its permissions")
    if os.path.islink(os.path.realpath(path)):
        raise FileError(path, "the output is a loop of symbolic links; choose another name")
    folder = path.resolve().parent
    if not os.path.isdir(folder):
        raise FileError(path, f"the directory {folder} does not exist; create it")
    if not _is_writable(folder):
        raise FileError(path, f"the directory {folder} is not writable; choose another")


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            path, f"cannot make this directory ({error.strerror}); choose another"
        ) from error


def write_error(path: Path, error: OSError) -> FileError:
    """Turn the system's failure to write `path` into a message with a remedy."""
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "free some space, or choose" if full else "choose"
    return FileError(path, f"cannot write ({error.strerror or error}); {remedy} another place")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds, and else is removed."""
    final = path.resolve()
    temporary = scratch_name(final)
    try:
        with claim(final), open(open_scratch(temporary), "wb") as file:
            try:
                yield temporary
                os.fsync(file.fileno())
                os.replace(temporary, final)
            finally:
                remove_scratch(temporary)
    except OSError as error:
        raise write_error(path, error) from error
