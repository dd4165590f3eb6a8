"""GRETA's hit messages, with one fit each and our error bars."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array, groups
from psatool.core.numbering import CORE, SEGMENTS, ChannelOrder, Family
from psatool.io.sinks import Run
from psatool.io.time_order import Timed
from psatool.io.tracking import TrackingSink, energy_of, write_encoded

_ROUTING = [
    ("version", "u1"),
    ("flags", "u1"),
    ("type", "u1"),
    ("routed_id", "u1"),
    ("length", ">u2"),
    ("sequence", ">u2"),
    ("trigger", ">i8"),
    ("checksum", ">i8"),
]
_MESSAGE = np.dtype(
    [
        *_ROUTING,
        ("payload_version", "u1"),
        ("crystal_id", "u1"),
        ("trigger_source", "<u2"),
        ("fits", "<i2"),
        ("padding_and_hash", "V10"),
        ("timestamp", "<i8"),
        ("pile_up_and_times", "V32"),
        ("energies", "<i4", 40),
        ("fit_type_and_flags", "V4"),
        ("n_hits", "<i2"),
        ("error", "<i2"),
        ("chi2", "<f4", 2),
        ("t0", "<f4"),
        ("padding", "V4"),
    ]
)
_HIT = np.dtype([("grid", "V6"), ("segment", "<i2"), ("values", "<f4", (2, 4))])
_VALUES = ("x_mm", "y_mm", "z_mm", "energy")
_WORD = 8  # bytes; both parts are whole words long


def _messages(part: Timed, period_ns: float, sent: dict[int, int]) -> Array:
    """`sent` counts each crystal's messages."""
    (events, hits), owner = part, part.owner
    heads, own = np.zeros(part.size, _MESSAGE), np.zeros(len(owner), _HIT)
    heads["version"], heads["type"], heads["payload_version"], heads["fits"] = 2, 2, 1, 1
    heads["routed_id"] = heads["crystal_id"] = events["crystal_id"].astype(np.uint8)
    sizes = _MESSAGE.itemsize + _HIT.itemsize * events["n_hits"]
    heads["length"] = sizes - np.dtype(_ROUTING).itemsize
    for crystal, rows in groups(events["crystal_id"]).items():
        heads["sequence"][rows] = (sent.get(crystal, 0) + np.arange(len(rows))) % 2**16
        sent[crystal] = sent.get(crystal, 0) + len(rows)
    heads["trigger"] = heads["timestamp"] = events["timestamp"]
    energies, stored = np.zeros((part.size, 40)), hits["segment"] < SEGMENTS
    np.add.at(energies, (owner[stored], hits["segment"][stored]), hits["energy"][stored])
    energies[:, CORE:] = energy_of(part, owner)[:, None]
    heads["energies"] = np.round(1000 * energies).clip(0, 2**31 - 1)
    heads["n_hits"], heads["error"] = events["n_hits"], events["status"]
    heads["chi2"] = np.nan_to_num(events["chi2"])[:, None]
    heads["t0"] = np.nan_to_num(events["shift_ns"]) / period_ns
    own["segment"] = hits["segment"]
    for column, name in enumerate(_VALUES):
        own["values"][:, 0, column] = hits[name]
        own["values"][:, 1, column] = np.nan_to_num(hits.get(f"sigma_{name}", 0))

    in_head = np.repeat(
        np.tile([True, False], part.size),
        np.column_stack([np.full(part.size, _MESSAGE.itemsize), sizes - _MESSAGE.itemsize]).ravel()
        // _WORD,
    )
    words = np.empty(len(in_head), np.uint64)
    words[in_head], words[~in_head] = heads.view(np.uint64), own.view(np.uint64)
    return words


class GretaSink(TrackingSink):
    name, suffix, title = "greta", ".dat", "GRETA hit messages"
    family, order, valid_ids = Family.GRETA, ChannelOrder.BY_LAYER, range(1, 121)
    more_of_hits = tuple(f"sigma_{name}" for name in _VALUES)

    def recognises(self, head: bytes) -> bool:
        """Never: the laboratory's own messages begin alike, and may hold its raw traces."""
        return False

    def store(self, path: Path, run: Run, parts: Iterator[Timed]) -> None:
        period_ns, sent = run.source.recording.sample_period_ns, dict[int, int]()
        write_encoded(path, parts, lambda part: _messages(part, period_ns, sent))
