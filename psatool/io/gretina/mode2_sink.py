"""Write GRETINA's mode 2 records, with other detectors' records between them."""

from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import RECORD_NUMBER
from psatool.core.located import Located
from psatool.core.recording import blocks
from psatool.core.status import Status
from psatool.detector.crystal_ids import Family, agata_in_mode2
from psatool.detector.layout import ChannelOrder
from psatool.io.accounts import MODE2_TYPE
from psatool.io.event_builder import BY_TIME, Delivery
from psatool.io.gretina.mode2 import (
    BAD_CHI2,
    HEAD,
    HEADER_BYTES,
    HIT,
    SLOTS,
    STATUS_OF_CODE,
    TAGS,
    rows_and_slots,
)
from psatool.io.sink import Run
from psatool.io.tracking import TrackingSink, event_energies, start_ticks, write_each

_PACKED_HEAD, _PACKED_HIT = f"V{HEAD.itemsize}", f"V{HIT.itemsize}"  # quicker to copy than fields
_RECORD = np.dtype([("head", _PACKED_HEAD), ("hits", _PACKED_HIT, SLOTS)])
_WRITTEN_ROWS, _NULL_EVENT = 8192, 1
_CODE_OF_STATUS = np.full(len(Status), _NULL_EVENT, np.int32)
_CODE_OF_STATUS[list(STATUS_OF_CODE.values())] = list(STATUS_OF_CODE)
_CODE_OF_STATUS[[Status.NO_SOLUTION, Status.PILE_UP]] = BAD_CHI2


def _heads_and_slots(chunk: Located) -> tuple[Array, Array]:
    """Encode the head of each event's record, and each hit's slot in it."""
    (events, hits), row = chunk, chunk.hits["event"]
    heads, slots = np.zeros(chunk.size, HEAD), np.zeros(len(row), HIT)
    heads["type"], heads["magic"] = MODE2_TYPE, TAGS[0]
    heads["length"] = _RECORD.itemsize - HEADER_BYTES
    heads["header_timestamp"] = heads["timestamp"] = events["timestamp"]
    heads["crystal_id"], heads["n_hits"] = events["crystal_id"], events["n_hits"]
    heads["t0"] = start_ticks(events, events["timestamp"])
    heads["chi2"] = np.nan_to_num(events["chi2"])[:, None]
    heads["error"], heads["energy"] = _CODE_OF_STATUS[events["status"]], event_energies(chunk)
    heads["core_energies"] = np.nan_to_num(events.get("raw_core_energies", 0))
    slots["position"] = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
    slots["energy"], slots["segment"] = hits["energy"], hits["segment"]
    group = np.unique(row * 2**16 + hits["segment"], return_inverse=True)[1]
    slots["segment_energy"] = np.bincount(group, hits["energy"])[group]
    return heads.view(_PACKED_HEAD), slots.view(_PACKED_HIT)


def _with_other_records(delivery: Delivery) -> Delivery:
    """Add other detectors' records, as rows whose `content` is their bytes. An event's is empty."""
    parts = []
    for rows, (events, hits) in delivery.parts:
        blanks = {"content": np.full(len(rows), b"", object), RECORD_NUMBER: 0 * rows}
        parts.append((rows, Located(events | blanks, hits)))
    if (records := delivery.other_records) and (count := len(records["content"])):
        blank = {"status": "u1", "n_hits": "i4", "crystal_id": "i8", "head": _PACKED_HEAD}
        events = {name: np.zeros(count, kind) for name, kind in blank.items()}
        events |= {name: records[name] for name in (*BY_TIME, RECORD_NUMBER, "content")}
        hits = {"event": np.zeros(0, np.int64), "slot": np.zeros(0, _PACKED_HIT)}
        parts.append((records["row"] - 0.5, Located(events, hits)))
    return delivery._replace(parts=parts)


def _write(file: BinaryIO, encoded: Located) -> None:
    for chunk in encoded.split(rows.stop for rows in blocks(encoded.size, _WRITTEN_ROWS)):
        records, done = np.zeros(chunk.size, _RECORD), 0
        records["head"] = chunk.events["head"]
        records["hits"][rows_and_slots(chunk.events["n_hits"])] = chunk.hits["slot"]
        others = chunk.events.get("content", np.zeros(0))
        for row in np.flatnonzero(others).tolist():  # which are other detectors' records
            file.writelines((records[done:row].data, others[row]))
            done = row + 1
        file.write(records[done:].data)
    file.flush()


class Mode2Sink(TrackingSink):
    name, suffix, title = "mode2", ".dat", "mode 2"
    family, order, valid_ids = Family.GRETINA, ChannelOrder.BY_LAYER, range(4, 124)

    def numbered(self, ids: Array, family: str | None) -> Array:
        return agata_in_mode2(ids) if family == Family.AGATA else super().numbered(ids, family)

    def encode(self, chunk: Located) -> tuple[Table, Table]:
        heads, slots = _heads_and_slots(chunk)
        return {"head": heads}, {"slot": slots}

    def with_other_records(self, results: Iterator[Delivery], run: Run) -> Iterator[Delivery]:
        return map(_with_other_records, results) if run.source.accounts.passes_through else results

    def store(self, file: BinaryIO, run: Run, chunks: Iterator[Located]) -> None:
        write_each(partial(_write, file), chunks, run)
