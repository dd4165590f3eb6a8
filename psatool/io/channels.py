"""Use only some of a run's channels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.findings import spans
from psatool.io.source import DESCRIPTION, Pending, TraceBlock, TraceSource

_NUMBERS_PER_BOARD = 1000  # more than a board has channels, and leaves both numbers legible


def on_boards(channels: Array, boards: Array) -> Array:
    """Give each channel one number. If there are several boards, channel 3 of board 1 is 1003."""
    is_one_board = (boards == boards[:1]).all()
    return channels if is_one_board else channels + _NUMBERS_PER_BOARD * boards.astype(np.int32)


def channels_of_rows(source: TraceSource) -> Array | None:
    """The channel of each row of a run, if each row is a single channel's pulse."""
    if not source.has_channel_column:
        return None

    def column(name: str) -> Array:
        return np.concatenate([*source.carried_values((name,))])[: source.rows]

    board = source.carried.get("board", np.zeros(()))
    has_boards = getattr(board, "ndim", 0) == 1 and board.dtype.kind in "iu"
    return on_boards(column("channel"), column("board")) if has_boards else column("channel")


def places_of(wanted: Sequence[int], stored: Sequence[int]) -> list[int]:
    """Find the `wanted` channels among the `stored` ones, or say which there are to choose from."""
    if missing := set(wanted) - set(stored):
        problem = f"it has no channel {spans(missing)}"
        raise PsaError(f"{problem}; give --channels from among {spans(stored) or 'none'}")
    return [stored.index(channel) for channel in wanted]


class AlteredSource(TraceSource):
    """All the events of another source, whose blocks a subclass alters."""

    def __init__(self, source: TraceSource) -> None:
        super().__init__(source.path)
        self._source = self._opened.enter_context(source)
        counts = "rows", "crystal_id", "crystals_met", "findings", "notes", "accounts"
        others = "is_live", "is_selection", "drops_repeats", "carried", "carried_values"
        methods = "samples_of", "allow_longer_traces", "listed_crystals", "columns", "block_rows"
        for name in DESCRIPTION + counts + others + methods:
            setattr(self, name, getattr(source, name))

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        for pending in self._source.blocks(rows, crystal):
            self.share_read, self.has_paused = self._source.share_read, self._source.has_paused
            yield pending


class ChannelSelection(AlteredSource):
    """The `wanted` channels of each event, in that order. `stored` are the numbers of them all."""

    def __init__(self, source: TraceSource, wanted: Sequence[int], stored: Sequence[int]) -> None:
        self._places = places_of(wanted, stored)
        super().__init__(source)
        self.channel_numbers, self.stored_channels = tuple(wanted), tuple(stored)
        self.recording = replace(source.recording, channels=len(wanted))

    def read(self, rows: slice) -> Array:
        """As `RowFile.read`, if the source is such a file."""
        return self._source.read(rows).take(self._places, axis=1)  # type: ignore[attr-defined]

    def _selected(self, pending: Pending) -> TraceBlock:
        block = pending()
        columns = block.columns.copy()
        if (energies := columns.get("segment_energy")) is not None:
            # They may lack the last channel, which is the core.
            places = [place for place in self._places if place < energies.shape[1]]
            columns["segment_energy"] = energies.take(places, axis=1)
        return block._replace(waveforms=block.waveforms.take(self._places, axis=1), columns=columns)

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        for pending in super().blocks(rows, crystal):
            yield partial(self._selected, pending)


def with_channels(
    source: TraceSource, wanted: Sequence[int] | None, stored: Sequence[int] = ()
) -> TraceSource:
    """Keep the `wanted` channels of a run. `stored` numbers its channels, if it does not itself."""
    if not wanted:
        return source
    if source.row_channels is not None:  # its files have chosen their rows already
        places_of(wanted, sorted(source.row_channels))
        return source
    stored = source.channel_numbers or stored or range(source.recording.channels)
    if tuple(wanted) == tuple(stored):
        source.stored_channels = tuple(stored)
        return source
    return ChannelSelection(source, wanted, stored)
