"""A selection of a run's events: one crystal's, or the first ones."""

from collections.abc import Iterator

import numpy as np

from psatool.core.arrays import Array, take
from psatool.core.errors import FileError
from psatool.core.findings import spans
from psatool.io.source import DESCRIPTION, Pending, TraceBlock, TraceSource


class Selection(TraceSource):
    """The first `most` events of one `crystal`, numbered as if they were alone in their file.

    None stands for all events, or for all crystals. What follows the last event is not read, apart
    from the rest of its block.
    """

    is_selection = True

    def __init__(self, source: TraceSource, crystal: int | None, most: int | None) -> None:
        super().__init__(source.path)
        self._source = self._opened.enter_context(source)
        self._crystal, self._most = crystal, most
        shared = "is_live", "drops_repeats", "findings", "notes", "accounts"
        methods = "samples_of", "allow_longer_traces", "leave_traces", "traces_at"
        for name in DESCRIPTION + shared + methods:
            setattr(self, name, getattr(source, name))
        if crystal is None:
            self.crystal_id = source.crystal_id
            self.rows = source.rows and min(source.rows, most or source.rows)
        else:
            self.crystal_id = crystal
            self.has_crystals = False
        self.carried = self.plain_columns(source)

    def carried_values(self, keys: tuple[str, ...], crystal: int | None = None) -> Iterator[Array]:
        return self._source.carried_values(keys, self._crystal)

    def _of_crystal(self, block: TraceBlock) -> TraceBlock:
        ids = block.columns["crystal_id"]
        self._source.crystals_met.update(np.unique(ids).tolist())
        wanted = np.flatnonzero(ids == self._crystal)
        self.accounts.skipped["of other crystals"] += len(ids) - len(wanted)
        if len(wanted) == len(ids):  # as in a stream, which has already left the others out
            return block
        columns = take(block.columns, wanted)
        return block._replace(waveforms=block.waveforms[wanted], columns=columns)

    def _up_to(self, most: int, block: TraceBlock) -> TraceBlock:
        wanted = min(len(block.waveforms), most - block.first_row)
        self.accounts.skipped["after --max-events"] += len(block.waveforms) - wanted
        self.share_read = max(self.share_read, (block.first_row + wanted) / most)
        if (records := block.other_records) is not None:
            records = take(records, records["events_before"] < wanted + (self.share_read < 1))
        cut = block.cut(slice(0, wanted))
        return cut._replace(has_paused=block.has_paused, other_records=records)

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        source, first = self._source, 0
        size = rows if self._crystal is None else source.block_rows()
        blocks = source.blocks(size, self._crystal)
        for pending in blocks:
            self.share_read, self.has_paused = source.share_read, source.has_paused
            block = pending()._replace(first_row=first)
            if self._crystal is not None:
                block = self._of_crystal(block)
            if self._most:
                block = self._up_to(self._most, block)
            yield block.pending
            first += len(block.waveforms)
            if self._most and first == self._most:
                return blocks.close()  # type: ignore[attr-defined, no-any-return]
        if self._crystal is not None and not first:
            others = spans(source.crystals_met) or "none"
            problem = f"there is no event of crystal {self._crystal}; its crystals are {others}"
            raise FileError(self.path, problem)
