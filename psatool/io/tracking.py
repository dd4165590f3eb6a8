"""What the output formats for gamma-ray tracking share: time order, numbering and warnings."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import IS_REPEAT, SORTED_TIME, START_NS, TICK_NS
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted, spans
from psatool.core.located import Located
from psatool.core.recording import Recording
from psatool.core.threads import Workers
from psatool.detector.crystal_ids import Family, ids_as
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.io.event_builder import BY_TIME, WINDOW_ROWS, Delivery, EventBuilder
from psatool.io.files.live import LiveFile, live_file
from psatool.io.files.pictures import save_json
from psatool.io.files.pipes import STANDARD, is_pipe, output_pipe
from psatool.io.files.sidecar import describe_unfinished, described_path
from psatool.io.sink import Encode, ResultSink, Run

_KEPT_COLUMNS = ("status", "n_hits", "crystal_id", IS_REPEAT, *BY_TIME)  # whatever the format


class TrackingSink(ResultSink):
    """An output format that a gamma-ray tracking program reads."""

    title: str  # the format's name in messages
    family: Family  # how the format numbers crystals
    order: ChannelOrder  # how it numbers segments
    valid_ids: range  # of crystals
    can_stream = True  # whether it is written from start to end, so that a pipe will do

    @abstractmethod
    def encode(self, chunk: Located) -> tuple[Table, Table]:
        """Return the columns of events and of hits that `store` needs, for a chunk that is numbered
        as the format requires."""

    @abstractmethod
    def store(self, file: BinaryIO, run: Run, chunks: Iterator[Located]) -> None:
        """Write encoded `chunks`, which are in time order. In a followed run, the file must be
        valid whenever the next chunk is asked for."""

    def numbered(self, ids: Array, family: str | None) -> Array:
        """Crystal ids, which follow `family`, as this format numbers them."""
        return ids_as(ids, family, self.family)

    def with_other_records(self, results: Iterator[Delivery], run: Run) -> Iterator[Delivery]:
        """Add other detectors' records to the encoded results, if the format can hold them."""
        return results

    def check(self, path: Path, inputs: list[Path], overwrite: bool, replace: bool = False) -> None:
        if path == STANDARD and os.isatty(1):
            raise PsaError(f"{self.title} is binary; send it to a file or a pipe, not a terminal")
        if not (self.can_stream and is_pipe(path)):
            super().check(path, inputs, overwrite, replace)

    def encoder(self, run: Run) -> Encode:
        recording = replace(run.source.recording, channel_order=run.channel_order)
        return partial(self._encoded, recording, run.crystal_id, run.family)

    def _encoded(
        self, recording: Recording, crystal_id: int | None, family: str | None, chunk: Located
    ) -> Located:
        (events, hits), zeros = chunk, np.zeros(chunk.size, np.int64)
        ids = events.get("crystal_id", 0) if crystal_id is None else crystal_id
        events = dict.fromkeys(("timestamp", *BY_TIME), zeros) | {IS_REPEAT: zeros > 0} | events
        events["crystal_id"] = self.numbered(ids + zeros, family)
        if recording.channels == DETECTOR.channels:
            segments = DETECTOR.renumbering(recording.channel_order, self.order).astype(np.int16)
            hits = hits | {"segment": segments.take(hits["segment"])}
        of_events, of_hits = self.encode(Located(events, hits))
        kept = {name: events[name] for name in _KEPT_COLUMNS}
        return Located(kept | of_events, {"event": hits["event"]} | of_hits)

    def write(self, path: Path, run: Run, results: Iterable[Delivery]) -> None:
        written, source = _Written(), run.source
        results = self.with_other_records(map(written.without_repeats, results), run)

        def facts(late: int = 0) -> dict[str, Any]:
            has_times = written.has_times or not written.events
            run.findings.extend(self._findings(run, written.crystals, has_times, late))
            return {
                "kind": self.title,
                "events": written.events,
                "findings": [finding.as_json() for finding in run.findings],
                "accounts": source.accounts.as_json(),
                **_time_units(run),
            }

        new_builder = partial(
            EventBuilder, BY_TIME, WINDOW_ROWS, with_records=source.accounts.passes_through
        )
        if is_pipe(path):
            builder = new_builder()
            with output_pipe(path) as file:
                self.store(file, run, builder(results))
            known = facts(builder.late)
        else:
            with described_path(path, run.provenance) as (temporary, known):
                builder = new_builder(temporary.parent, keeps=True)
                if run.is_followed:
                    self._write_live(path, run, builder(results))
                else:
                    with open(temporary, "w+b") as file:
                        self.store(
                            file, run, takewhile(lambda _: not builder.late, builder(results))
                        )
                if run.is_followed or builder.late:  # few runs are so far out of order
                    with open(temporary, "w+b") as file:
                        self.store(file, run, builder.sorted_whole(results))
                known |= facts()
        if run.sidecar:
            save_json(known, run.sidecar, run.provenance(), "sidecar")

    def _write_live(self, path: Path, run: Run, chunks: Iterator[Located]) -> None:
        """Write `chunks` under the output's name, as they come."""
        facts = {"kind": self.title, **_time_units(run)}

        def published(file: LiveFile) -> Iterator[Located]:
            named = 0  # of the run's files, in the sidecar
            for chunk in chunks:
                yield chunk
                if file.is_due(run.source.has_paused):
                    file.publish()
                    if named < (named := len(run.parts.files)):
                        describe_unfinished(path, run.provenance(), facts)

        with live_file(path, only_grows=self.can_stream) as file:
            self.store(file, run, published(file))  # type: ignore[arg-type]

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


def _time_units(run: Run) -> dict[str, float]:
    return {"sample_period_ns": run.source.recording.sample_period_ns, "t0_unit_ns": float(TICK_NS)}


class _Written:
    """Counts the events on their way to the output."""

    def __init__(self) -> None:
        self.events, self.crystals, self.has_times = 0, set[int](), False

    def without_repeats(self, delivery: Delivery) -> Delivery:
        """Leave out the events that came a second time, and count the others."""
        parts = []
        for rows, chunk in delivery.parts:
            if (is_repeat := chunk.events.pop(IS_REPEAT)).any():
                rows, chunk = rows[~is_repeat], chunk.select(np.flatnonzero(~is_repeat))
            self.events += chunk.size
            self.crystals.update(chunk.events["crystal_id"][:1].tolist())
            self.has_times = self.has_times or bool(chunk.events[SORTED_TIME].any())
            parts.append((rows, chunk))
        return delivery._replace(parts=parts)


def write_each(write: Callable[[Located], None], chunks: Iterator[Located], run: Run) -> None:
    """Call `write` on each chunk in turn. It runs on another thread while the next chunk is merged,
    unless the output must be up to date."""
    with Workers(1) as writer:
        for _ in writer.map(write, chunks, lambda _: run.is_followed or run.source.has_paused):
            pass


def start_ticks(events: Table, after: Array) -> Array:
    """Return when each pulse starts, in ticks after the timestamps `after`; 0 without a fit."""
    first_sample = events.get("first_sample_timestamp", events["timestamp"])
    # An event whose timestamp is lost has no time, whatever its first sample's may be.
    return np.nan_to_num((first_sample - after) * (after != 0) + events[START_NS] / TICK_NS)


def event_energies(chunk: Located) -> Array:
    """Each event's `total_energy`, with 0 for one that has none."""
    return np.nan_to_num(chunk.events["total_energy"])
