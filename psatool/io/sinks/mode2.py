"""GRETINA's mode 2 records, which tracking programs read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import ChannelOrder, Family
from psatool.core.status import Status
from psatool.io.sinks import Run
from psatool.io.time_order import Timed
from psatool.io.tracking import TrackingSink, energy_of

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


def _records(part: Timed, period_ns: float) -> Array:
    (events, hits), event, slot = part, part.owner, part.slot
    records = np.zeros(part.size, _RECORD)
    records["type"], records["magic"] = 1, _MAGIC
    records["length"] = _RECORD.itemsize - _HEADER_BYTES
    records["header_timestamp"] = records["timestamp"] = events["timestamp"]
    records["crystal_id"], records["n_hits"] = events["crystal_id"], events["n_hits"]
    records["t0"] = np.nan_to_num(events["shift_ns"]) / period_ns
    records["chi2"] = np.nan_to_num(events["chi2"])[:, None]
    codes = np.array([_ERRORS.get(status, _NULL_EVENT) for status in Status])
    records["error"], records["energy"] = codes[events["status"]], energy_of(part)
    _, segment = np.unique(event * 2**16 + hits["segment"], return_inverse=True)
    slots = records["hits"]
    slots["position"][event, slot] = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
    slots["energy"][event, slot], slots["segment"][event, slot] = hits["energy"], hits["segment"]
    slots["segment_energy"][event, slot] = np.bincount(segment, hits["energy"])[segment]
    return records


class Mode2Sink(TrackingSink):
    name, suffix, title = "mode2", ".dat", "mode 2"
    family, order, valid_ids = Family.GRETINA, ChannelOrder.BY_LAYER, range(4, 124)

    def recognises(self, head: bytes) -> bool:
        return head[_HEADER_BYTES : _HEADER_BYTES + 4] == _MAGIC.to_bytes(4, "little")

    def store(self, path: Path, run: Run, parts: Iterator[Timed]) -> None:
        with open(path, "wb") as file:
            for part in parts:
                file.write(_records(part, run.source.recording.sample_period_ns).data)
