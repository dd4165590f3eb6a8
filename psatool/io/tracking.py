"""What the output formats for gamma-ray tracking share: time order, numbering and warnings."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from psatool.core.arrays import Array, concatenate_tables
from psatool.core.columns import EPOCH, IS_REPEAT
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted, spans
from psatool.core.located import Located
from psatool.detector.crystal_ids import Family, ids_as
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.io.files.pictures import save_json
from psatool.io.files.pipes import STANDARD, is_pipe, output_pipe
from psatool.io.files.sidecar import described_path
from psatool.io.sink import ResultSink, Run
from psatool.io.source import TraceSource
from psatool.io.time_order import WindowSorter, in_time_order

_EVENT_COLUMNS = ("status", "shift_ns", "chi2", "n_hits", "total_energy", "timestamp", EPOCH)
_HIT_COLUMNS = ("event", "segment", "x_mm", "y_mm", "z_mm", "energy")


class TrackingSink(ResultSink):
    """An output format that a gamma-ray tracking program reads."""

    title: str  # the format's name in messages
    family: Family  # how the format numbers crystals
    order: ChannelOrder  # how it numbers segments
    valid_ids: range  # of crystals
    extra_event_columns: tuple[str, ...] = ()  # stored as well as `_EVENT_COLUMNS`, if there
    extra_hit_columns: tuple[str, ...] = ()
    can_stream = True  # whether it is written from start to end, so that a pipe will do

    @abstractmethod
    def store(self, file: BinaryIO, run: Run, chunks: Iterator[Located]) -> None:
        """Write `chunks`, which are in time order and numbered as the format requires."""

    def numbered(self, ids: Array, family: str | None) -> Array:
        """Crystal ids, which follow `family`, as this format numbers them."""
        return ids_as(ids, family, self.family)

    def check(self, path: Path, inputs: list[Path], overwrite: bool, replace: bool = False) -> None:
        if path == STANDARD and os.isatty(1):
            raise PsaError(f"{self.title} is binary; send it to a file or a pipe, not a terminal")
        if not (self.can_stream and is_pipe(path)):
            super().check(path, inputs, overwrite, replace)

    def _chunk(self, block: Located, run: Run) -> Located:
        """A block's results in the format's numbering, without repeated events."""
        events, hits = block
        zeros, names = np.zeros(len(events["status"]), np.int64), self.extra_event_columns
        ids = events.get("crystal_id", 0) if run.crystal_id is None else run.crystal_id
        events = {k: v for k, v in events.items() if k in _EVENT_COLUMNS + names}
        events = {"timestamp": zeros, EPOCH: zeros} | events
        events["crystal_id"] = self.numbered(ids + zeros, run.family)
        hits = {k: v for k, v in hits.items() if k in _HIT_COLUMNS + self.extra_hit_columns}
        if run.source.recording.channels == DETECTOR.channels:
            segments = DETECTOR.renumbering(run.channel_order, self.order).astype(np.int16)
            hits = hits | {"segment": segments.take(hits["segment"])}
        chunk, repeated = Located(events, hits), block.events.get(IS_REPEAT, zeros)
        return chunk.select(np.flatnonzero(~repeated)) if repeated.any() else chunk

    def write(self, path: Path, run: Run, blocks: Iterable[Located]) -> None:
        rows, crystals, has_times, source = 0, set[int](), False, run.source
        window = WindowSorter(lambda: source.has_paused)

        def chunks() -> Iterator[Located]:
            nonlocal rows, has_times
            for block in blocks:
                chunk = self._chunk(block, run)
                crystals.update(np.unique(chunk.events["crystal_id"]).tolist())
                rows += chunk.size
                has_times |= bool(chunk.events["timestamp"].any())
                yield (
                    _with_other_records(chunk, source) if source.accounts.passes_through else chunk
                )
            if source.other_records:
                yield _with_other_records(chunk.select(np.zeros(0, int)), source)

        def facts() -> dict[str, Any]:
            run.findings.extend(self._findings(run, crystals, has_times or not rows, window.late))
            return {
                "kind": self.title,
                "events": rows,
                "findings": [finding.as_json() for finding in run.findings],
                "accounts": source.accounts.as_json(),
                "sample_period_ns": source.recording.sample_period_ns,
            }

        if is_pipe(path):
            with output_pipe(path) as file:
                self.store(file, run, window(chunks()))
            known = facts()
        else:
            with described_path(path, run.record) as (temporary, known):
                with open(temporary, "w+b") as file:
                    self.store(file, run, in_time_order(chunks(), temporary.parent))
                known |= facts()
        if run.sidecar:
            save_json(known, run.sidecar, run.record, "sidecar")

    def _findings(
        self, run: Run, crystals: set[int], has_times: bool, late: int
    ) -> Iterator[Finding]:
        """Warn of whatever in the output would mislead a tracking program."""
        if run.energy_unit != "keV":
            message = "energies are in counts, not keV, so tracking will fail"
            advice = "give the attribute kev_per_count, or a detmap in an array file"
            yield Finding("energy-unit", message, advice=advice)
        valid = (
            self.valid_ids
            if run.family != Family.AGATA
            else self.numbered(np.arange(180), run.family)
        )
        if invalid := [crystal for crystal in crystals if crystal not in valid]:
            message = (
                f"crystal id {spans(invalid)} is not valid in {self.title}, so a tracking program "
                "will put those hits in the wrong place or give nonsense"
            )
            advice = f"give --crystal-id, or ids, from {valid[0]} to {valid[-1]}"
            yield Finding("crystal-id", message, advice=advice)
        if late:
            message = f"{counted(late, 'event')} came too late to leave in time order"
            advice = "write to a file, which is sorted whole"
            yield Finding("timestamps", message, facts={"count": late}, advice=advice)
        if not has_times:
            message = (
                "the timestamps are missing or all zero, so a tracking program will take all "
                "events for one coincidence, and GRETINA's crashes"
            )
            yield Finding("timestamps", message, advice="add a column timestamp")


def _with_other_records(chunk: Located, source: TraceSource) -> Located:
    """Add the records that wait, as rows whose `content` is their bytes. An event's is None."""
    tables = [chunk.events | {"content": np.full(chunk.size, None)}]
    while source.other_records:
        records = source.other_records.popleft()
        rows = len(records["content"])
        blank = {k: np.zeros((rows, *v.shape[1:]), v.dtype) for k, v in chunk.events.items()}
        tables.append(blank | records)
    return Located(concatenate_tables(tables), chunk.hits)


def event_energies(chunk: Located) -> Array:
    """Each event's `total_energy`, with 0 for one that has none."""
    return np.nan_to_num(chunk.events["total_energy"])
