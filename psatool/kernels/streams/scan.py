"""Shared by the parsers: integer readers, the index of events, and the counters of a pass."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.detector.layout import DETECTOR
from psatool.kernels.runtime.bytes import copy_reversed
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.simd import item

# The entries of `tally`, the array that holds a parser's state and counters.
(
    PASSED,  # bytes of the stream before this buffer
    SEARCHING,  # whether the parser is looking for the next good record
    RECORD_LEFT,  # bytes, or -1 if unknown
    CORRUPT,  # the number of corrupt places
    FIRST_CORRUPT,  # the stream offset of the first
    CUT_AT,  # the offset of a last record that is not whole, plus 1
    # Every byte of the stream is counted in one of the next three.
    TRACE_BYTES,  # in records of traces
    OTHER_BYTES,  # in records without traces
    SKIPPED,  # passed over in searching, or in a record that is cut off
    OVERSIZED,  # messages too long to be stored whole
    EVENTS,  # the rows that are filled in the index: of events
    OTHERS,  # and of other records
    TALLY_SIZE,
) = range(13)
MORE, PAUSE, END = range(3)  # what follows a buffer: see `read_ahead.Next`
MOST_CRYSTALS = 128
CHANNELS, CORE = DETECTOR.channels, DETECTOR.core  # as plain numbers, which Numba can compile
INPUTS = 40  # the channels, and three more copies of the core
SPARE_ROWS = 256  # of an index, which one step of a parser may fill
# An event's *address* says where its traces are. The first INPUTS columns are its packets' offsets
# in the stream, or -1 for one that is missing. A GRETA message is a single packet. The others:
(
    PACKET_BYTES,
    SAMPLES,  # of each trace
    CRYSTAL,
    DIGEST,  # eight bytes of its samples, by which a repeated or a changed event is known
    DIGEST_AT,  # their offset in the stream
    ADDRESS_COLUMNS,
) = range(INPUTS, INPUTS + 6)
ODD_LENGTHS_SKIPPED = 100  # events in a row; after so many, a crystal's new length is accepted


class Index(NamedTuple):
    """The whole events that a buffer holds, one row each; and its records without traces."""

    crystal: Array
    timestamp: Array
    addresses: Array  # (events, ADDRESS_COLUMNS)
    others: Array  # (records, 5) type, timestamp, offset, bytes, and the events before it


def new_index(rows: int) -> Index:
    addresses, others = (np.empty((rows, columns), np.int64) for columns in (ADDRESS_COLUMNS, 5))
    return Index(np.empty(rows, np.int32), np.empty(rows, np.int64), addresses, others)


@inline
def list_event(tally: Array, crystal: int, time: int, size: int, samples: int, out: Index) -> int:
    """Note an event whose packets have `size` bytes each. Returns its row of `out`, in which the
    caller fills in the offsets and the digest."""
    row = tally[EVENTS]
    out.crystal[row], out.timestamp[row] = crystal, time
    address = out.addresses[row]
    address[PACKET_BYTES], address[SAMPLES], address[CRYSTAL] = size, samples, crystal
    tally[EVENTS] += 1
    return row


class Lengths(NamedTuple):
    """Each crystal's trace length. All four are (MOST_CRYSTALS,)."""

    usual: Array  # samples; 0 until the crystal has had an event
    in_a_row: Array  # events of other lengths, up to now
    skipped: Array  # events of other lengths that were left out
    kept: Array  # and those that were not


@inline
def has_room(tally: Array, out: Index) -> bool:
    return max(tally[EVENTS], tally[OTHERS]) + SPARE_ROWS <= out.crystal.size


@inline
def accepts_length(lengths: Lengths, crystal: int, samples: int) -> bool:
    """Whether to keep an event. Leftovers of another run are known by their length."""
    lengths.usual[crystal] = lengths.usual[crystal] or samples
    is_odd = samples != lengths.usual[crystal]
    lengths.in_a_row[crystal] = lengths.in_a_row[crystal] + 1 if is_odd else 0
    is_skipped = 0 < lengths.in_a_row[crystal] <= ODD_LENGTHS_SKIPPED
    lengths.skipped[crystal] += is_skipped
    lengths.kept[crystal] += is_odd and not is_skipped
    return not is_skipped


@inline
def list_other(tally: Array, kind: int, time: int, at: int, end: int, out: Index) -> None:
    """Note a record without traces."""
    for column, value in enumerate((kind, time, at, end - at, tally[EVENTS])):
        out.others[tally[OTHERS], column] = value
    tally[OTHERS] += 1
    tally[OTHER_BYTES] += end - at


@inline
def must_wait(data: Array, end: int, after: int, follows: int) -> bool:
    """Whether a record that ends at `end` can be judged only once more bytes have come. That takes
    the `after` bytes that follow it, unless the input has paused."""
    return follows != END and end + after * (follows == MORE) > data.size


@inline
def big(data: Array, at: int, size: int) -> int:
    value = 0
    for k in range(size):
        value = value << 8 | item(data, at + k)
    return value


@inline
def little(data: Array, at: int, size: int) -> int:
    value = 0
    for k in range(size):
        value = value << 8 | item(data, at + size - 1 - k)
    return value


@inline
def swap_bytes(data: Array, at: int, out: Array, word: int) -> None:
    """Fill `out` from `data[at:]`, with the bytes of each word of 2 or 4 reversed."""
    if out.size < 64:
        for k in range(out.size):
            out[k] = data[at + (k ^ word - 1)]
        return
    for k in range(0, out.size, 64):
        first = min(k, out.size - 64)
        if word == 2:
            copy_reversed(data, at + first, out, first, 2)
        else:
            copy_reversed(data, at + first, out, first, 4)


@inline
def note_corrupt(tally: Array, at: int) -> None:
    if not tally[CORRUPT]:
        tally[FIRST_CORRUPT] = tally[PASSED] + at
    tally[CORRUPT] += 1


@inline
def pass_over(tally: Array, at: int) -> int:
    """Skip a byte at which no valid record starts. Returns the next offset to try."""
    if not tally[SEARCHING]:
        note_corrupt(tally, at)
    tally[SEARCHING] = 1
    tally[SKIPPED] += 1
    return at + 1


@inline
def cut_off(data: Array, at: int, tally: Array) -> int:
    """Note that the stream ends inside the record at `at`. Returns the end."""
    tally[CUT_AT] = tally[PASSED] + at + 1
    tally[SKIPPED] += data.size - at
    return data.size


@inline
def continue_level(trace: Array, samples: int) -> None:
    """Fill a trace that is longer than its `samples` with the last of them."""
    for t in range(samples, trace.size):
        trace[t] = trace[samples - 1] if samples else 0
