"""Outputs appear whole or not at all: written under a temporary name, then renamed."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from psatool.errors import FileError

_unfinished: set[Path] = set()


def check_destination(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any computing, an output that could not or must not be written."""
    if os.path.exists(path):
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise FileError(path, "the output is also an input; choose another name")
        if not path.is_file():
            raise FileError(path, "the output exists and is not a regular file; give a file's name")
        if not overwrite:
            raise FileError(path, "the output exists; pass --overwrite, or choose another name")
        if not os.access(path, os.W_OK):
            raise FileError(path, "the output is not writable; change its permissions")
    folder = path.resolve().parent
    if not os.path.isdir(folder):
        raise FileError(path, f"the directory {folder} does not exist; create it")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise FileError(path, f"the directory {folder} is not writable; choose another")


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            path, f"cannot make this directory ({error.strerror}); choose another"
        ) from error


def write_error(path: Path, error: OSError) -> FileError:
    reason = error.strerror or error
    return FileError(path, f"cannot write ({reason}); free some space, or choose another place")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A temporary path, which replaces `path` if the block ends well and vanishes otherwise."""
    final = path.resolve()
    temporary = final.with_name(f".{final.name[:48]}.{secrets.token_hex(4)}.partial")
    _unfinished.add(temporary)
    try:
        with open(temporary, "xb") as file:
            yield temporary
            os.fsync(file.fileno())
        os.replace(temporary, final)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
        _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """For a process that is about to exit without unwinding."""
    for path in list(_unfinished):
        with suppress(OSError):
            path.unlink()
