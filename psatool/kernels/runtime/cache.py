"""The disk cache of compiled kernels. Whatever is wrong with it only costs a compilation.

It extends Numba's cache, which misses edits to helpers in other files, fails on a damaged file or
without a writable folder, lets different processors overwrite each other's entries, and does not
read where it cannot write.
"""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from numba.core import caching, config

from psatool.core.compiling import announce
from psatool.core.digest import digest_with_imports
from psatool.kernels.runtime.places import holding, private_cache

_SHARED = config.CACHE_DIR  # NUMBA_CACHE_DIR, before `private_cache` stands in for it
FOLDERS: set[Path] = set()  # the parents of the cache folders in use


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._folder = ".".join(function.__module__.split(".")[1:3])  # such as kernels.fit
        self._compiling = ExitStack()
        source = function.__code__.co_filename
        self._installed = Path(source).parent / "__pycache__"
        if _SHARED:
            self._installed = Path(_SHARED, self._impl.locator.get_suitable_cache_subpath(source))
        FOLDERS.add(Path(self.cache_path).parent)

    def _choose_files(self, sig: Any, codegen: Any, folder: Path | str) -> str:
        key = f"{sig}{codegen.magic_tuple()}{bool(config.BOUNDSCHECK)}".encode()
        base = f"{self._impl.filename_base}.{hashlib.sha256(key).hexdigest()[:12]}"
        source = digest_with_imports(self._folder)
        self._cache_file = caching.IndexDataCacheFile(str(folder), base, source)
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
        for folder in dict.fromkeys([self._installed, Path(self.cache_path)]):
            base = self._choose_files(sig, context.codegen(), folder)
            if (loaded := self._load(sig, context)) is not None:
                return loaded
        announce()
        # Held until the kernel is saved, so that jobs that start together compile it once.
        self._compiling.enter_context(holding(Path(self.cache_path, f"{base}.lock")))
        if (loaded := self._load(sig, context)) is not None:
            self._compiling.close()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            self._choose_files(sig, data.codegen, self.cache_path)
            super().save_overload(sig, data)
        self._compiling.close()


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, context: Any) -> None:
        announce()


def open_cache(function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):
        return _Cache(function)
    with suppress(OSError, RuntimeError), private_cache():
        return _Cache(function)
    return _NoCache()
