"""GRETA's messages. One of traces, or of hits with traces, is a whole event."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS, CORE
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.streams.dptc import expand
from psatool.kernels.streams.scan import (
    CUT_AT,
    MOST_CRYSTALS,
    OTHER_LENGTHS,
    OTHER_RECORDS,
    OVERSIZED,
    PASSED,
    SEARCHING,
    Index,
    big,
    little,
    note_corrupt,
    pass_over,
    swap_bytes,
)

HEADER, VERSION, HITS, PLAIN, COMPRESSED = 24, 2, 2, 3, 4
LAST_CRYSTAL, STORED_CHANNELS = 120, 40
LONGEST_PAYLOAD = 9000  # no more of one is in the file
LOOK_AHEAD = LONGEST_PAYLOAD + 3 * HEADER
ENERGIES, LENGTHS, SAMPLES = 48, 208, 288  # offsets in a payload of traces
FIRST_FIT, FIT_BYTES, HIT_BYTES, SAMPLES_WITH_HITS = 216, 24, 40, 192
HIT_ENERGIES, EV_PER_STEP = 56, 0.08 * 1000 / 128
# The columns of `Index.places`.
KIND, TRACES, TABLE = range(3)


class Sequences(NamedTuple):
    """By crystal."""

    last: Array  # (crystals, 2) the number of its last message of traces, and of hits; or -1
    gaps: Array
    lost: Array  # messages


def new_sequences() -> Sequences:
    gaps, lost = np.zeros((2, MOST_CRYSTALS), np.int64)
    return Sequences(np.full((MOST_CRYSTALS, 2), -1), gaps, lost)


@helper
def _is_header(data: Array, at: int) -> bool:
    if at + HEADER > data.size or data[at] != VERSION or not 1 <= data[at + 3] <= LAST_CRYSTAL:
        return False
    known = HITS <= data[at + 2] <= COMPRESSED
    return not known or at + HEADER + 2 > data.size or data[at + HEADER + 1] == data[at + 3]


@helper
def _blocks_are_sound(data: Array, table: int, end: int, samples: int, nowhere: Array) -> bool:
    """`table` is where the blocks' lengths are, which the blocks follow."""
    at = table + 2 * STORED_CHANNELS
    if at > end:
        return False
    for channel in range(STORED_CHANNELS):
        stop = at + 4 * big(data, table + 2 * channel, 2)
        if stop > end or (channel < CHANNELS and not expand(data, at, stop, samples, nowhere)):
            return False
        at = stop
    return end - at < 8


@inline
def _after_fits(data: Array, payload: int, end: int) -> int:
    at = payload + FIRST_FIT
    for _ in range(little(data, payload + 4, 2) if at <= end else 0):
        if at + FIT_BYTES > end:
            return end + 1
        at += FIT_BYTES + HIT_BYTES * little(data, at + 4, 2)
    return at


@inline
def _follow_sequence(data: Array, at: int, sequences: Sequences) -> None:
    crystal, number, which = data[at + 3], big(data, at + 6, 2), int(data[at + 2] == HITS)
    missed = number - sequences.last[crystal, which] - 1 & 0xFFFF
    if sequences.last[crystal, which] >= 0 and missed:
        sequences.gaps[crystal] += 1
        sequences.lost[crystal] += missed if missed < 0x8000 else 0  # else it has started again
    sequences.last[crystal, which] = number


@inline
def _traces_of(data: Array, at: int, end: int, nowhere: Array) -> tuple[int, int]:
    """The length of a message's traces (0 if it has none, -1 if it is corrupt), and its table."""
    kind, payload = data[at + 2], at + HEADER
    if kind == HITS:
        table, samples = _after_fits(data, payload, end), SAMPLES_WITH_HITS
        if table == end:
            return 0, 0
    elif payload + SAMPLES > end:
        return -1, 0
    else:
        table, samples = payload + LENGTHS, big(data, payload + 2, 2)
    if kind == PLAIN:
        sound = 0 <= end - payload - SAMPLES - 2 * STORED_CHANNELS * samples < 8
    else:
        sound = samples <= 8 * LONGEST_PAYLOAD and _blocks_are_sound(
            data, table, end, samples, nowhere
        )
    return samples if sound else -1, table


