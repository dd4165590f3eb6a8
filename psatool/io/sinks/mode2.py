"""GRETINA's mode 2 records, which tracking programs read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import ChannelOrder, Family
from psatool.core.status import Status
from psatool.io.sinks import Run
from psatool.io.time_order import Timed
from psatool.io.tracking import TrackingSink, energy_of, write_encoded

_SLOTS = 16
_HIT = np.dtype(
    [("position", "<f4", 3), ("energy", "<f4"), ("segment", "<i4"), ("segment_energy", "<f4")]
)
_HEAD = np.dtype(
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
    ]
)
_RECORD = np.dtype([("head", f"V{_HEAD.itemsize}"), ("hits", f"V{_HIT.itemsize}", _SLOTS)])
_HEADER_BYTES, _MAGIC = 16, 0xABCD5678
_NULL_EVENT, _BAD_CHI2 = 1, 5
_ERRORS = {
    Status.GOOD: 0,
    Status.NOISE_ONLY: 2,
    Status.NO_SEGMENT: 3,
    Status.TOO_MANY_SEGMENTS: 4,
    **dict.fromkeys((Status.NO_SOLUTION, Status.PILE_UP, Status.POOR_FIT), _BAD_CHI2),
}
_CODES = np.array([_ERRORS.get(status, _NULL_EVENT) for status in Status], np.int32)


def _records(part: Timed, period_ns: float) -> Array:
    """Heads and hits are made apart, and moved whole, which is twice as fast as field by field."""
    (events, hits), owner = part, part.owner
    heads, own = np.zeros(part.size, _HEAD), np.empty(len(owner), _HIT)
    heads["type"], heads["magic"] = 1, _MAGIC
    heads["length"] = _RECORD.itemsize - _HEADER_BYTES
    heads["header_timestamp"] = heads["timestamp"] = events["timestamp"]
    heads["crystal_id"], heads["n_hits"] = events["crystal_id"], events["n_hits"]
    heads["t0"] = np.nan_to_num(events["shift_ns"]) / period_ns
    heads["chi2"][:, 0] = heads["chi2"][:, 1] = np.nan_to_num(events["chi2"])
    heads["error"], heads["energy"] = _CODES.take(events["status"]), energy_of(part, owner)
    for column, axis in enumerate("xyz"):
        own["position"][:, column] = hits[f"{axis}_mm"]
    own["energy"], own["segment"] = hits["energy"], hits["segment"]
    own["segment_energy"] = _summed_by(owner * 2**16 + hits["segment"], hits["energy"])

    records = np.zeros(part.size, _RECORD)
    records["head"] = heads.view(_RECORD["head"])
    cells, skipped = records.view(_RECORD["hits"].base), _HEAD.itemsize // _HIT.itemsize
    first_cell = np.arange(skipped, len(cells), skipped + _SLOTS) - part.first_hit
    cells.put(first_cell.take(owner) + np.arange(len(owner)), own.view(cells.dtype))
    return records


def _summed_by(keys: Array, values: Array) -> Array:
    """For each value, the sum of those with its key. Keys that are nearly in order are quickest."""
    order, group = np.argsort(keys, kind="stable"), np.zeros(len(keys), np.int64)
    ordered = keys.take(order)
    group[order[1:]] = np.cumsum(ordered[1:] != ordered[:-1])
    return np.bincount(group, values).take(group)


class Mode2Sink(TrackingSink):
    name, suffix, title = "mode2", ".dat", "mode 2"
    family, order, valid_ids = Family.GRETINA, ChannelOrder.BY_LAYER, range(4, 124)

    def recognises(self, head: bytes) -> bool:
        return head[_HEADER_BYTES : _HEADER_BYTES + 4] == _MAGIC.to_bytes(4, "little")

    def store(self, path: Path, run: Run, parts: Iterator[Timed]) -> None:
        period_ns = run.source.recording.sample_period_ns
        write_encoded(path, parts, lambda part: _records(part, period_ns))
