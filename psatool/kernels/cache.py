"""The disk cache of compiled kernels.

Numba's own cache notices an edit only in the file of the cached function, not in the helpers
that it calls. This one is keyed by every kernel's source.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching


@cache
def _source_digest() -> str:
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "status.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _Cache(caching.FunctionCache):
    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (super()._index_key(sig, codegen), _source_digest())


def open_cache(function: Callable[..., Any]) -> Any:
    return _Cache(function)
