"""What the sinks for tracking programs share: time order, numbering, and their warnings."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import IO

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, spans
from psatool.core.numbering import CHANNELS, ChannelOrder, Family, ids_as, renumbering
from psatool.core.threads import Workers
from psatool.io.sidecar import described_path
from psatool.io.sinks import ResultBlock, ResultSink, Run
from psatool.io.time_order import Timed, store_in_time_order

_OF_EVENTS = ("status", "shift_ns", "chi2", "n_hits", "total_energy", "timestamp", "entry_id")
_OF_HITS = ("segment", "x_mm", "y_mm", "z_mm", "energy")
_WAITING = 128  # parts


class TrackingSink(ResultSink):
    title: str
    family: Family
    order: ChannelOrder
    valid_ids: range
    more_of_hits: tuple[str, ...] = ()  # columns that it stores, beside `_OF_HITS`

    @abstractmethod
    def store(self, path: Path, run: Run, parts: Iterator[Timed]) -> None:
        """`parts` are in time order, and have the format's own numbers of crystals and segments."""

    def write(self, path: Path, run: Run, blocks: Iterable[ResultBlock]) -> None:
        rows, crystals, timed = 0, set[int](), False

        def parts() -> Iterator[Timed]:
            nonlocal rows, timed
            segments = renumbering(run.channel_order, self.order).astype(np.int16)
            for _, columns, events, hits in blocks:
                zeros = np.zeros(len(events["status"]), np.int64)
                ids = columns.get("crystal_id", 0) if run.crystal_id is None else run.crystal_id
                ids = ids_as(np.asarray(ids), run.family, self.family)
                events = {k: v for k, v in (events | columns).items() if k in _OF_EVENTS}
                events["crystal_id"] = ids + zeros
                events.setdefault("timestamp", zeros)
                hits = {k: v for k, v in hits.items() if k in _OF_HITS + self.more_of_hits}
                if run.source.recording.channels == CHANNELS:
                    hits = hits | {"segment": segments.take(hits["segment"])}
                crystals.update(np.unique(events["crystal_id"]).tolist())
                rows, timed = rows + len(zeros), timed or bool(events["timestamp"].any())
                yield Timed(events, hits)

        with described_path(path, run.record) as (temporary, facts):
            store_in_time_order(parts(), path, partial(self.store, temporary, run))
            run.findings.extend(self._findings(run, crystals, timed or not rows))
            findings = [each.as_json() for each in run.findings]
            facts |= {"kind": self.title, "events": rows, "findings": findings}

    def _findings(self, run: Run, crystals: set[int], timed: bool) -> Iterator[Finding]:
        if run.energy_unit != "keV":
            message = (
                "energies are in counts, not keV, so tracking will fail; "
                "give the attribute kev_per_count, or a detmap in an array file"
            )
            yield Finding("energy-unit", message)
        if invalid := [each for each in crystals if each not in self.valid_ids]:
            message = (
                f"crystal id {spans(invalid)} is not valid in {self.title}, so a tracking program "
                "will put those hits in the wrong place or give nonsense; "
                f"give --crystal-id, or ids, from {self.valid_ids[0]} to {self.valid_ids[-1]}"
            )
            yield Finding("crystal-id", message)
        if not timed:
            message = (
                "the timestamps are missing or all zero, so a tracking program will take all "
                "events for one coincidence, and GRETINA's crashes; add a column timestamp"
            )
            yield Finding("timestamps", message)


def _append(file: IO[bytes], data: Array) -> None:
    file.write(data.data)


def write_encoded(path: Path, parts: Iterable[Timed], encode: Callable[[Timed], Array]) -> None:
    """On a thread of its own, since whoever takes the parts also keeps the run going."""
    failed = threading.Event()

    def write(part: Timed) -> None:
        try:
            _append(file, encode(part))
        except Exception:
            failed.set()  # or the run would go on until this part's turn came
            raise

    with open(path, "wb") as file, Workers(1) as writer:
        for _ in writer.map(write, takewhile(lambda _: not failed.is_set(), parts), _WAITING):
            pass


def energy_of(part: Timed, owner: Array) -> Array:
    """Each event's: the sum of its hits, or its net charge if it has none."""
    summed = np.bincount(owner, part.hits["energy"], part.size)
    return np.where(part.events["n_hits"] > 0, summed, np.nan_to_num(part.events["total_energy"]))
