"""Building mode 3's events is serial. So the thread that reads a buffer first takes notes of the
headers that are plainly sound, and the builder need not touch those again."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS
from psatool.kernels.runtime.access import add, item, prefetch, put
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.streams.builder import Builder, add_packet, open_event
from psatool.kernels.streams.packets import (
    RECORD_HEADER,
    TRACES,
    crystal_of,
    energy_of,
    input_of,
    is_followed,
    packet_size,
    time_of,
)
from psatool.kernels.streams.scan import little

# The columns of a run. Its place counts from the buffer's end. If it begins a record of traces,
# that has a length.
PLACE, RECORD_LENGTH, CRYSTAL, _TIME, _FIRST, COUNT, _RUN_COLUMNS = range(7)
_PACKETS_AHEAD = 24


class Notes(NamedTuple):
    """Of *runs* of packets that follow each other, and have one crystal and one time."""

    runs: Array  # (runs, _RUN_COLUMNS)
    packets: Array  # (packets, 2) each one's `input_of` and energy


def notes_on(data: Array, wanted_size: int) -> Notes:
    most = len(data) // wanted_size
    notes = Notes(np.empty((most, _RUN_COLUMNS), np.int64), np.empty((most, 2), np.int32))
    return notes._replace(runs=notes.runs[: _take_notes(data, wanted_size, notes)])


@kernel
def _take_notes(data: Array, wanted_size: int, out: Notes) -> int:
    """Of the packets that `scan_packets` would accept at once. Returns the number of runs."""
    at = runs = packets = 0
    last = (-1, -1, -1)  # where the last packet ended, its crystal and its time
    while at + wanted_size <= data.size:
        prefetch(data, at + _PACKETS_AHEAD * wanted_size)
        end, head = at + wanted_size, at - RECORD_HEADER
        if packet_size(data, at) != wanted_size or not is_followed(data, end):
            at += 1
            continue
        crystal, time = crystal_of(data, at), time_of(data, at)
        if (at, crystal, time) != last:
            begins = head >= 0 and little(data, head, 4) == TRACES
            length = little(data, head + 4, 4) if begins else 0
            for column, value in enumerate((at - data.size, length, crystal, time, packets, 0)):
                put(out.runs, (runs, column), value)
            runs += 1
        add(out.runs, (runs - 1, COUNT), 1)
        put(out.packets, (packets, 0), input_of(data, at))
        put(out.packets, (packets, 1), energy_of(data, at))
        at, packets, last = end, packets + 1, (end, crystal, time)
    return runs


@inline
def add_run(notes: Notes, run: Array, at: int, size: int, builder: Builder) -> int:
    """Returns how many of its packets were lacking."""
    crystal, time, first, added = run[CRYSTAL], run[_TIME], run[_FIRST], 0
    for k in range(run[COUNT] if open_event(builder, crystal, time) < CHANNELS else 0):
        source, energy = item(notes.packets, (first + k, 0)), item(notes.packets, (first + k, 1))
        added += add_packet(builder, crystal, at + k * size, source, time, energy)
    return added
