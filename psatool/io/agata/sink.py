"""Write AGATA's TreeMaster: a ROOT tree with an entry for each coincidence."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import EPOCH
from psatool.core.findings import Finding
from psatool.core.located import Located, joined
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import ChannelOrder
from psatool.io.agata.root import uproot
from psatool.io.files.live import LiveFile
from psatool.io.sink import Run
from psatool.io.tracking import TrackingSink, event_energies, start_ticks

COINCIDENCE_TICKS = 100  # 1 µs: a longer gap between events starts a new entry
_MOST_CORES, _BASKET_ROWS = 180, 1 << 16
_COUNTERS = {"hit": "nbHits", "core": "nbCores", "Add": "nbAdd", "track": "nbTrack"}
_TIME_ZERO = 39.5  # ticks: agataselector takes coreTS + coreT0 - this as the time
_BRANCHES = {
    "hit": dict.fromkeys(["hitE", "hitT", "hitX", "hitY", "hitZ", "hitGX", "hitGY", "hitGZ"], "f4")
    | {"hitId": "i4", "hitSg": "i4"},
    "core": dict.fromkeys(["coreE0", "coreE1", "coreT0"], "f4")
    | {"coreId": "i4", "nbHitsperCry": "i4", "coreTS": "u8"},
    "Add": dict.fromkeys(["AddE", "AddX", "AddY", "AddZ"], "f4") | {"AddId": "i4", "AddTS": "u8"},
    # These are always empty. agataselector reads hitT only from a tree that has them.
    "track": dict.fromkeys(["trackE", "trackT", "trackFOM", "trackhitE1", "trackhitE2"], "f4")
    | {f"track{axis}{hit}": "f4" for hit in "12" for axis in "XYZ"}
    | dict.fromkeys(["trackType", "trackCrystalID", "tracknbHits"], "i4"),
}
_TIMESTAMPS = dict.fromkeys(["TSHit", "TStrack"], np.uint64)  # of an entry
_COLUMNS = {"timestamp", "total_energy", "entry_id", "segment", "energy"} | {
    f"{frame}{axis}_mm" for frame in ("", "lab_") for axis in "xyz"
}
_NO_FRAMES = Finding(
    "no-frame",
    "hitGX, hitGY and hitGZ are NaN, so tracking cannot work",
    advice="give frames in an array file",
)


def _entry_starts(chunk: Located) -> Array:
    """The first row of each coincidence, by the input's entry ids or else by gaps in time."""
    if "entry_id" in chunk.events:
        new = np.diff(chunk.events["entry_id"]) != 0
    else:
        new = np.abs(np.diff(chunk.events["timestamp"])) > COINCIDENCE_TICKS
    starts = np.flatnonzero(np.r_[True, new | (np.diff(chunk.events[EPOCH]) != 0)])
    since = np.arange(chunk.size) - np.repeat(starts, np.diff(np.r_[starts, chunk.size]))
    return np.flatnonzero(since % _MOST_CORES == 0)


