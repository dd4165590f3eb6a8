"""Digests of psatool's own source, by which caches and outputs notice that the code has changed."""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^ *(?:from|import) psatool\.((?:kernels|core|detector)\.\w+)", re.MULTILINE)


@cache
def _source(part: str) -> bytes:
    """The source of a module or of a whole folder. `part` has dots, as in an import."""
    place = PACKAGE.joinpath(*part.split("."))
    files = sorted(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]
    return b"".join(file.read_bytes() for file in files)


@cache
def digest_with_imports(part: str) -> str:
    """A digest of `part`, and of all the low-level code that it imports, however indirectly."""
    found, waiting = set(), [part]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += [module.decode() for module in _IMPORT.findall(_source(name))]
    return hashlib.sha256(b"".join(map(_source, sorted(found)))).hexdigest()


def package_digest() -> str:
    return hashlib.sha256(_source("")).hexdigest()
