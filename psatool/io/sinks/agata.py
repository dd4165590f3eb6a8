"""AGATA's TreeMaster: a ROOT tree with an entry for each coincidence."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.numbering import ChannelOrder, Family
from psatool.io.root import uproot
from psatool.io.sinks import Run
from psatool.io.time_order import Timed, joined
from psatool.io.tracking import TrackingSink, energy_of

COINCIDENCE_TICKS = 100
_MOST_CORES, _BASKET_ROWS = 180, 1 << 16
_COUNTERS = {"hit": "nbHits", "core": "nbCores"}
_BRANCHES = {
    "hit": dict.fromkeys(["hitE", "hitT", "hitX", "hitY", "hitZ", "hitGX", "hitGY", "hitGZ"], "f4")
    | {"hitId": "i4", "hitSg": "i4"},
    "core": dict.fromkeys(["coreE0", "coreE1", "coreT0"], "f4")
    | {"coreId": "i4", "nbHitsperCry": "i4", "coreTS": "u8"},
}
_NO_FRAMES = Finding(
    "no-frame",
    "hitGX, hitGY and hitGZ are NaN, so tracking cannot work; give frames in an array file",
)


def _entry_starts(part: Timed) -> Array:
    """The first row of each coincidence: as the input has them, or else by their times."""
    if "entry_id" in part.events:
        new = np.diff(part.events["entry_id"]) != 0
    else:
        new = np.diff(part.events["timestamp"]) > COINCIDENCE_TICKS
    starts = np.flatnonzero(np.r_[True, new])
    since = np.arange(part.size) - np.repeat(starts, np.diff(np.r_[starts, part.size]))
    return np.flatnonzero(since % _MOST_CORES == 0)


def _entries(part: Timed, starts: Array) -> dict[str, Any]:
    import awkward

    (events, hits), owner = part, part.owner
    energy, shift = energy_of(part, owner), np.nan_to_num(events["shift_ns"]) / 10
    values = {
        "hitE": hits["energy"],
        "hitT": shift[owner],
        "hitId": events["crystal_id"][owner],
        "hitSg": hits["segment"],
        **{f"hit{axis.upper()}": hits[f"{axis}_mm"] for axis in "xyz"},
        **{f"hitG{a.upper()}": hits.get(f"lab_{a}_mm", np.full(len(owner), np.nan)) for a in "xyz"},
        "coreE0": energy,
        "coreE1": energy,
        "coreT0": shift,
        "coreId": events["crystal_id"],
        "nbHitsperCry": events["n_hits"],
        "coreTS": events["timestamp"],
    }
    counts = {
        "hit": np.add.reduceat(events["n_hits"], starts),
        "core": np.diff(np.r_[starts, part.size]),
    }
    entries = {"TSHit": events["timestamp"][starts].astype(np.uint64)}
    for group, branches in _BRANCHES.items():
        flat = {name: values[name].astype(kind) for name, kind in branches.items()}
        entries[group] = awkward.unflatten(awkward.zip(flat), counts[group])
    return entries


def _coincidences(parts: Iterator[Timed]) -> Iterator[tuple[Timed, Array]]:
    """Baskets of whole entries, with their `_entry_starts`."""
    waiting: list[Timed] = []
    for part in parts:
        waiting.append(part)
        if sum(each.size for each in waiting) >= _BASKET_ROWS:
            whole = joined(waiting)
            starts, rows = _entry_starts(whole), np.arange(whole.size)
            yield whole.rows(rows[: starts[-1]]), starts[:-1]
            waiting = [whole.rows(rows[starts[-1] :])]
    if waiting:
        yield joined(waiting), _entry_starts(joined(waiting))


class AgataSink(TrackingSink):
    name, suffix, title = "root", ".root", "AGATA's TreeMaster"
    family, order, valid_ids = Family.AGATA, ChannelOrder.BY_SECTOR, range(180)
    more_of_hits = ("lab_x_mm", "lab_y_mm", "lab_z_mm")

    def recognises(self, head: bytes) -> bool:
        """Never: any other ROOT file begins alike."""
        return False

    def check(self, path: Path, inputs: list[Path], overwrite: bool, replace: bool = False) -> None:
        uproot()
        super().check(path, inputs, overwrite, replace)

    def store(self, path: Path, run: Run, parts: Iterator[Timed]) -> None:
        def record(branches: dict[str, str]) -> str:
            fields = (f"{name}: {np.dtype(kind).name}" for name, kind in branches.items())
            return f"var * {{{', '.join(fields)}}}"

        with open(path, "w+b") as stream, uproot().recreate(stream) as file:
            tree = file.mktree(
                "TreeMaster",
                {group: record(each) for group, each in _BRANCHES.items()} | {"TSHit": np.uint64},
                counter_name=_COUNTERS.get,
                field_name=lambda group, name: name,
            )
            for part, starts in _coincidences(parts):
                tree.extend(_entries(part, starts))
                if "lab_x_mm" not in part.hits and _NO_FRAMES not in run.findings:
                    run.findings.append(_NO_FRAMES)
