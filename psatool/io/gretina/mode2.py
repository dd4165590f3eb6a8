"""GRETINA's mode 2 records, which tracking programs read: a writer and a reader."""

import struct
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import EPOCH
from psatool.core.errors import FileError, PsaError
from psatool.core.located import Located, joined
from psatool.core.recording import blocks
from psatool.core.status import Status
from psatool.detector.crystal_ids import Family, agata_in_mode2
from psatool.detector.layout import ChannelOrder
from psatool.io.event_builder import Delivery
from psatool.io.files.compressed import ByteStream
from psatool.io.files.sidecar import matching_sidecar
from psatool.io.hdf5.reading import reading, require_readable
from psatool.io.sink import Run
from psatool.io.tracking import TrackingSink, event_energies, write_each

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
_PACKED_HEAD, _PACKED_HIT = f"V{_HEAD.itemsize}", f"V{_HIT.itemsize}"  # quicker to copy than fields
_RECORD = np.dtype([("head", _PACKED_HEAD), ("hits", _PACKED_HIT, _SLOTS)])
_HEADER_BYTES, _MODE2, _MAGIC = 16, 1, 0xABCD5678
_TYPE_AND_LENGTH = struct.Struct("<ii")  # how a record of any type begins
_LAST_TYPE, _LONGEST_BYTES = 0xFFFF, 1 << 26  # a header beyond these is taken for damage
_BLOCK_BYTES, _WRITTEN_ROWS = 1 << 22, 8192
_LABORATORY_PERIOD_NS = 10.0
_NOT_MODE2 = "this is not GRETINA's mode 2; give a file of decomposed events, such as Global.dat"

_NULL_EVENT, _BAD_CHI2 = 1, 5
_STATUS_OF_CODE = {
    0: Status.GOOD,
    2: Status.NOISE_ONLY,
    3: Status.NO_SEGMENT,
    4: Status.TOO_MANY_SEGMENTS,
    _BAD_CHI2: Status.POOR_FIT,
}
_CODE_OF_STATUS = np.full(len(Status), _NULL_EVENT, np.int32)
_CODE_OF_STATUS[list(_STATUS_OF_CODE.values())] = list(_STATUS_OF_CODE)
_CODE_OF_STATUS[[Status.NO_SOLUTION, Status.PILE_UP]] = _BAD_CHI2


def _heads_and_slots(chunk: Located, period_ns: float) -> tuple[Array, Array]:
    """Encode the head of each event's record, and each hit's slot in it."""
    (events, hits), row = chunk, chunk.hits["event"]
    heads, slots = np.zeros(chunk.size, _HEAD), np.zeros(len(row), _HIT)
    heads["type"], heads["magic"] = _MODE2, _MAGIC
    heads["length"] = _RECORD.itemsize - _HEADER_BYTES
    heads["header_timestamp"] = heads["timestamp"] = events["timestamp"]
    heads["crystal_id"], heads["n_hits"] = events["crystal_id"], events["n_hits"]
    heads["t0"] = np.nan_to_num(events["shift_ns"]) / period_ns
    heads["chi2"] = np.nan_to_num(events["chi2"])[:, None]
    heads["error"], heads["energy"] = _CODE_OF_STATUS[events["status"]], event_energies(chunk)
    heads["core_energies"] = np.nan_to_num(events.get("raw_core_energies", 0))
    slots["position"] = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
    slots["energy"], slots["segment"] = hits["energy"], hits["segment"]
    group = np.unique(row * 2**16 + hits["segment"], return_inverse=True)[1]
    slots["segment_energy"] = np.bincount(group, hits["energy"])[group]
    return heads.view(_PACKED_HEAD), slots.view(_PACKED_HIT)


def _with_other_records(delivery: Delivery) -> Delivery:
    """Add other detectors' records, as rows whose `content` is their bytes. An event's is None."""
    parts = [
        (rows, Located(events | {"content": np.full(len(rows), None)}, hits))
        for rows, (events, hits) in delivery.parts
    ]
    if (records := delivery.other_records) and (count := len(records["content"])):
        blank = {"status": "u1", "n_hits": "i4", "crystal_id": "i8", "head": _PACKED_HEAD}
        events = {name: np.zeros(count, kind) for name, kind in blank.items()}
        events |= {name: records[name] for name in (EPOCH, "timestamp", "content")}
        hits = {"event": np.zeros(0, np.int64), "slot": np.zeros(0, _PACKED_HIT)}
        parts.append((records["row"] - 0.5, Located(events, hits)))
    return delivery._replace(parts=parts)


def _rows_and_slots(n_hits: Array) -> tuple[Array, Array]:
    """The event of each hit, and the hit's number within that event."""
    row = np.repeat(np.arange(len(n_hits)), n_hits)
    return row, np.arange(len(row)) - (np.cumsum(n_hits) - n_hits)[row]


def _write(file: BinaryIO, encoded: Located) -> None:
    for chunk in encoded.split(rows.stop for rows in blocks(encoded.size, _WRITTEN_ROWS)):
        records, done = np.zeros(chunk.size, _RECORD), 0
        records["head"] = chunk.events["head"]
        records["hits"][_rows_and_slots(chunk.events["n_hits"])] = chunk.hits["slot"]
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

    def encode(self, chunk: Located, period_ns: float) -> tuple[Table, Table]:
        heads, slots = _heads_and_slots(chunk, period_ns)
        return {"head": heads}, {"slot": slots}

    def with_other_records(self, results: Iterator[Delivery], run: Run) -> Iterator[Delivery]:
        return map(_with_other_records, results) if run.source.accounts.passes_through else results

    def store(self, file: BinaryIO, run: Run, chunks: Iterator[Located]) -> None:
        write_each(partial(_write, file), chunks, run)