@kernel
def scan_messages(
    data: Array,
    at: int,
    stop: int,
    wanted_samples: int,
    sequences: Sequences,
    nowhere: Array,
    tally: Array,
    out: Index,
) -> tuple[int, int]:
    """Like `mode3.scan_packets`. `nowhere` is an empty array of samples."""
    count = 0
    while at < stop and count < out.crystal.size:
        if data.size - at < HEADER and not tally[SEARCHING]:
            tally[CUT_AT] = tally[PASSED] + at + 1
            return data.size, count
        if not _is_header(data, at):
            at = pass_over(tally, at)
            continue
        kind, length = data[at + 2], big(data, at + 4, 2)
        end, known = at + HEADER + min(length, LONGEST_PAYLOAD), HITS <= kind <= COMPRESSED
        followed = _is_header(data, end) or 0 <= data.size - end < HEADER
        if end > data.size and not tally[SEARCHING]:
            tally[CUT_AT] = tally[PASSED] + at + 1  # unless a whole message is found after it
            tally[SEARCHING], at = 1, at + 1
            continue
        whole = known and length <= LONGEST_PAYLOAD and end <= data.size
        samples, table = _traces_of(data, at, end, nowhere) if whole else (0, 0)
        if samples <= 0 and not (followed and (known or not tally[SEARCHING])):
            at = pass_over(tally, at)
            continue
        if kind == PLAIN and not followed and _holds_a_message(data, at + HEADER, end):
            at = pass_over(tally, at)
            continue
        if tally[CUT_AT]:
            note_corrupt(tally, tally[CUT_AT] - 1 - tally[PASSED])
            tally[CUT_AT] = 0
        tally[SEARCHING] = 0
        if known:
            _follow_sequence(data, at, sequences)
        if samples < 0:
            note_corrupt(tally, at)
        elif samples == wanted_samples:
            _add_event(data, at, table, out, count)
            count += 1
        else:
            oversized = length > LONGEST_PAYLOAD
            tally[OVERSIZED if oversized else OTHER_LENGTHS if samples else OTHER_RECORDS] += 1
        at = end
    return at, count


@helper
def _holds_a_message(data: Array, first: int, end: int) -> bool:
    """If so, bytes are missing before it."""
    for at in range(first, min(end, data.size - HEADER - 1)):
        kind = data[at + 2]
        if HITS <= kind <= COMPRESSED and not data[at + 1] and _is_header(data, at):
            return True
    return False


@inline
def _add_event(data: Array, at: int, table: int, out: Index, row: int) -> None:
    kind, payload = data[at + 2], at + HEADER
    out.crystal[row], out.timestamp[row] = data[at + 3], big(data, at + 8, 8)
    if kind == HITS:
        out.energy[row] = np.int32(little(data, payload + HIT_ENERGIES + 4 * CORE, 4)) / EV_PER_STEP
    else:
        out.energy[row] = np.int32(big(data, payload + ENERGIES + 4 * CORE, 4))
    out.places[row, KIND], out.places[row, TABLE] = kind, table
    out.places[row, TRACES] = table + 2 * STORED_CHANNELS


@kernel
def unpack_messages(data: Array, places: Array, out: Array, out_bytes: Array) -> None:
    """Into `out`, (events, channels, samples), of which `out_bytes` is a view."""
    for event in range(out.shape[0]):
        at = places[event, TRACES] + 0
        for channel in range(CHANNELS):
            if places[event, KIND] == PLAIN:
                swap_bytes(data, at + channel * out_bytes.shape[2], out_bytes[event, channel], 2)
            else:
                stop = at + 4 * big(data, places[event, TABLE] + 2 * channel, 2)
                expand(data, at, stop, out.shape[2], out[event, channel])
                at = stop
