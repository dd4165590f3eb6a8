"""What every format of traces provides. `formats.py` lists the formats."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from psatool.core.arrays import Array, Table, take, value_counts
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.recording import Recording, blocks
from psatool.io.accounts import Accounts
from psatool.io.gretina.channel_files import Detmap

MOST_HELD_BYTES = 512 << 20  # while looking for a run's first usable events
# What a source that is made of others takes over from them.
DESCRIPTION = (
    *("title", "recording", "family", "has_crystals", "has_energies", "has_period"),
    *(
        "has_channel_axis",
        "channel_numbers",
        "stores_period",
        "stored_channels",
        "files_are_channels",
    ),
)


class InputLayout(NamedTuple):
    """What the user says about how to read a run."""

    dataset: str | None = None
    sample_period_ns: float | None = None
    max_events: int | None = None
    follow_seconds: float | None = None  # read a growing file, until it is silent for so long
    samples: int | None = None  # of a stream's longest traces, if an earlier pass has found them
    channels: Sequence[int] | None = None  # to use, as the file numbers them
    fallback_dataset: str | None = None  # used without `dataset`, if the file has one of this name
    fallback_period_ns: float | None = None  # used if the file does not give its period

    def recorded(self) -> dict[str, Any]:
        """Return the options that can change the results, to be stored in the provenance."""
        limits = {"max_events": self.max_events, "channels": list(self.channels or ())}
        given = {name: value for name, value in limits.items() if value}
        return {"dataset": self.dataset, "sample_period_ns": self.sample_period_ns} | given


def channel_list(given: str | Iterable[int]) -> tuple[int, ...]:
    """Check the channels that a user gives: whole numbers, or a text such as "0,3-5"."""
    text = given if isinstance(given, str) else ",".join(map(str, given))
    channels = list[int]()
    for part in text.split(","):
        found = re.fullmatch(r" *(\d{1,5}) *(?:- *(\d{1,5}) *)?", part)
        if not found or not (span := range(int(found[1]), int(found[2] or found[1]) + 1)):
            raise PsaError(f"{text!r} is not a list of channels; write it as in 0,3-5")
        channels += span
    if len(set(channels)) < len(channels):
        raise PsaError(f"{text!r} names a channel twice; name each once")
    return tuple(channels)


Detmaps = Callable[[int], Detmap | None]
"""Gives a crystal's detmap, if it has one, from its id."""


class TraceBlock(NamedTuple):
    """Consecutive events of a run, of any crystals. Nothing overwrites their samples later."""

    first_row: int
    waveforms: Array  # (rows, channels, samples); after `leave_traces`, each event's address
    columns: Table  # such as `timestamp`, `crystal_id` and `core_energy`, if it has them
    has_paused: bool = False  # whether the input is slow, so that nothing should wait for more
    other_records: Table | None = None  # without traces, if they are to be passed through

    def cut(self, rows: slice) -> "TraceBlock":
        return TraceBlock(
            self.first_row + rows.start, self.waveforms[rows], take(self.columns, rows)
        )

    def pending(self) -> "TraceBlock":
        """This block's `Pending`, for a source that has already read it."""
        return self


Pending = Callable[[], TraceBlock]
"""Finishes reading a block. A worker calls it, so whatever can be done in parallel belongs here."""


class LongerTracesError(FileError):
    """A stream has longer traces than its first events showed. It can be read again with
    `InputLayout.samples` set to `samples`."""

    samples = 0


class ChoiceError(FileError):
    """The file holds several sets of traces, and the user must choose one."""


class Census(NamedTuple):
    counts: dict[int, int]  # of events, by crystal
    ticks: tuple[int, int] | None  # the earliest timestamp and the latest


