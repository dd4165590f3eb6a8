"""The provenance of a file whose format has no room for it, kept beside it as JSON."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psatool.io.atomic import atomic_path
from psatool.io.pictures import save_json


def sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


@contextmanager
def described_path(path: Path, record: dict[str, Any]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """As `atomic_path`. What is put in the dict goes into the sidecar."""
    facts: dict[str, Any] = {}
    with atomic_path(path) as temporary:
        yield temporary, facts
        save_json({"describes": _stamp(temporary), **facts}, sidecar(path), record, "sidecar")


def read_sidecar(path: Path) -> tuple[dict[str, Any], bool]:
    """Its content, if it is one of ours; and whether it describes this very file."""
    try:
        content = json.loads(sidecar(path).read_bytes())
        current = content["describes"] == _stamp(path)
        return content | {"provenance": dict(content["provenance"])}, current
    except (OSError, ValueError, KeyError, TypeError):
        return {}, False
