"""A run through its crystals' stations, on threads, and back into its own order."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, return_large_arrays_at_once, take
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding, counted, spans
from psatool.core.options import GATHER_MB, Options
from psatool.core.recording import SURVEY_ROWS, blocks
from psatool.core.status import Status
from psatool.core.threads import Workers
from psatool.decomposition.energy import in_kev
from psatool.decomposition.locator import Located, merged, no_results
from psatool.io.array_file import ArrayFile
from psatool.io.hdf5 import about
from psatool.io.sinks import ResultBlock
from psatool.io.sources import Pending, TraceBlock, TraceSource
from psatool.kernels.timing.interpolate import move_back
from psatool.pipeline.gathering import Piece, gathered, pieces_of
from psatool.pipeline.runs import (
    basis_at,
    check_array,
    equipment_of,
    family_of,
    frame_of,
    shape_findings,
)
from psatool.watch.station import Station, with_laboratory
from psatool.watch.watch import Attempt

MOST_CRYSTALS = 1024
_WAITING = 48  # blocks
_MANY_CRYSTALS = 30


class _Tried(NamedTuple):
    piece: Piece
    attempt: Attempt | None = None  # None without a basis, or if it is already `reviewed`
    moved: Array | None = None
    reviewed: Located | None = None


class Stations:
    """Those of a run's crystals. With `moves`, results have the column `waveforms`: the traces
    moved back by their shifts."""

    def __init__(
        self,
        source: TraceSource,
        crystal: int | None,
        array: ArrayFile,
        options: Options,
        moves: bool = False,
        gather_mb: int = GATHER_MB,
    ) -> None:
        check_array(source, array)
        self._source, self._array, self._options, self._moves = source, array, options, moves
        self.crystal, self.events = crystal, Counter[int | None]()
        self.samples, self._gather_mb = 0, gather_mb
        self.observe: Callable[[Piece, Located], None] = lambda piece, located: None
        self.stations: dict[int | None, Station | None] = {}
        self._prepared: dict[int | None, threading.Event] = {}
        has_detmap = any(entry.detmap for entry in array.entries)
        known = source.recording.kev_per_count or source.has_energies or has_detmap
        self.energy_unit = "keV" if known else "counts"
        if not source.has_crystals:
            if (station := self._open(crystal)) is None:
                problem = f"it is crystal {'(no id)' if crystal is None else crystal}"
                raise FileError(
                    source.path,
                    f"{problem}, which {array.path} lacks; add it, or a [default]",
                )
            with about(source.path):
                station.prepare(source.first(SURVEY_ROWS))
            self._prepared[crystal].set()

    @property
    def channel_order(self) -> str | None:
        """That of the results."""
        basis = self._array.first_basis
        assert basis
        return self._source.recording.channel_order or basis_at(basis).layout.channel_order

    def _open(self, crystal: int | None) -> Station | None:
        source, equipment = self._source, equipment_of(self._source, self._array, crystal)
        named = crystal if source.has_crystals else None
        if len(self.stations) == _MANY_CRYSTALS:
            return_large_arrays_at_once()
        with about(source.path):
            if len(self.stations) == MOST_CRYSTALS:
                raise PsaError(
                    f"crystal_id has over {MOST_CRYSTALS} values; is it the right column?"
                )
            station = equipment and Station(equipment, source.recording, self._options, named)
        self.stations[crystal], self._prepared[crystal] = station, threading.Event()
        return station

    def results(self, workers: Workers) -> Iterator[ResultBlock]:
        return (self._of_many if self._source.has_crystals else self._of_one)(workers)

    def _blocks(self, rows: int) -> Iterator[Pending]:
        """All, or about `samples` of them from across the run."""
        taken = -1
        for pending in self._source.blocks(rows):
            due = int(self._source.share_read * self.samples)
            if not self.samples or due > taken or self._source.share_read >= 1:
                taken = due
                yield pending

    def _try(self, piece: Piece, waveforms: Array) -> _Tried:
        station, prepared = self.stations[piece.crystal], self._prepared[piece.crystal]
        if station is None:
            return _Tried(piece)
        if piece.is_first:
            try:
                if reviewed := self._set_up(station, piece, waveforms):
                    return _Tried(piece, reviewed=reviewed)
            finally:
                prepared.set()
        prepared.wait()  # the pool started the first piece before this one
        return self._tried(piece, station.attempt(waveforms), waveforms)

    def _tried(self, piece: Piece, attempt: Attempt, waveforms: Array) -> _Tried:
        moved = self._moved(waveforms, attempt.located) if self._moves else None
        return _Tried(piece, attempt, moved)

    def _set_up(self, station: Station, piece: Piece, waveforms: Array) -> Located | None:
        """A crystal's first review is slow and waits for no other, so the workers share these. That
        of a lone crystal is left to the main thread, or they would all have to wait for it."""
        with about(self._source.path):
            station.prepare(self._source.recording.first_of(waveforms, SURVEY_ROWS))
            if piece.is_alone:
                return None
            attempt = station.attempt(waveforms)
            return station.review(attempt, piece.waveforms, piece.rows, piece.columns)

    def _moved(self, waveforms: Array, located: Located) -> Array:
        return move_back(
            waveforms, located.events["shift_ns"] / self._source.recording.sample_period_ns
        )

    def _review(self, tried: _Tried) -> Located:
        (piece, attempt, moved, located), station = tried, self.stations[tried.piece.crystal]
        self.events[piece.crystal] += len(piece.rows)
        if station and attempt:
            with about(self._source.path):
                located = station.review(attempt, piece.waveforms, piece.rows, piece.columns)
            if located.events["shift_ns"] is not attempt.located.events["shift_ns"]:
                moved = None
        if located:
            self.observe(piece, located)
        else:
            frame = frame_of(self._source, self._array, piece.crystal)
            events, hits = no_results(len(piece.rows), Status.NO_BASIS)
            located = Located(events, with_laboratory(hits, frame))
            located = in_kev(located, 1.0, piece.columns.get("core_energy"))
        if self._moves:
            moved = self._moved(piece.waveforms(), located) if moved is None else moved
            return Located(located.events | {"waveforms": moved}, located.hits)
        return located

    def _of_one(self, workers: Workers) -> Iterator[ResultBlock]:
        source, station = self._source, self.stations[self.crystal]
        assert station
        size = source.recording.stretch_rows(station.watch.locator.itemsize)

        def work(pending: Pending) -> list[_Tried]:
            first, waveforms, columns = pending()
            tried = []
            for pair in blocks(len(waveforms), 2 * size):
                for k, attempt in enumerate(station.attempts(waveforms[pair], size)):
                    start = pair.start + k * size
                    own = slice(start, min(start + size, pair.stop))
                    rows = np.arange(first + own.start, first + own.stop)
                    again = partial(lambda own: pending().waveforms[own], own)
                    piece = Piece(self.crystal, rows, take(columns, own), again)
                    tried.append(self._tried(piece, attempt, waveforms[own]))
            return tried

        # The workers go on while a stretch is examined, if what they leave waiting is small.
        is_light = source.reuses_memory and source.only is None and not self._moves
        rows = size * source.stretches_per_block(size)
        if is_light and rows == size and not self.samples:
            pending = source.long_blocks(rows, workers.threads)  # all threads end together
        else:
            pending = self._blocks(rows)
        for block in workers.map(work, pending, -(-_WAITING // workers.threads) if is_light else 1):
            for tried in block:
                (events, hits), first = self._review(tried), int(tried.piece.rows[:1].sum())
                hits = hits | {"event": hits["event"] + first}
                yield ResultBlock(first, tried.piece.columns, events, hits)

    def _pieces(self, held: list[TraceBlock], columns: Table) -> Iterator[Piece]:
        pieces = list(pieces_of(held, columns, self._source.recording.stretch_rows()))
        is_alone = len({*self.stations, *(piece.crystal for piece in pieces)}) == 1
        for piece in pieces:
            if is_first := piece.crystal not in self.stations:
                self._open(piece.crystal)
            yield piece._replace(is_first=is_first, is_alone=is_alone)

    def _of_many(self, workers: Workers) -> Iterator[ResultBlock]:
        gatherings = deque[tuple[int, int, Table]]()  # its number of pieces, first row and columns
        self._source.read_ahead = workers.map

        def pieces() -> Iterator[Piece]:
            """Those of one gathering go out a few at a time, while the next is read."""
            ready, pace = deque[Piece](), 0
            for held in gathered(self._source, self._blocks, workers, self._gather_mb):
                yield from (ready.popleft() for _ in range(min(pace, len(ready))))
                if held:
                    yield from (ready.popleft() for _ in range(len(ready)))
                    columns = concatenate_tables([block.columns for block in held])
                    ready.extend(self._pieces(held, columns))
                    gatherings.append((len(ready), held[0].first_row, columns))
                    pace = -(-3 * len(ready) // (2 * len(held)))
                del held
            yield from ready

        done: list[tuple[Array, Located]] = []
        for tried in workers.map(lambda piece: self._try(piece, piece.waveforms()), pieces(), 4):
            done.append((tried.piece.rows, self._review(tried)))
            del tried  # which holds on to the traces
            if len(done) == gatherings[0][0]:
                yield ResultBlock(*gatherings.popleft()[1:], *merged(done))
                done.clear()

    def findings(self) -> Iterator[Finding]:
        source, array = self._source, self._array
        users: dict[object, list[int]] = {}
        in_counts, frameless, lacking = [], [], dict[Any, int]()
        for crystal, station in sorted(self.stations.items(), key=lambda each: each[0] or 0):
            if station is None:
                lacking |= {crystal: self.events[crystal]} if self.events[crystal] else {}
                continue
            yield from station.findings()
            users.setdefault(array.entry(crystal).basis, []).append(crystal or 0)
            if self.energy_unit == "keV" and station.in_counts:
                in_counts.append(crystal or 0)
            if (frame := frame_of(source, array, crystal)) is not None and np.isnan(frame).any():
                frameless.append(crystal or 0)
        yield from shape_findings(users, family_of(source, array))
        if lacking:
            message = (
                f"no basis for crystal {spans(lacking)}: {counted(sum(lacking.values()), 'event')} "
                f"got status {Status.NO_BASIS:d} and no hits; add them to {array.path}"
            )
            each = {str(crystal): count for crystal, count in lacking.items()}
            yield Finding(
                "no-basis", message, facts={"count": sum(each.values()), "by_crystal": each}
            )
        if in_counts:
            message = (
                f"the energies of crystal {spans(in_counts)} are in counts, not keV, as nothing "
                "gives their scale; give a detmap, or check the digitiser's energies"
            )
            yield Finding("energy-unit", message)
        if frameless:
            message = (
                f"{array.frames} has no frame for crystal {spans(frameless)}, so those laboratory "
                "positions are NaN; check the ids, or give this experiment's file"
            )
            yield Finding("no-frame", message)
