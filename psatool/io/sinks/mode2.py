"""GRETINA's mode 2 records, which tracking programs read."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding
from psatool.core.status import Status
from psatool.io.sidecar import described_path
from psatool.io.sinks import ResultBlock, ResultSink, Run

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


class Mode2Sink(ResultSink):
    name, suffix = "mode2", ".dat"

    def recognises(self, head: bytes) -> bool:
        return head[_HEADER_BYTES : _HEADER_BYTES + 4] == _MAGIC.to_bytes(4, "little")

    def write(self, path: Path, run: Run, blocks: Iterable[ResultBlock]) -> None:
        recording, done = run.source.recording, 0
        if not recording.kev_per_count:
            message = "there is no kev_per_count, so energies are in counts, not keV"
            run.findings.append(Finding("energy-unit", message))
        with described_path(path, run.record) as (temporary, facts):
            with open(temporary, "wb") as file:
                for first_row, columns, events, hits in blocks:
                    records = _records(events, hits, first_row, recording.sample_period_ns)
                    records["crystal_id"] = columns.get("crystal_id", run.crystal_id)
                    records["header_timestamp"] = records["timestamp"] = columns.get("timestamp", 0)
                    file.write(records.data)
                    done += len(records)
            facts |= {"events": done, "findings": [each.as_json() for each in run.findings]}
