"""Sources of traces. To add a format, add a file here with a subclass of `TraceSource`."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import FileError
from psatool.core.findings import Finding
from psatool.core.recording import Recording
from psatool.core.threads import Mapper
from psatool.io.channel_files import Detmap
from psatool.io.hdf5 import about, reading, require_readable
from psatool.io.plugins import formats_in


class InputLayout(NamedTuple):
    """What the user says about a file in another layout."""

    dataset: str | None = None
    sample_period_ns: float | None = None


class TraceBlock(NamedTuple):
    first_row: int
    waveforms: Array  # (rows, channels, samples), if `reuses_memory`, only until the next read
    columns: Table  # `timestamp`, `crystal_id` and `core_energy` in keV, where the source has them

    def pending(self) -> "TraceBlock":
        """Its `Pending`, for a source that has nothing left to do."""
        return self


class Census(NamedTuple):
    counts: dict[int, int]  # of events, by crystal
    ticks: tuple[int, int] | None  # the earliest timestamp and the latest


Pending = Callable[[], TraceBlock]
"""Finishes reading a block. A worker calls it, so whatever can be done in parallel belongs here."""


class TraceSource(ABC):
    """An open file of events. It may be a stream: of unknown length, readable only from its start
    onwards, and with many crystals interleaved."""

    title: str  # of the format
    recording: Recording
    rows: int | None = None
    has_crystals = False  # whether its blocks have `crystal_id`
    has_energies = False  # likewise `core_energy`
    family: str | None = None  # the `Family` of those ids, if known
    only: int | None = None  # the one crystal that is wanted: a stream need not unpack the others
    reuses_memory = False  # for each thread's blocks
    share_read = 0.0  # of a stream's bytes, in this pass

    def __init__(self, path: Path, layout: InputLayout) -> None:
        self.path = path
        self.findings: list[Finding] = []  # complete once a pass has ended
        self.notes: list[str] = []  # advice that does not bear on the results
        self.carried: dict[str, Any] = {}  # HDF5 columns, to be copied to the output bit for bit
        self.detmap: Callable[[int], Detmap | None] = lambda crystal: None
        self.read_ahead: Mapper = map  # for what cannot wait until a block is `Pending`

    @classmethod
    @abstractmethod
    def recognises(cls, path: Path) -> bool:
        """By the content, never by the name."""

    @abstractmethod
    def blocks(self, rows: int) -> Iterator[Pending]:
        """One pass from the start, in blocks of about so many rows. An empty file gives one."""

    def long_blocks(self, rows: int, ends: int) -> Iterator[Pending]:
        """`blocks`, of which any but the first and last `ends` may come in pairs, as one."""
        return self.blocks(rows)

    def close(self) -> None:  # noqa: B027  a source need not keep anything open
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    @property
    def event_shape(self) -> tuple[int, ...]:
        """As it is stored, which for one channel may be without that axis."""
        return self.recording.channels, self.recording.samples

    def block_rows(self, itemsize: int = 0) -> int:
        """A good size of block, for work that needs `itemsize` bytes a sample."""
        return self.recording.block_rows(itemsize)

    def stretches_per_block(self, rows: int) -> int:
        """How many stretches of so many rows are best read at once."""
        return 1

    def carried_rows(self, rows: slice) -> Array | slice:
        """Which of these rows of `carried` belong to its events."""
        return slice(None)

    def crystal_ids(self, rows: slice) -> Array:
        """For a source with `carried` columns."""
        raise NotImplementedError

    def progress(self, done: int) -> tuple[int, int | None]:
        """Events done, and in all. For a stream that is an estimate."""
        return done, self.rows or (round(done / self.share_read) if self.share_read else None)

    def columns(self) -> Iterator[Table]:
        """One pass, without the samples."""
        return (pending().columns for pending in self.blocks(self.block_rows()))

    def census(self) -> Census:
        counts, ticks = Counter[int](), list[int]()
        for columns in self.columns():
            ids, numbers = np.unique(columns.get("crystal_id", []), return_counts=True)
            counts.update(dict(zip(ids.tolist(), numbers.tolist(), strict=True)))
            if len(times := columns.get("timestamp", np.zeros(0))):
                ticks += [int(np.min(times)), int(np.max(times))]
                ticks = [min(ticks), max(ticks)]
        return Census(dict(sorted(counts.items())), (ticks[0], ticks[1]) if ticks else None)

    def count(self) -> int:
        """The number of events, for which a stream must be read through."""
        if self.rows is not None:
            return self.rows
        return sum(len(pending().waveforms) for pending in self.blocks(self.block_rows()))

    def first(self, most: int) -> Array:
        """See `Recording.first_usable`."""
        return self.recording.first_usable(
            lambda rows: (pending().waveforms for pending in self.blocks(rows)), most
        )

    def event(self, row: int) -> Array:
        """(1, channels, samples)"""
        for pending in self.blocks(self.block_rows()):
            first, waveforms, _ = pending()
            if row < first + len(waveforms):
                return waveforms[[row - first]]
        raise FileError(self.path, f"there is no event {row}; choose another")


def open_source(path: Path, layout: InputLayout | None = None) -> TraceSource:
    require_readable(path)
    # HDF5 is known by its signature; streams by patterns, which its samples might hold by chance.
    formats = sorted(formats_in(__name__, TraceSource), key=lambda each: each.title != "HDF5")
    with reading(path):
        kind = next((each for each in formats if each.recognises(path)), None)
    if kind:
        with about(path):
            return kind(path, layout or InputLayout())
    if path.stat().st_size == 0:
        raise FileError(path, "the file is empty; copy or make it again")
    others = "".join(f", nor {each.title}" for each in formats if each.title != "HDF5")
    raise FileError(path, f"not an HDF5 file{others}; convert it to the layout in docs/formats.md")
