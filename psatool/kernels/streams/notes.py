"""A parallel first pass over mode 3's packet headers.

Event building is serial. To shorten it, the thread that reads a buffer lists the headers that are
clearly valid, so that the builder need not read them again.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.access import add, prefetch, put
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.streams.packets import (
    NEXT_HEADER,
    PACKET_HEADER,
    RECORD_HEADER,
    TRACES,
    crystal_of,
    input_of,
    is_followed,
    packet_size,
    time_of,
)
from psatool.kernels.streams.scan import little

# The columns of `Notes.runs`. PLACE is the byte offset from the buffer's end. RECORD_LENGTH is 0
# unless the run begins a record of traces. FIRST is the run's first row of `Notes.inputs`.
PLACE, RECORD_LENGTH, CRYSTAL, TIME, SIZE, FIRST, COUNT, _RUN_COLUMNS = range(8)
_PACKETS_AHEAD = 24  # prefetch distance, to hide the latency of memory
_LONGEST_RUN = 40  # packets, so that a run finishes few events


class Notes(NamedTuple):
    """A buffer's *runs*: consecutive packets with the same crystal, timestamp and size."""

    runs: Array  # (runs, _RUN_COLUMNS)
    inputs: Array  # each packet's `input_of`


def notes_on(data: Array) -> Notes:
    """List the runs of valid packets in a buffer."""
    most = len(data) // PACKET_HEADER
    notes = Notes(np.empty((most, _RUN_COLUMNS), np.int64), np.empty(most, np.int8))
    return notes._replace(runs=notes.runs[: _take_notes(data, notes)].copy())


@kernel
def _take_notes(data: Array, out: Notes) -> int:
    """List the packets that `scan_packets` would accept at once. Returns the number of runs."""
    at = runs = packets = 0
    last = (-1, -1, -1, -1)  # where the last packet ended, its crystal, its time and its size
    while at + PACKET_HEADER <= data.size:
        size, head = packet_size(data, at), at - RECORD_HEADER
        prefetch(data, at + _PACKETS_AHEAD * size)
        if not size or at + size + NEXT_HEADER > data.size or not is_followed(data, at + size):
            at += 1
            continue
        crystal, time = crystal_of(data, at), time_of(data, at)
        if (at, crystal, time, size) != last or out.runs[runs - 1, COUNT] == _LONGEST_RUN:
            begins = head >= 0 and little(data, head, 4) == TRACES
            length = little(data, head + 4, 4) if begins else 0
            for column, value in enumerate(
                (at - data.size, length, crystal, time, size, packets, 0)
            ):
                put(out.runs, (runs, column), value)
            runs += 1
        add(out.runs, (runs - 1, COUNT), 1)
        put(out.inputs, packets, input_of(data, at))
        at, packets, last = at + size, packets + 1, (at + size, crystal, time, size)
    return runs
