"""Lock an output against other writers, and clear up after a writer that was killed.

The lock is the operating system's, on a hidden file beside the output, so it ends with its process.
The filelock package would not do: a waiting run must read who holds the lock and for which input,
and a signal must be able to remove the file without unwinding.
"""

import errno
import fcntl
import glob
import hashlib
import json
import os
import secrets
import socket
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from psatool.core.errors import BusyError, FileError

CLUSTER_RUN: ContextVar[str | None] = ContextVar("run", default=None)
"""A token for the command that submitted a cluster worker's current task."""
_registry = threading.Lock()
_scratch: set[Path] = set()
_claimed: set[tuple[Path, int]] = set()


def hidden_beside(path: Path, ending: str) -> Path:
    """The path `.NAME.ending` in the folder of `path`. A very long name is replaced by a digest."""
    name = path.name
    if len(os.fsencode(name)) > 200:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return path.with_name(f".{name}.{ending}")


def scratch_name(path: Path) -> Path:
    """A new name for a temporary file of the output `path`."""
    return hidden_beside(path, f"{secrets.token_hex(4)}.partial")


def open_scratch(path: Path) -> int:
    """Create a temporary file, register it for `discard_scratch`, and return its descriptor."""
    with _registry:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        _scratch.add(path)
    return descriptor


def remove_scratch(path: Path) -> None:
    """Delete a temporary file and unregister it."""
    with _registry, suppress(OSError):
        _scratch.discard(path)
        path.unlink()


def discard_scratch() -> None:
    """Delete all temporary files, before an exit on a signal. No more can be made afterwards."""
    _registry.acquire()
    for path in _scratch:
        with suppress(OSError):
            path.unlink()


def _open_lock(lock: Path) -> int:
    """Open or create a lock file, without following a link or changing another's permissions."""
    while True:
        with suppress(FileExistsError):
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            with suppress(OSError):  # if this run is killed, the next may be another user's
                os.fchmod(descriptor, 0o666)
            return descriptor
        with suppress(FileNotFoundError):  # its holder has just finished
            seen = os.lstat(lock)
            if not stat.S_ISREG(seen.st_mode) or seen.st_nlink > 1:
                raise FileError(lock, "the output's lock is a link or a special file; remove it")
            descriptor = os.open(lock, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
            if os.path.samestat(seen, os.fstat(descriptor)):
                return descriptor
            os.close(descriptor)


def _holder(descriptor: int) -> dict[str, Any]:
    """Read the host, process, source and run that a lock's holder recorded in it."""
    with suppress(ValueError, TypeError, OSError):
        return dict(json.loads(os.pread(descriptor, 1 << 16, 0)))
    return {}


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno == errno.EPERM
    return True


def _lock(descriptor: int, path: Path) -> bool:
    """Take the lock or raise `BusyError`. Returns whether its last holder is known to be gone."""
    holder = _holder(descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    except BlockingIOError:
        pass
    except OSError:  # a file system without locks: see whether the recorded process lives
        if holder.get("host") != socket.gethostname():
            return False
        if not _is_running(holder["pid"]):
            return True
    problem = "another run is writing it; wait for that one"
    raise BusyError(path, problem, holder.get("source"), holder.get("run"))


@contextmanager
def claim(path: Path, source: str | None = None) -> Iterator[None]:
    """Lock the output `path` for the block, or raise `BusyError`. A thread may nest its claims.

    `source` names the job. Others who find the output locked get it in their `BusyError`.
    """
    path = path.resolve()
    key, lock = (path, threading.get_ident()), hidden_beside(path, "lock")
    if key in _claimed:
        yield
        return
    while True:
        with _registry:
            descriptor = _open_lock(lock)
            try:
                abandoned = _lock(descriptor, path)
                # The previous holder may have removed the file after it was opened here.
                if os.path.samestat(os.fstat(descriptor), os.lstat(lock)):
                    _scratch.add(lock)
                    break
            except FileNotFoundError:
                pass
            except BaseException:
                os.close(descriptor)
                raise
            os.close(descriptor)
    _claimed.add(key)
    try:
        if abandoned and os.fstat(descriptor).st_size:  # its writer was killed
            pattern = glob.escape(hidden_beside(path, "").name) + "[!.]" * 8 + ".partial"
            for leftover in path.parent.glob(pattern):
                remove_scratch(leftover)
        signature = {"host": socket.gethostname(), "pid": os.getpid(), "source": source}
        signature["run"] = CLUSTER_RUN.get()
        os.ftruncate(descriptor, os.pwrite(descriptor, json.dumps(signature).encode(), 0))
        yield
    finally:
        _claimed.discard(key)
        remove_scratch(lock)
        os.close(descriptor)
