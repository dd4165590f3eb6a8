"""What the parsers share: reading integers, and the tally of a pass."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.bytes import copy_reversed
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.simd import item

# The entries of a tally.
(
    PASSED,  # bytes of the stream before this buffer
    SEARCHING,  # whether the parser is looking for the next good record
    RECORD_LEFT,  # bytes, or -1 if unknown
    CORRUPT,  # places
    FIRST_CORRUPT,  # its offset
    SKIPPED,  # bytes passed over in searching
    CUT_AT,  # the offset of a last record that is not whole, plus 1
    OTHER_RECORDS,
    OTHER_LENGTHS,  # packets or messages whose traces are not as long as the run's
    OVERSIZED,
    TALLY_SIZE,
) = range(11)
MOST_CRYSTALS = 128


class Index(NamedTuple):
    """The whole events that a buffer holds, one row each."""

    crystal: Array
    timestamp: Array
    energy: Array  # the core's, as stored
    places: Array  # (events, 37) where in the buffer; what these are depends on the format


def new_index(events: int) -> Index:
    numbers = (np.empty(events, dtype) for dtype in (np.int32, np.int64, np.int32))
    return Index._make([*numbers, np.empty((events, 37), np.int32)])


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
    """Nothing good starts at this byte. Returns the next to try."""
    if not tally[SEARCHING]:
        note_corrupt(tally, at)
    tally[SEARCHING] = 1
    tally[SKIPPED] += 1
    return at + 1