class TraceSource(ABC):
    """An open run. It may be a stream: of unknown length, and with many crystals interleaved."""

    title: str  # of the format
    recording: Recording
    rows: int | None = None
    has_channel_axis = True  # as it is stored; a single channel's traces may be (rows, samples)
    channel_numbers: tuple[int, ...] | None = None  # along that axis; None is 0, 1, 2 and so on
    stored_channels: tuple[int, ...] = ()  # those from which `channel_numbers` were chosen, if any
    row_channels: set[int] | None = None  # in the column `channel`, if rows were chosen by that
    files_are_channels = False  # whether its files hold the same events, and not consecutive ones
    has_period = True  # False if it is only the `fallback_period_ns`
    stores_period = True  # False if only the user could give the period
    has_crystals = False  # whether its events must be sorted by their column `crystal_id`
    crystal_id: int | None = None  # of all the events, if they need no sorting and it is known
    has_energies = False  # whether its blocks have `core_energy`
    family: str | None = None  # the `Family` of its crystal ids, if known
    is_selection = False  # whether it leaves out some of the file's events
    share_read = 0.0  # of the input, so far
    is_live = False  # whether it is a pipe or a growing file, which can be read only once
    has_paused = False  # as the last block that was taken says
    origin_ns: int | None = None  # subtracted from its times; known once it has given a timestamp
    drops_repeats = False  # whether it leaves out events that come a second time

    def __init__(self, path: Path) -> None:
        self.path = path
        self._opened = ExitStack()  # what `close` closes
        self.findings: list[Finding] = []  # complete once the last block has been read
        self.notes: list[str] = []  # advice that does not bear on the results
        self.carried: dict[str, Any] = {}  # its own columns, to be copied to the output bit for bit
        self.crystals_met: set[int] = set()  # in a stream so far, the unwanted ones too
        self.accounts = Accounts()

    @abstractmethod
    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        """Read from start to end, in blocks of any size; `rows` is the size that suits the reader.

        An empty run gives one empty block. If only one `crystal` is wanted, a format may save
        time by leaving out the others.
        """

    def leave_traces(self) -> bool:
        """Ask for blocks that hold only each event's address, so that its traces take no memory
        until `traces_at` reads them. Returns whether the format and its files allow that."""
        return False

    def traces_at(self, addresses: Array, samples: int) -> Callable[[], tuple[Array, Table]]:
        """Return a function that reads these events' traces, with this many `samples`, and the
        digitiser's columns. It can be pickled, and called wherever the files can be seen."""
        raise NotImplementedError

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def samples_of(self, crystal: int | None) -> int:
        """One crystal's trace length. In blocks, shorter traces go on level to the run's length."""
        return self.recording.samples

    def allow_longer_traces(self) -> None:  # noqa: B027
        """Let blocks have more samples than `recording`, for a crystal that a stream's first events
        did not show. Otherwise such a crystal raises `LongerTracesError`."""

    def block_rows(self, itemsize: int = 0) -> int:
        """A good size of block, for work that needs `itemsize` bytes a sample."""
        return self.recording.block_rows(itemsize)

    def listed_crystals(self) -> list[int] | None:
        """The run's crystal ids, if the format can tell them without reading the traces."""
        return None

    def carried_values(self, keys: tuple[str, ...], crystal: int | None = None) -> Iterator[Array]:
        """Read a `carried` column in parts, with only the rows of `crystal` if that is given.

        `keys` are the column's name and, if it is an HDF5 group, the names of members within it.
        """
        raise NotImplementedError

    @property
    def has_channel_column(self) -> bool:
        """Whether each row is one channel, whose number is in its own column `channel`."""
        column = self.carried.get("channel", np.zeros(0))
        is_number = getattr(column, "ndim", 0) == 1 and column.dtype.kind in "iu"
        return is_number and self.recording.channels == 1

    def plain_columns(self, source: "TraceSource") -> dict[str, Any]:
        """The `carried` columns of `source` from which rows can be taken. Notes the others."""
        plain = {name: node for name, node in source.carried.items() if getattr(node, "shape", ())}
        for name in sorted(source.carried.keys() - plain.keys()):
            self.notes.append(f"rows cannot be taken from the column {name}; it is not copied")
        return plain

    def progress(self, done: int) -> tuple[int, int | None]:
        """The events done, and the events in all, which for a stream is an estimate."""
        return done, self.rows or (round(done / self.share_read) if self.share_read else None)

    def columns(self) -> Iterator[Table]:
        """Read the run without its samples."""
        return (pending().columns for pending in self.blocks(self.block_rows()))

    def census(self) -> Census:
        """Read the run to count each crystal's events."""
        counts, ticks = Counter[int](), list[int]()
        for columns in self.columns():
            counts.update(value_counts(columns.get("crystal_id", np.zeros(0))))
            if len(times := columns.get("timestamp", np.zeros(0))):
                ticks += [int(np.min(times)), int(np.max(times))]
        return Census(dict(sorted(counts.items())), (min(ticks), max(ticks)) if ticks else None)


class TraceArray(TraceSource):
    """One crystal's `waveforms`, (rows, channels, samples)."""

    title = "a NumPy array"
    rows: int

    def __init__(self, waveforms: Array, recording: Recording) -> None:
        super().__init__(Path("waveforms"))
        self._waveforms, self.recording, self.rows = waveforms, recording, len(waveforms)

    def read(self, rows: slice) -> Array:
        return self._waveforms[rows]

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        for part in blocks(self.rows, rows):
            self.share_read = part.stop / max(self.rows, 1)
            yield TraceBlock(part.start, self.read(part), {}).pending


def with_first_events(
    blocks: Iterator[Pending], recording: Recording, most: int
) -> tuple[Array, Iterator[Pending]]:
    """Look ahead for the first `most` usable events. Returns them, and all the blocks again."""
    held: list[TraceBlock] = []

    def waveforms() -> Iterator[Array]:
        for pending in blocks:
            held.append(pending())
            yield held[-1].waveforms
            if sum(block.waveforms.nbytes for block in held) > MOST_HELD_BYTES:
                return

    first = recording.first_usable(waveforms(), most)
    return first, chain((held.pop(0).pending for _ in range(len(held))), blocks)
