"""A run of several files, each of which is open only while it is read."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from psatool.core.arrays import Array, Table
from psatool.core.errors import FileError
from psatool.io.damage import in_file
from psatool.io.digitisers.records import RecordFile
from psatool.io.files.identity import InputFile
from psatool.io.files.spool import Spool
from psatool.io.hdf5.reading import attribute
from psatool.io.source import DESCRIPTION, Pending, TraceBlock, TraceSource

_KEPT_BYTES = 8 << 20  # of columns in memory; the rest wait in a temporary file


class _OpenPart:
    """A part that is closed once no pending block refers to it."""

    def __init__(self, source: TraceSource, first_row: int) -> None:
        self.source, self._first_row = source, first_row
        weakref.finalize(self, source.close)

    def read(self, pending: Pending) -> TraceBlock:
        block = pending()
        return block._replace(first_row=self._first_row + block.first_row)


def _layout_of(part: TraceSource) -> tuple[object, ...]:
    """Return what all the parts of a run must have in common."""
    waveforms, columns = next(part.blocks(1))()[1:3]
    described = part.title, part.recording, part.family, part.channel_numbers
    return *described, waveforms.dtype, sorted(columns)


def _form_of(column: Any) -> tuple[object, ...] | None:
    """Return what must agree for a column's parts to be joined bit for bit; None for a group."""
    if not hasattr(column, "shape"):
        return None
    scales = (attribute(column, name) for name in ("units", "scale_factor", "add_offset"))
    return column.dtype, column.shape[1:], *map(str, scales)


class JoinedFiles(TraceSource):
    """The consecutive `files` of one run, which `open_part` opens. Each holds whole events."""

    rows: int

    def __init__(self, files: list[InputFile], open_part: Callable[[InputFile], TraceSource]):
        super().__init__(files[0].path)
        self._files, self._open_part = files, open_part
        for file in files:  # the first part with events describes the run and its carried columns
            self.close()
            if (first := self._opened.enter_context(open_part(file))).rows:
                break
        for name in DESCRIPTION:
            setattr(self, name, getattr(first, name))
        self.carried = {name: node for name, node in first.carried.items() if _form_of(node)}
        self.notes += first.notes
        self._crystals: set[int] | None = set()
        # The columns of parts that must be read whole to be opened are set aside, by name.
        self._kept = defaultdict[str, list[Callable[[], Array]]](list)
        try:
            self._survey(first)
        except BaseException:
            self.close()
            raise

    def _survey(self, first: TraceSource) -> None:
        """Count the rows and list the crystals, and refuse a part that is unlike the `first`."""
        self.rows, expected, names = 0, _layout_of(first), set[str]()
        spool, filled = Spool(_KEPT_BYTES, keeps=True), []
        for file, part in zip(self._files, self._parts(), strict=True):
            self.findings += [in_file(found, part.path) for found in part.findings]
            self.accounts.skipped += part.accounts.skipped
            if part.row_channels is not None:
                self.row_channels = part.row_channels | (self.row_channels or set())
            if part.rows == 0:
                continue
            filled.append(file)
            for name in part.carried if isinstance(part, RecordFile) else ():
                values = part.carried_values((name,))
                self._kept[name] += [spool.put(piece, piece.nbytes) for piece in values]
            if _layout_of(part) != expected:
                raise FileError(
                    part.path,
                    f"it differs from {first.path} in format, trace length, period, unit, type of "
                    "sample, channels or columns; give the parts of one run",
                )
            self.rows += part.rows or 0
            crystals = part.listed_crystals()
            is_known = crystals is not None and self._crystals is not None
            self._crystals = {*(self._crystals or ()), *(crystals or ())} if is_known else None
            names.update(part.carried)
            self.carried = {
                name: node
                for name, node in self.carried.items()
                if _form_of(part.carried.get(name)) == _form_of(node)
            }
        self._files = filled or self._files[-1:]
        for name in sorted(names - self.carried.keys()):
            self.notes.append(f"the column {name} cannot be joined, and is not copied")

    def _parts(self) -> Iterator[TraceSource]:
        for file in self._files:
            with self._open_part(file) as part:
                yield part

    def carried_values(self, keys: tuple[str, ...], crystal: int | None = None) -> Iterator[Array]:
        if keys[0] in self._kept:
            return (piece() for piece in self._kept[keys[0]])
        return (values for part in self._parts() for values in part.carried_values(keys, crystal))

    def listed_crystals(self) -> list[int] | None:
        return None if self._crystals is None else sorted(self._crystals)

    def columns(self) -> Iterator[Table]:
        return (columns for part in self._parts() for columns in part.columns())

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        before = 0
        for file in self._files:
            part = _OpenPart(source := self._open_part(file), before)
            for pending in source.blocks(rows):
                self.share_read = (before + source.share_read * (source.rows or 0)) / (
                    self.rows or 1
                )
                yield partial(part.read, pending)
            before += source.rows or 0
