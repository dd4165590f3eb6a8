"""The sidecar, `NAME.json`: the provenance of an output whose format has no room for it.

It also records the output's size, modification time and first bytes. Those tell psatool's output
from another program's file that has since taken the same name.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from psatool.io.files.atomic import atomic_path
from psatool.io.files.pictures import save_json

_HEAD_BYTES = 512  # enough for the first event's time and fitted values, or a ROOT file's UUID


def sidecar(path: Path) -> Path:
    """The path of an output's sidecar."""
    return path.with_name(f"{path.name}.json")


def size_and_time(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


def _head(path: Path) -> str:
    with open(path, "rb") as file:
        return file.read(_HEAD_BYTES).hex()


@contextmanager
def described_path(
    path: Path, provenance: Callable[[], dict[str, Any]]
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Write an output as `atomic_path` does, and then its sidecar with the `provenance`.

    Yields the temporary path, and a dict whose items are added to the sidecar.
    """
    facts: dict[str, Any] = {}
    with atomic_path(path) as temporary:
        yield temporary, facts
        facts |= {"describes": size_and_time(temporary), "first_bytes": _head(temporary)}
        save_json(facts, sidecar(path), provenance(), "sidecar")


def describe_unfinished(path: Path, record: dict[str, Any], facts: dict[str, Any]) -> None:
    """Write the sidecar of an output that is still growing."""
    facts = facts | {"unfinished": True, "describes": [], "first_bytes": _head(path)}
    save_json(facts, sidecar(path), record, "sidecar")


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read the sidecar of `path`. The content is empty if there is no sidecar of psatool's."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads(sidecar(path).read_bytes())
        if "describes" in content:
            return content | {"provenance": dict(content["provenance"])}
    return {}


def matching_sidecar(path: Path) -> dict[str, Any]:
    """Read a file's sidecar, if it describes this file, even one that was copied or cut short.

    A file that has grown does not match, since what was added is someone else's; unless the
    sidecar says that it is unfinished.
    """
    content = read_sidecar(path)
    matches = False
    with suppress(OSError, LookupError, TypeError, AttributeError):
        if "first_bytes" not in content:  # older sidecars lack them
            matches = content["describes"] == size_and_time(path)
        elif content.get("unfinished"):
            matches = _head(path).startswith(content["first_bytes"])
        elif path.is_file() and path.stat().st_size <= content["describes"][0]:
            matches = content["first_bytes"].startswith(_head(path))
    return content if matches else {}