def _record_blocks(path: Path, is_unfinished: bool) -> Iterator[tuple[Array, Array, Array]]:
    """Yield blocks of the file's bytes, with the offsets and heads of their mode 2 records.

    Only the walk from one header to the next is a loop, since each length gives the next offset.
    The records before any damage are yielded before its error is raised. A file that
    `is_unfinished` may end within a record.
    """
    require_readable(path)
    rest, position, unpack = np.empty(0, np.uint8), 0, _TYPE_AND_LENGTH.unpack_from
    with reading(path), closing(ByteStream(path)) as stream:
        while True:
            block = np.empty(len(rest) + _BLOCK_BYTES, np.uint8)
            block[: len(rest)] = rest
            added = stream.fill(block[len(rest) :].data)
            size, data, offset, starts, valid = len(rest) + added, block.data, 0, [], True
            while offset + _HEADER_BYTES <= size:
                kind, length = unpack(data, offset)
                valid = 0 < kind <= _LAST_TYPE and 0 <= length <= _LONGEST_BYTES
                end = offset + _HEADER_BYTES + length
                if kind == _MODE2 and end - offset < _HEAD.itemsize:
                    valid = False
                if not valid or end > size:
                    break
                if kind == _MODE2:
                    starts.append(offset)
                offset = end
            offsets = np.array(starts, np.int64)
            heads = _items_at(block, offsets, _HEAD)
            slots = (heads["length"] + _HEADER_BYTES - _HEAD.itemsize) // _HIT.itemsize
            # A record with an error code need not have a meaningful number of hits.
            overfull = (heads["n_hits"] < 0) | (heads["n_hits"] > slots)
            wrong = (heads["magic"] != _MAGIC) | (overfull & (heads["error"] == 0))
            if wrong.any():
                offset, valid = int(offsets[wrong][0]), False
            heads["n_hits"][overfull] = 0
            yield block, offsets[offsets < offset], heads[offsets < offset]
            rest, position = block[offset:size], position + offset
            if not valid or added < _BLOCK_BYTES:
                break
        if stream.damage:
            raise PsaError(f"its compression is corrupt ({stream.damage}); copy it again")
        if position == 0 and not valid:
            raise PsaError(_NOT_MODE2)
        if not valid:
            raise PsaError(f"the record at byte {position:,} is corrupt; copy or make it again")
        if (len(rest) or stream.cut) and not is_unfinished:
            raise PsaError(f"the file is cut off after byte {position:,}; copy or make it again")


def _items_at(block: Array, offsets: Array, dtype: np.dtype) -> Array:
    """Copy an item of `dtype` from each of these byte offsets, which need not be aligned."""
    count = len(block) - dtype.itemsize + 1
    return np.ndarray(count, f"V{dtype.itemsize}", block.data, strides=(1,))[offsets].view(dtype)


def read_mode2(path: Path) -> Located:
    """Read the events and hits of a mode 2 file, whether psatool or a laboratory wrote it.

    The file may be compressed, and records of other types are passed over. The columns are named as
    in docs/formats.md, and `hits["event"]` is a row of the events. Mode 2 has fewer error codes
    than psatool has statuses: "bad χ²" becomes `POOR_FIT`, and an unspecific one `NO_SOLUTION`.

    Raises `FileError` if the file is not mode 2, is cut off, or is corrupt.
    """
    return joined(list(mode2_blocks(path)))


def mode2_blocks(path: Path) -> Iterator[Located]:
    """Read as `read_mode2` does, a block at a time. `hits["event"]` is a row of that block."""
    facts = matching_sidecar(path)
    period_ns, rows = facts.get("sample_period_ns", _LABORATORY_PERIOD_NS), 0
    for block, offsets, heads in _record_blocks(path, facts.get("unfinished", False)):
        status = np.full(len(heads), Status.NO_SOLUTION, np.uint8)
        for code, meaning in _STATUS_OF_CODE.items():
            status[heads["error"] == code] = meaning
        events = {"status": status}
        events |= {name: heads[name].copy() for name in ("crystal_id", "timestamp", "n_hits")}
        events["total_energy"] = heads["energy"].copy()
        for name, values in (("shift_ns", heads["t0"] * period_ns), ("chi2", heads["chi2"][:, 1])):
            events[name] = np.where((status != Status.GOOD) & (values == 0), np.nan, values)
        row, slot = _rows_and_slots(heads["n_hits"])
        slots = _items_at(block, offsets[row] + _HEAD.itemsize + slot * _HIT.itemsize, _HIT)
        hits = {"event": row, "segment": slots["segment"]}
        hits |= {f"{axis}_mm": slots["position"][:, k] for k, axis in enumerate("xyz")}
        yield Located(events, hits | {"energy": slots["energy"]})
        rows += len(heads)
    if not rows and facts.get("events") != 0:
        raise FileError(path, _NOT_MODE2)
