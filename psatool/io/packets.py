"""What the sources of raw byte streams share: the pass over the file, and its findings."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted
from psatool.core.numbering import CHANNELS, ChannelOrder
from psatool.core.recording import Recording
from psatool.io.compressed import ByteStream, head_of
from psatool.io.hdf5 import reading
from psatool.io.sources import InputLayout, Pending, TraceBlock, TraceSource
from psatool.kernels.streams import scan
from psatool.kernels.streams.scan import Index, new_index

BUFFER_BYTES = 16 << 20
_ROOM = 2 << 20  # bytes before a buffer, for what the last one left unfinished
_HEADS = (1 << 18, 1 << 23)  # bytes in which traces are looked for, first and second
_PERIOD_NS = 10.0
_MOST_LISTED = 8


def by_crystal(counts: Array) -> str:
    """Such as "2 in crystal 29, 1 in 31"."""
    crystals = np.flatnonzero(counts)
    parts = [f"{counts[c]:,} in {'crystal ' * (k == 0)}{c}" for k, c in enumerate(crystals)]
    return ", ".join(parts[:_MOST_LISTED]) + ", ..." * (len(parts) > _MOST_LISTED)


def count_facts(counts: Array) -> dict[str, Any]:
    each = {str(crystal): int(counts[crystal]) for crystal in np.flatnonzero(counts)}
    return {"count": int(counts.sum()), "by_crystal": each}


def _after(left: Array, buffer: Array) -> Array:
    """The buffer's data, with `left` in front."""
    if len(left) > _ROOM:
        return np.concatenate([left, buffer[_ROOM:]])
    buffer[_ROOM - len(left) : _ROOM] = left
    return buffer[_ROOM - len(left) :]


class PacketStream(TraceSource):
    """Finding the events is serial and quick. The workers read the bytes, and unpack them."""

    look_ahead: int  # bytes
    has_crystals = True

    def __init__(self, path: Path, layout: InputLayout) -> None:
        super().__init__(path, layout)
        if layout.dataset:
            raise PsaError(f"{self.title} has no datasets; leave out --dataset")
        with reading(path):
            samples = self._usual_samples(path)
        period = layout.sample_period_ns or _PERIOD_NS
        self.recording = Recording(CHANNELS, samples, period, channel_order=ChannelOrder.BY_LAYER)

    @classmethod
    def _usual_samples(cls, path: Path) -> int:
        for size in _HEADS:
            if lengths := Counter(filter(None, cls.trace_lengths(head_of(path, size)))):
                return lengths.most_common(1)[0][0]
        return 0

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return cls._usual_samples(path) > 0

    @staticmethod
    @abstractmethod
    def trace_lengths(head: bytes) -> Iterator[int]:
        """Of whatever looks like this format's traces."""

    @abstractmethod
    def new_state(self) -> Any:
        """What a pass remembers from one buffer to the next."""

    def notes_on(self, data: Array) -> Any:
        """What a worker can find out about a buffer, to shorten its `scan`."""
        return None

    @abstractmethod
    def scan(
        self, data: Array, notes: Any, at: int, stop: int, state: Any, tally: Array, out: Index
    ) -> tuple[int, int]:
        """See `kernels.streams.mode3.scan_packets`."""

    def carry_over(self, data: Array, state: Any) -> Array:
        """The bytes of unfinished events, which the next buffer starts with."""
        return data[:0]

    @abstractmethod
    def unpack(self, data: Array, places: Array, out: Array) -> None: ...

    @abstractmethod
    def core_kev(self, index: Index, state: Any) -> Array | None: ...

    @abstractmethod
    def losses(self, state: Any, tally: Array) -> Iterator[Finding]:
        """The format's own findings, once the stream has ended."""

    def _indexed(self) -> Iterator[tuple[Array, Array, Table]]:
        """Buffers, each with the places and columns of the events that end in it."""
        state, tally = self.new_state(), np.zeros(scan.TALLY_SIZE, np.int64)
        carried = rest = np.zeros(0, np.uint8)
        with reading(self.path), ByteStream(self.path) as stream:
            for buffer, share, notes in stream.buffers(
                BUFFER_BYTES, _ROOM, self.read_ahead, self.notes_on
            ):
                at, ended = len(carried), len(buffer) < _ROOM + BUFFER_BYTES
                data = _after(np.concatenate([carried, rest]), buffer)
                stop = len(data) if ended else len(data) - self.look_ahead
                tally[scan.PASSED] -= at
                parts: list[list[Array]] = []
                while at < stop or not parts:
                    index = new_index(4096)
                    at, count = self.scan(data, notes, at, stop, state, tally, index)
                    parts.append([column[:count] for column in index])
                index = Index(
                    *map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
                )
                tally[scan.PASSED] += at
                carried, rest = self.carry_over(data, state), data[at:]
                columns = {"crystal_id": index.crystal, "timestamp": index.timestamp}
                if (kev := self.core_kev(index, state)) is not None:
                    columns["core_energy"] = kev.astype(np.float32)
                self.share_read = share
                yield data, index.places, columns
        self.findings = [*self._damage(tally, stream), *self.losses(state, tally)]
        others = counted(tally[scan.OTHER_RECORDS], "record")
        self.notes = [f"passed over {others} without traces"] if tally[scan.OTHER_RECORDS] else []

    def blocks(self, rows: int) -> Iterator[Pending]:
        """Their sizes follow from the bytes alone."""
        first = 0
        for data, places, columns in self._indexed():
            if self.only is not None:
                own = columns["crystal_id"] == self.only
                places, columns = places[own], {k: v[own] for k, v in columns.items()}
            yield partial(self._block, first, data, places, columns)
            first += len(places)

    def columns(self) -> Iterator[Table]:
        return (columns for _, _, columns in self._indexed())

    def _block(self, first: int, data: Array, places: Array, columns: Table) -> TraceBlock:
        out = np.empty((len(places), CHANNELS, self.recording.samples), "<i2")
        self.unpack(data, places, out)
        return TraceBlock(first, out, columns)

    def _damage(self, tally: Array, stream: ByteStream) -> Iterator[Finding]:
        unpacked = " of the uncompressed data" * stream.compressed
        corrupt, offset, skipped = tally[[scan.CORRUPT, scan.FIRST_CORRUPT, scan.SKIPPED]].tolist()
        if corrupt:
            message = (
                f"corrupt in {counted(corrupt, 'place')}, the first at offset {offset}{unpacked}: "
                f"{counted(skipped, 'byte')} were skipped to reach the next good record, and any "
                "event in them is lost; copy the file again if you can"
            )
            yield Finding("corrupt", message, facts={"offset": offset, "count": corrupt})
        end = int(tally[scan.CUT_AT] - 1 if tally[scan.CUT_AT] else tally[scan.PASSED])
        if stream.damage:
            message = (
                f"its compression is corrupt ({stream.damage}): nothing after offset {end}"
                f"{unpacked} could be read, and events before it may be damaged; copy it again"
            )
            yield Finding("corrupt", message, facts={"offset": end, "count": 1})
        elif stream.cut or tally[scan.CUT_AT] or tally[scan.RECORD_LEFT] > 0:
            message = (
                f"truncated: the file is cut off in mid-record, at offset {end}{unpacked}, and "
                "every whole event before that is kept; check that it was written and copied whole"
            )
            yield Finding("truncated", message, facts={"offset": end})
        if count := int(tally[scan.OTHER_LENGTHS]):
            message = (
                f"{counted(count, 'packet')} whose traces are not of the run's "
                f"{self.recording.samples} samples were left out; set the digitisers to one length"
            )
            yield Finding("trace-length", message, facts={"count": count})
