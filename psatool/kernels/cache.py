"""The disk cache of compiled kernels. Whatever is wrong with it only costs a compilation.

Numba's own cache notices an edit only in the file of the cached function, not in the helpers that
it calls; it fails on a damaged file or without a writable place; and machines with different
processors that share it can take each other's slots. This one builds on it to mend those.
"""

import fcntl
import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from numba.core import caching

from psatool.kernels.places import private_cache

_LONGEST_WAIT_S = 300  # for another process that is compiling the same kernel


@cache
def _source_digest() -> str:
    here = Path(__file__).parent
    others = (here.parent / f"{name}.py" for name in ("arrays", "filters", "status"))
    sources = [*sorted(here.glob("*.py")), *others]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _Cache(caching.FunctionCache):
    _compiling: IO[bytes] | None = None

    def _choose_files(self, sig: Any, codegen: Any) -> str:
        key = f"{sig}{codegen.magic_tuple()}".encode()
        base = f"{self._impl.filename_base}.{hashlib.sha256(key).hexdigest()[:12]}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, base, _source_digest())
        return base

    def _load(self, sig: Any, context: Any) -> Any:
        try:
            # Numba's public method would first import all that compiling needs: about a second.
            return self._load_overload(sig, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def load_overload(self, sig: Any, context: Any) -> Any:
        base = self._choose_files(sig, context.codegen())
        loaded = self._load(sig, context)
        if loaded is None:
            self._wait_for_others(Path(self.cache_path, f"{base}.lock"))
            loaded = self._load(sig, context)
        if loaded is not None:
            self._let_others_go()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            self._choose_files(sig, data.codegen)
            super().save_overload(sig, data)
        self._let_others_go()

    def _wait_for_others(self, lock: Path) -> None:
        """So that many jobs that start at once compile a kernel only once."""
        deadline = time.monotonic() + _LONGEST_WAIT_S
        with suppress(OSError):
            self._compiling = open(lock, "ab")  # noqa: SIM115  held until the kernel is saved
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(self._compiling, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                time.sleep(0.2)

    def _let_others_go(self) -> None:
        if self._compiling:
            self._compiling.close()
            self._compiling = None


def open_cache(function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):
        return _Cache(function)
    with suppress(OSError, RuntimeError), private_cache():
        return _Cache(function)
    return caching.NullCache()
