"""Where compiled code may be kept, apart from Numba's usual places."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_LONGEST_WAIT_S = 300  # for another process that is compiling


@contextmanager
def private_cache() -> Iterator[Path]:
    """Functions declared meanwhile are cached in a temporary directory of this user's alone."""
    from numba.core import config

    folder = Path(tempfile.gettempdir(), f"psatool-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    stat = folder.lstat()
    if stat.st_uid != os.getuid() or stat.st_mode & 0o077:  # others could plant code in it
        raise PermissionError(folder)
    chosen, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        yield folder
    finally:
        config.CACHE_DIR = chosen


@contextmanager
def holding(lock: Path) -> Iterator[None]:
    """Wait for a lock. Where there are none, or the wait is too long, go on without."""
    from filelock import FileLock  # it imports asyncio, which a warm start can do without

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(lock, _LONGEST_WAIT_S))
        yield


@contextmanager
def guarded_cache() -> Iterator[None]:
    """For importing a library that compiles as it loads, one process at a time.

    Two that fill Numba's cache of a gufunc at once leave it so that every later one crashes.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            folder = stack.enter_context(private_cache())
            stack.enter_context(holding(folder / "lock"))
        yield
