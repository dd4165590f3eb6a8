"""A private fallback folder for Numba's cache, and file locks on caches."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_LONGEST_WAIT_S = 300  # for another process that is compiling


@contextmanager
def private_cache() -> Iterator[Path]:
    """Cache the functions declared in this context in a temporary folder private to the user."""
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
    """Hold a file lock. If locks are unsupported or the wait is too long, go on without it."""
    from filelock import FileLock  # it imports asyncio, which a warm start can do without

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(lock, _LONGEST_WAIT_S))
        yield


@contextmanager
def guarded_cache() -> Iterator[None]:
    """Let one process at a time import a library that compiles with Numba as it loads.

    If two processes fill the cache of a gufunc at once, every later process crashes on loading it.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            folder = stack.enter_context(private_cache())
            stack.enter_context(holding(folder / "lock"))
        yield
