"""GRETINA's mode 2 records, which tracking programs read."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from psatool.arrays import Array, Table
from psatool.io.atomic import atomic_path, check_destination
from psatool.io.events import TraceFile
from psatool.io.pictures import save_json
from psatool.status import Status

_SLOTS = 16
_HIT = np.dtype(
    [("position", "<f4", 3), ("energy", "<f4"), ("segment", "<i4"), ("segment_energy", "<f4")]
)
_RECORD = np.dtype(
    [
        ("type", "<i4"),
        ("length", "<i4"),
        ("header_timestamp", "<i8"),
        ("magic", "<u4"),
        ("crystal_id", "<i4"),
        ("n_hits", "<i4"),
        ("energy", "<f4"),
        ("core_energies", "<i4", 4),
        ("timestamp", "<i8"),
        ("trigger_time", "<i8"),
        ("t0", "<f4"),
        ("cfd", "<f4"),
        ("chi2", "<f4", 2),
        ("levels", "<f4", 3),
        ("error", "<i4"),
        ("hits", _HIT, _SLOTS),
    ]
)
_HEADER_BYTES, _MAGIC = 16, 0xABCD5678
_NULL_EVENT, _BAD_CHI2 = 1, 5
_ERRORS = {
    Status.GOOD: 0,
    Status.NOISE_ONLY: 2,
    Status.NO_SEGMENT: 3,
    Status.TOO_MANY_SEGMENTS: 4,
    **dict.fromkeys((Status.NO_SOLUTION, Status.PILE_UP, Status.POOR_FIT), _BAD_CHI2),
}


def sidecar(path: Path) -> Path:
    """The format has no file header, so its provenance is kept beside it."""
    return path.with_name(f"{path.name}.json")


def _records(events: Table, hits: Table, first_row: int, period_ns: float) -> Array:
    records = np.zeros(len(events["status"]), _RECORD)
    records["type"], records["length"], records["magic"] = (
        1,
        _RECORD.itemsize - _HEADER_BYTES,
        _MAGIC,
    )
    records["n_hits"] = events["n_hits"]
    records["t0"] = np.nan_to_num(events["shift_ns"]) / period_ns
    records["chi2"] = np.nan_to_num(events["chi2"])[:, None]
    records["error"] = np.array([_ERRORS.get(status, _NULL_EVENT) for status in Status])[
        events["status"]
    ]
    event = hits["event"] - first_row
    records["energy"] = np.bincount(event, hits["energy"], len(records))
    slot = np.arange(len(event)) - (np.cumsum(events["n_hits"]) - events["n_hits"])[event]
    _, segment = np.unique(event * 2**16 + hits["segment"], return_inverse=True)
    slots = records["hits"]
    slots["position"][event, slot] = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
    slots["energy"][event, slot], slots["segment"][event, slot] = hits["energy"], hits["segment"]
    slots["segment_energy"][event, slot] = np.bincount(segment, hits["energy"])[segment]
    return records


def write_mode2(
    path: Path,
    record: dict[str, Any],
    source: TraceFile,
    parts: Iterable[tuple[Table, Table]],
    crystal_id: int,
) -> None:
    with atomic_path(path) as temporary:
        with open(temporary, "wb") as file:
            done = 0
            for events, hits in parts:
                records = _records(events, hits, done, source.recording.sample_period_ns)
                records["crystal_id"] = crystal_id
                rows = slice(done, done + len(records))
                records["header_timestamp"] = records["timestamp"] = source.timestamps(rows)
                file.write(records.data)
                done = rows.stop
        save_json({"describes": _stamp(temporary), "events": done}, sidecar(path), record)


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


def read_sidecar(path: Path) -> tuple[dict[str, Any], bool]:
    """Its content, if it is one of ours; and whether it describes this very file."""
    try:
        content = json.loads(sidecar(path).read_bytes())
        current = content["describes"] == _stamp(path)
        return content | {"provenance": dict(content["provenance"])}, current
    except (OSError, ValueError, KeyError, TypeError):
        return {}, False


def begins_like_mode2(head: bytes) -> bool:
    return head[_HEADER_BYTES : _HEADER_BYTES + 4] == _MAGIC.to_bytes(4, "little")


def check_sidecar(path: Path, inputs: list[Path], overwrite: bool) -> None:
    """Refuse to write over someone's own file of that name."""
    check_destination(sidecar(path), inputs, overwrite or bool(read_sidecar(path)[0]))
