"""Sources made of other sources: one crystal of a run, its first events, and several files."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table, take
from psatool.core.errors import FileError
from psatool.core.findings import spans
from psatool.io.source import Pending, TraceBlock, TraceSource


class _Selection(TraceSource):
    """Some events of another source, numbered as if they were alone in their file."""

    is_selection = True

    def __init__(self, source: TraceSource) -> None:
        super().__init__(source.path)
        self._source = source
        for name in (
            *("title", "recording", "family", "has_energies", "is_live", "drops_repeats"),
            *("carried", "findings", "notes", "accounts", "other_records"),
        ):
            setattr(self, name, getattr(source, name))

    def close(self) -> None:
        self._source.close()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._source.event_shape

    def samples_of(self, crystal: int | None) -> int:
        return self._source.samples_of(crystal)

    def _read(self, blocks: Iterator[Pending]) -> Iterator[TraceBlock]:
        for pending in blocks:
            self.share_read, self.has_paused = self._source.share_read, self._source.has_paused
            yield pending()


class OneCrystal(_Selection):
    """One crystal's events."""

    def __init__(self, source: TraceSource, crystal: int) -> None:
        super().__init__(source)
        self.crystal_id = crystal

    def carried_rows(self, rows: slice) -> Array | slice:
        return self._source.crystal_ids(rows) == self.crystal_id

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        first, source, present = 0, self._source, set[int]()
        for block in self._read(source.blocks(source.block_rows(), self.crystal_id)):
            present.update(np.unique(ids := block.columns["crystal_id"]).tolist())
            wanted = np.flatnonzero(ids == self.crystal_id)
            self.accounts.skipped["of other crystals"] += len(ids) - len(wanted)
            # A stream has already left the other crystals out, so its traces need no copy.
            kept = slice(None) if len(wanted) == len(ids) else wanted
            chosen = block.waveforms[kept], take(block.columns, kept)
            yield TraceBlock(first, *chosen, *block[3:]).pending
            first += len(wanted)
        if not first:
            others = spans(present | source.crystals_met) or "none"
            problem = f"there is no event of crystal {self.crystal_id}; its crystals are {others}"
            raise FileError(self.path, problem)


class FirstEvents(_Selection):
    """The first `most` events. What follows them is not read, apart from the rest of a block."""

    def __init__(self, source: TraceSource, most: int) -> None:
        super().__init__(source)
        self._most, self.rows = most, source.rows and min(source.rows, most)
        self.has_crystals, self.crystal_id = source.has_crystals, source.crystal_id
        self.carried = {k: node for k, node in self.carried.items() if hasattr(node, "shape")}

    def carried_rows(self, rows: slice) -> Array | slice:
        return self._source.carried_rows(rows)

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        blocks = self._source.blocks(rows, crystal)
        for block in self._read(blocks):
            wanted = min(len(block.waveforms), self._most - block.first_row)
            self.accounts.skipped["after --max-events"] += len(block.waveforms) - wanted
            self.share_read = max(self.share_read, (block.first_row + wanted) / self._most)
            if (records := block.other_records) is not None:
                records = take(records, records["events_before"] < wanted + (self.share_read < 1))
            cut = block.cut(slice(0, wanted))
            yield cut._replace(has_paused=block.has_paused, other_records=records).pending
            if block.first_row + wanted == self._most:
                return blocks.close()  # type: ignore[attr-defined, no-any-return]


def _within(rows: slice, first: int) -> slice:
    """Convert rows of a run to rows of the file that begins with the run's row `first`."""
    return slice(max(rows.start - first, 0), max(rows.stop - first, 0))


class _JoinedColumn:
    """A column of several HDF5 files, which can be copied as if it were one dataset."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *map(len, parts)])
        self.dtype, self.ndim, self.attrs = parts[0].dtype, parts[0].ndim, parts[0].attrs
        self.shape, self.name = (int(self._starts[-1]), *parts[0].shape[1:]), parts[0].name

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        pieces = zip(self._parts, self._starts, strict=False)
        values = [part[_within(rows, first)] for part, first in pieces]
        return np.concatenate(values, dtype=self.dtype)


class JoinedFiles(TraceSource):
    """Consecutive files of one run, each of which holds whole events and knows how many."""

    def __init__(self, parts: list[TraceSource], opened: ExitStack) -> None:
        first = parts[0]
        super().__init__(first.path)

        def kind(part: TraceSource) -> tuple[object, ...]:
            waveforms, columns = next(part.blocks(1))()[1:3]
            return part.title, part.recording, part.family, waveforms.dtype, sorted(columns)

        expected = kind(first)
        for part in parts[1:]:
            if kind(part) != expected:
                raise FileError(
                    part.path,
                    f"it differs from {first.path} in format, trace length, period, unit, type of "
                    "sample or columns; give the parts of one run",
                )
        self._parts, self._opened, self.title = parts, opened.pop_all(), first.title
        self.recording, self.family = first.recording, first.family
        self.has_crystals, self.has_energies = first.has_crystals, first.has_energies
        self.rows = sum(part.rows or 0 for part in parts)
        for name in sorted({name for part in parts for name in part.carried}):
            nodes = [part.carried.get(name) for part in parts]
            forms = {(n.dtype, n.shape[1:]) if hasattr(n, "shape") else None for n in nodes}  # type: ignore[union-attr]
            if len(forms) == 1 and None not in forms:
                self.carried[name] = _JoinedColumn(nodes)
            else:
                self.notes.append(f"the column {name} cannot be joined, and is not copied")

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._parts[0].event_shape

    def crystal_ids(self, rows: slice) -> Array:
        starts = np.cumsum([0, *(part.rows or 0 for part in self._parts)]).tolist()
        return np.concatenate(
            [
                part.crystal_ids(_within(rows, first))
                for part, first in zip(self._parts, starts, strict=False)
            ]
        )

    def close(self) -> None:
        self._opened.close()

    def listed_crystals(self) -> list[int] | None:
        lists = [part.listed_crystals() for part in self._parts]
        return None if None in lists else sorted({c for ids in lists for c in ids or ()})

    def columns(self) -> Iterator[Table]:
        return (columns for part in self._parts for columns in part.columns())

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        def renumbered(pending: Pending, before: int) -> TraceBlock:
            block = pending()
            return block._replace(first_row=before + block.first_row)

        before = 0
        for part in self._parts:
            for pending in part.blocks(rows):
                self.share_read = (before + part.share_read * (part.rows or 0)) / (self.rows or 1)
                yield partial(renumbered, pending, before)
            before += part.rows or 0