def _entries(chunk: Located, starts: Array) -> dict[str, Any]:
    """Arrange a chunk as the tree's branches, with an entry beginning at each row of `starts`."""
    import awkward

    (events, hits), event_of_hit = chunk, chunk.hits["event"]
    energy, cores = event_energies(chunk), np.diff(np.r_[starts, chunk.size])
    times = events["timestamp"]
    first_timed = np.minimum.reduceat(np.where(times, np.arange(chunk.size), chunk.size), starts)
    entry_times = np.r_[times, 0][first_timed]  # a timestamp of 0 is no time
    after_entry = (times - np.repeat(entry_times, cores)) * (times != 0) + events["t0"]
    values = {
        "hitE": hits["energy"],
        "hitT": after_entry[event_of_hit],
        "hitId": events["crystal_id"][event_of_hit],
        "hitSg": hits["segment"],
        **{f"hit{axis.upper()}": hits[f"{axis}_mm"] for axis in "xyz"},
        **{
            f"hitG{a.upper()}": hits.get(f"lab_{a}_mm", np.full(len(event_of_hit), np.nan))
            for a in "xyz"
        },
        "coreE0": energy,
        "coreE1": energy,
        "coreT0": events["t0"] + _TIME_ZERO,
        "coreId": events["crystal_id"],
        "nbHitsperCry": events["n_hits"],
        "coreTS": events["timestamp"],
    }
    # Nothing is added back: each crystal with hits is one entry, at its largest hit.
    has_hits, largest = events["n_hits"] > 0, np.lexsort((hits["energy"], event_of_hit))
    largest = largest[np.cumsum(events["n_hits"])[has_hits] - 1]
    values |= {f"Add{axis}": values[f"hitG{axis}"][largest] for axis in "XYZ"}
    for name, source in (("AddE", "coreE0"), ("AddId", "coreId"), ("AddTS", "coreTS")):
        values[name] = values[source][has_hits]
    counts = {
        "Add": np.add.reduceat(has_hits, starts, dtype=np.int64),
        "hit": np.add.reduceat(events["n_hits"], starts),
        "core": cores,
        "track": 0 * cores,
    }
    values |= dict.fromkeys(_BRANCHES["track"], np.zeros(0))
    entries = dict.fromkeys(_TIMESTAMPS, entry_times.astype(np.uint64))
    for group, branches in _BRANCHES.items():
        flat = {name: values[name].astype(kind) for name, kind in branches.items()}
        entries[group] = awkward.unflatten(awkward.zip(flat), counts[group])
    return entries


def _coincidences(chunks: Iterator[Located]) -> Iterator[tuple[Located, Array]]:
    """Regroup chunks so that none ends inside a coincidence. Yields each with its entry starts."""
    waiting: list[Located] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(held.size for held in waiting) >= _BASKET_ROWS:
            whole = joined(waiting)
            starts, rows = _entry_starts(whole), np.arange(whole.size)
            yield whole.select(rows[: starts[-1]]), starts[:-1]
            waiting = [whole.select(rows[starts[-1] :])]
    if waiting:
        yield joined(waiting), _entry_starts(joined(waiting))


class AgataSink(TrackingSink):
    name, suffix, title = "root", ".root", "AGATA's TreeMaster"
    family, order, valid_ids = Family.AGATA, ChannelOrder.BY_SECTOR, range(180)
    can_stream = False

    def check(self, path: Path, inputs: list[Path], overwrite: bool, replace: bool = False) -> None:
        uproot()  # fail before the run if it is not installed
        super().check(path, inputs, overwrite, replace)

    def encode(self, chunk: Located) -> tuple[Table, Table]:
        events, hits = ({k: v for k, v in table.items() if k in _COLUMNS} for table in chunk)
        return events | {"t0": start_ticks(chunk.events, chunk.events["timestamp"])}, hits

    def store(self, file: BinaryIO, run: Run, chunks: Iterator[Located]) -> None:
        def record(branches: dict[str, str]) -> str:
            fields = (f"{name}: {np.dtype(kind).name}" for name, kind in branches.items())
            return f"var * {{{', '.join(fields)}}}"

        entries = _coincidences(chunks)
        if isinstance(file, LiveFile):  # nothing may wait, even if a coincidence is then split
            entries = ((chunk, _entry_starts(chunk)) for chunk in chunks)
        with uproot().recreate(file) as root:
            tree = root.mktree(
                "TreeMaster",
                {group: record(types) for group, types in _BRANCHES.items()} | _TIMESTAMPS,
                counter_name=_COUNTERS.get,
                field_name=lambda group, name: name,
            )
            for chunk, starts in entries:
                if chunk.size:
                    tree.extend(_entries(chunk, starts))
                if "lab_x_mm" not in chunk.hits and _NO_FRAMES not in run.findings:
                    run.findings.append(_NO_FRAMES)
