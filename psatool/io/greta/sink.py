"""Write GRETA's hit messages: one for each event, with one fit and its uncertainties."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from psatool.core.arrays import Array, Table, groups
from psatool.core.located import Located
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.io.sink import Run
from psatool.io.tracking import TrackingSink, event_energies, start_ticks, write_each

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
        ("pile_up_flags", "<i8"),
        ("times", "V24"),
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
_WORD = 8  # bytes; a message's head and each of its hits are a whole number of these words


def _heads_and_points(chunk: Located) -> tuple[Array, Array]:
    """Encode the head of each event's message, without its sequence number, and each hit."""
    (events, hits), event_of_hit = chunk, chunk.hits["event"]
    heads, points = np.zeros(chunk.size, _MESSAGE), np.zeros(len(event_of_hit), _HIT)
    heads["version"], heads["type"], heads["payload_version"], heads["fits"] = 2, 2, 1, 1
    heads["routed_id"] = heads["crystal_id"] = events["crystal_id"].astype(np.uint8)
    sizes = _MESSAGE.itemsize + _HIT.itemsize * events["n_hits"]
    heads["length"] = sizes - np.dtype(_ROUTING).itemsize
    heads["trigger"], heads["pile_up_flags"] = events["timestamp"], events.get("pile_up_flags", 0)
    heads["timestamp"] = events.get("first_sample_timestamp", events["timestamp"])
    energies, stored = np.zeros((chunk.size, 40)), hits["segment"] < DETECTOR.segments
    np.add.at(energies, (event_of_hit[stored], hits["segment"][stored]), hits["energy"][stored])
    energies[:, DETECTOR.core :] = event_energies(chunk)[:, None]
    heads["energies"] = np.round(1000 * energies).clip(0, 2**31 - 1)
    heads["n_hits"], heads["error"] = events["n_hits"], events["status"]
    heads["chi2"] = np.nan_to_num(events["chi2"])[:, None]
    heads["t0"] = start_ticks(events, heads["timestamp"])
    points["segment"] = hits["segment"]
    for column, name in enumerate(_VALUES):
        points["values"][:, 0, column] = hits[name]
        points["values"][:, 1, column] = np.nan_to_num(hits.get(f"sigma_{name}", 0))
    return heads.view(f"V{_MESSAGE.itemsize}"), points.view(f"V{_HIT.itemsize}")


def _messages(chunk: Located, sent: dict[int, int]) -> Array:
    """Number the encoded messages, and join each head to its hits. Returns 8-byte words.

    `sent` counts each crystal's messages so far, for the sequence numbers, and is updated.
    """
    heads, points = chunk.events["head"].view(_MESSAGE), chunk.hits["point"]
    for crystal, rows in groups(chunk.events["crystal_id"]).items():
        heads["sequence"][rows] = (sent.get(crystal, 0) + np.arange(len(rows))) % 2**16
        sent[crystal] = sent.get(crystal, 0) + len(rows)
    sizes = [np.full(chunk.size, _MESSAGE.itemsize), _HIT.itemsize * chunk.events["n_hits"]]
    in_head = np.repeat(np.tile([True, False], chunk.size), np.ravel(sizes, "F") // _WORD)
    words = np.empty(len(in_head), np.uint64)
    words[in_head], words[~in_head] = heads.view(np.uint64), points.view(np.uint64)
    return words


class GretaSink(TrackingSink):
    name, suffix, title = "greta", ".dat", "GRETA hit messages"
    family, order, valid_ids = Family.GRETA, ChannelOrder.BY_LAYER, range(1, 121)

    def encode(self, chunk: Located) -> tuple[Table, Table]:
        heads, points = _heads_and_points(chunk)
        return {"head": heads}, {"point": points}

    def store(self, file: BinaryIO, run: Run, chunks: Iterator[Located]) -> None:
        sent: dict[int, int] = {}

        def write(chunk: Located) -> None:
            file.write(_messages(chunk, sent).data)
            file.flush()

        write_each(write, chunks, run)
