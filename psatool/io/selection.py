"""One crystal of a run, as if it were alone in its file."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, take
from psatool.core.errors import FileError
from psatool.core.findings import spans
from psatool.core.numbering import renumbering
from psatool.core.recording import blocks
from psatool.io.sources import InputLayout, Pending, TraceBlock, TraceSource


class OneCrystal(TraceSource):
    """With `order`, its channels are put in that order. A `crystal` of None takes every event."""

    def __init__(self, source: TraceSource, crystal: int | None, order: str | None = None) -> None:
        super().__init__(source.path, InputLayout())
        self._source, self.only, self.title = source, crystal, source.title
        self.family, self.has_crystals = source.family, source.has_crystals
        self.has_energies, self.detmap = source.has_energies, source.detmap
        self.carried, recording = source.carried, source.recording
        self.recording = replace(recording, channel_order=order or recording.channel_order)
        self._channels = renumbering(recording.channel_order, order, recording.channels)
        self.rows = source.rows if crystal is None else None
        source.only = source.only if crystal is None else crystal

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return False

    def close(self) -> None:
        self._source.close()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._source.event_shape

    def carried_rows(self, rows: slice) -> Array | slice:
        return slice(None) if self.only is None else self._source.crystal_ids(rows) == self.only

    def _own(self) -> Iterator[Table]:
        found = False
        for pending in self._source.blocks(self._source.block_rows()):
            _, waveforms, columns = pending()
            own = np.arange(len(waveforms))
            if self.only is not None:
                own = np.flatnonzero(columns["crystal_id"] == self.only)
            found |= len(own) > 0
            self.share_read = self._source.share_read
            yield {"waveforms": waveforms[own[:, None], self._channels]} | take(columns, own)
        self.findings, self.notes = self._source.findings, self._source.notes
        if not found and self.only is not None:
            present = spans(self._source.census().counts) or "none"
            problem = f"there is no event of crystal {self.only}; its crystals are {present}"
            raise FileError(self.path, problem)

    def blocks(self, rows: int) -> Iterator[Pending]:
        first, waiting = 0, list[Table]()

        def ready(table: Table) -> Pending:
            return TraceBlock(first, table.pop("waveforms"), table).pending

        for part in self._own():
            waiting.append(part)
            count = sum(len(each["waveforms"]) for each in waiting)
            if count >= rows:
                table = concatenate_tables(waiting)
                for piece in blocks(count // rows * rows, rows):
                    yield ready(take(table, piece))
                    first += rows
                waiting = [take(table, slice(count // rows * rows, None))]
        table = concatenate_tables(waiting)
        if len(table["waveforms"]) or not first:
            yield ready(table)
