"""The layout of GRETINA's mode 2 records, which tracking programs read, and a reader."""

import struct
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array
from psatool.core.columns import TICK_NS
from psatool.core.errors import FileError, PsaError
from psatool.core.located import Located, joined
from psatool.core.status import Status
from psatool.io.accounts import MODE2_TYPE
from psatool.io.files.compressed import ByteStream
from psatool.io.files.parts import RunParts
from psatool.io.files.sidecar import matching_sidecar
from psatool.io.hdf5.reading import reading, require_readable

SLOTS = 16
HIT = np.dtype(
    [("position", "<f4", 3), ("energy", "<f4"), ("segment", "<i4"), ("segment_energy", "<f4")]
)
HEAD = np.dtype(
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
HEADER_BYTES = 16  # of a record of any type
TAGS = 0xABCD5678, 0xABCD6789  # the second is from 2018 on, and has the same fields that are read
_CRYSTAL_BYTES = HEAD.itemsize - HEADER_BYTES  # of a crystal's payload, before its hits
_FULL_BYTES = _CRYSTAL_BYTES + SLOTS * HIT.itemsize
_PILE_UP_BIT = 128  # of the error code
_TYPE_AND_LENGTH = struct.Struct("<ii")  # how a record of any type begins
_LAST_TYPE, _LONGEST_BYTES = 0xFFFF, 1 << 26  # a header beyond these is taken for damage
_BLOCK_BYTES = 1 << 22
_NOT_MODE2 = "this is not GRETINA's mode 2; give a file of decomposed events, such as Global.dat"

BAD_CHI2 = 5
STATUS_OF_CODE = {
    0: Status.GOOD,
    2: Status.NOISE_ONLY,
    3: Status.NO_SEGMENT,
    4: Status.TOO_MANY_SEGMENTS,
    BAD_CHI2: Status.POOR_FIT,
}


def rows_and_slots(n_hits: Array) -> tuple[Array, Array]:
    """The event of each hit, and the hit's number within that event."""
    row = np.repeat(np.arange(len(n_hits)), n_hits)
    return row, np.arange(len(row)) - (np.cumsum(n_hits) - n_hits)[row]


def _crystals_in(data: memoryview, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Yield the offset and the bytes of each crystal in the payload `data[start:end]`. A crystal
    has all its slots, or only as many as it has hits."""
    while start < end:
        hits = min(max(struct.unpack_from("<i", data, start + 8)[0], 0), SLOTS)
        for size in (_CRYSTAL_BYTES + hits * HIT.itemsize, _FULL_BYTES):
            if start + size + _CRYSTAL_BYTES <= end and (
                size == _FULL_BYTES or struct.unpack_from("<I", data, start + size)[0] in TAGS
            ):
                break
        else:
            size = end - start
        yield start, size
        start += size


def _record_blocks(path: Path, is_unfinished: bool) -> Iterator[tuple[Array, Array, Array]]:
    """Yield blocks of the file's bytes, with the offsets and heads of their mode 2 records.

    Only the walk from one header to the next is a loop, since each length gives the next offset.
    The records before any damage are yielded before its error is raised. A file that
    `is_unfinished` may end within a record.
    """
    require_readable(path)
    rest, position, unpack = np.empty(0, np.uint8), 0, _TYPE_AND_LENGTH.unpack_from
    with reading(path), closing(ByteStream(RunParts.of(path))) as stream:
        while True:
            block = np.empty(len(rest) + _BLOCK_BYTES, np.uint8)
            block[: len(rest)] = rest
            added = stream.fill(block[len(rest) :].data)
            size, data, offset, valid = len(rest) + added, block.data, 0, True
            crystals: list[tuple[int, int]] = []
            while offset + HEADER_BYTES <= size:
                kind, length = unpack(data, offset)
                valid = 0 < kind <= _LAST_TYPE and 0 <= length <= _LONGEST_BYTES
                end = offset + HEADER_BYTES + length
                if kind == MODE2_TYPE and end - offset < HEAD.itemsize:
                    valid = False
                if not valid or end > size:
                    break
                if kind == MODE2_TYPE and length == _FULL_BYTES:
                    crystals.append((offset + HEADER_BYTES, length))
                elif kind == MODE2_TYPE:
                    crystals += _crystals_in(data, offset + HEADER_BYTES, end)
                offset = end
            payloads, sizes = np.array(crystals, np.int64).reshape(-1, 2).T
            offsets = payloads - HEADER_BYTES
            heads = _items_at(block, offsets, HEAD)
            slots = (sizes - _CRYSTAL_BYTES) // HIT.itemsize
            # A record with an error code need not have a meaningful number of hits.
            overfull = (heads["n_hits"] < 0) | (heads["n_hits"] > slots)
            wrong = ~np.isin(heads["magic"], TAGS) | (overfull & (heads["error"] == 0))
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
    in docs/formats.md, and `hits["event"]` is a row of the events. `shift_ns` is t0. Mode 2 has
    fewer error codes than psatool has statuses: "bad χ²" becomes `POOR_FIT`, and an unspecific one
    `NO_SOLUTION`.

    Raises `FileError` if the file is not mode 2, is cut off, or is corrupt.
    """
    return joined(list(mode2_blocks(path)))


def mode2_blocks(path: Path) -> Iterator[Located]:
    """Read as `read_mode2` does, a block at a time. `hits["event"]` is a row of that block."""
    facts = matching_sidecar(path)
    # A sidecar without this unit is of a release that counted t0 in the run's samples.
    unit_ns, rows = facts.get("t0_unit_ns", facts.get("sample_period_ns", TICK_NS)), 0
    for block, offsets, heads in _record_blocks(path, facts.get("unfinished", False)):
        status = np.full(len(heads), Status.NO_SOLUTION, np.uint8)
        for code, meaning in STATUS_OF_CODE.items():
            status[heads["error"] & ~_PILE_UP_BIT == code] = meaning
        status[(heads["error"] == _PILE_UP_BIT) & (heads["n_hits"] == 0)] = Status.PILE_UP
        events = {
            "status": status,
            "pile_up_flags": (heads["error"] & _PILE_UP_BIT > 0).astype(int),
        }
        events |= {name: heads[name].copy() for name in ("crystal_id", "timestamp", "n_hits")}
        events["total_energy"] = heads["energy"].copy()
        for name, values in (("shift_ns", heads["t0"] * unit_ns), ("chi2", heads["chi2"][:, 1])):
            events[name] = np.where((status != Status.GOOD) & (values == 0), np.nan, values)
        row, slot = rows_and_slots(heads["n_hits"])
        slots = _items_at(block, offsets[row] + HEAD.itemsize + slot * HIT.itemsize, HIT)
        hits = {"event": row, "segment": slots["segment"]}
        hits |= {f"{axis}_mm": slots["position"][:, k] for k, axis in enumerate("xyz")}
        yield Located(events, hits | {"energy": slots["energy"]})
        rows += len(heads)
    if not rows and facts.get("events") != 0:
        raise FileError(path, _NOT_MODE2)
