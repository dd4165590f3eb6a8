"""GRETINA's mode 3: records of packets, a packet for each channel, built into events."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS, CORE
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import item, prefetch
from psatool.kernels.streams.scan import (
    CUT_AT,
    MOST_CRYSTALS,
    OTHER_LENGTHS,
    OTHER_RECORDS,
    PASSED,
    RECORD_LEFT,
    SEARCHING,
    Index,
    big,
    little,
    note_corrupt,
    pass_over,
    swap_bytes,
)

RECORD_HEADER, PACKET_HEADER, MARKER = 16, 32, 0xAAAAAAAA
TRACES, LOOKS_LIKE_TRACES = 2, 8  # types of record
LAST_TYPE, LONGEST_RECORD = 255, 1 << 20
LOOK_AHEAD = LONGEST_RECORD + 4 * RECORD_HEADER  # bytes that deciding on one record may need
SAME_EVENT_TICKS = 10
_PACKETS_AHEAD = 24
WILD_STEP = 2048  # counts: no trace ends like this


class Builder(NamedTuple):
    """One open event for each crystal."""

    wiring: Array  # (crystals, 40) the channel of 10 x board + input, or -1
    opened: Array  # the time of its first packet
    packets: Array  # how many of its channels have come; -1 if there is no open event
    places: Array  # (crystals, CHANNELS) where those are in the buffer, or -1
    incomplete: Array  # events given up


def new_builder(wiring: Array) -> Builder:
    opened, packets, incomplete = np.zeros((3, MOST_CRYSTALS), np.int64)
    places = np.full((MOST_CRYSTALS, CHANNELS), -1, np.int32)
    return Builder(wiring.astype(np.int64), opened, packets - 1, places, incomplete)


@inline
def _has_marker(data: Array, at: int) -> bool:
    return at + 4 <= data.size and little(data, at, 4) == MARKER


@inline
def _packet_size(data: Array, at: int) -> int:
    """0 if no packet's header is here."""
    if at + 8 > data.size or not _has_marker(data, at):
        return 0
    word = big(data, at + 4, 2)
    size = 4 * (word & 0x7FF) + 4
    sane = 3 <= word >> 11 <= 6 and item(data, at + 7) & 15 <= 9 and size >= PACKET_HEADER
    return size if sane else 0


@helper
def _is_record(data: Array, at: int) -> bool:
    """Whether a record's header is here. One of traces is known by its first packet."""
    if at + RECORD_HEADER > data.size:
        return False
    kind, length = little(data, at, 4), little(data, at + 4, 4)
    if kind == TRACES and length:
        return at + RECORD_HEADER + 4 > data.size or _has_marker(data, at + RECORD_HEADER)
    return 1 <= kind <= LAST_TYPE and length <= LONGEST_RECORD


@helper
def _is_whole(data: Array, at: int, end: int) -> bool:
    """Whether a packet that nothing good follows has escaped the damage."""
    for inside in range(at + 4, end):
        if _packet_size(data, inside):  # bytes are missing
            return False
    if little(data, end - 4, 4) == little(data, end, 4):  # a fill began inside it
        return False
    for t in range(end - 16, end - 2, 2):
        step = (big(data, t + 2, 2) - big(data, t, 2)) & 0xFFFF
        if WILD_STEP < step < 0x10000 - WILD_STEP:
            return False
    return True


@inline
def _time(data: Array, at: int) -> int:
    return big(data, at + 14, 2) << 32 | big(data, at + 8, 2) << 16 | big(data, at + 10, 2)


@inline
def _energy(data: Array, at: int) -> int:
    value = (big(data, at + 18, 2) & 0x1FF) << 16 | big(data, at + 12, 2)
    return value - (value >> 24 << 25)


@inline
def _add_packet(data: Array, at: int, fits: bool, builder: Builder, out: Index, count: int) -> int:
    """Returns the new number of whole events."""
    address = big(data, at + 6, 2)
    crystal, time = address >> 6 & 0x7F, _time(data, at)
    packets, places = builder.packets, builder.places[crystal]
    if packets[crystal] < 0 or abs(time - builder.opened[crystal]) > SAME_EVENT_TICKS:
        builder.incomplete[crystal] += 0 <= packets[crystal] < CHANNELS
        builder.opened[crystal], packets[crystal] = time, 0
        for channel in range(CHANNELS):
            places[channel] = -1
    channel = builder.wiring[crystal, 10 * ((big(data, at + 4, 2) >> 11) - 3) + (address & 15)]
    if not fits or channel < 0 or packets[crystal] == CHANNELS or places[channel] >= 0:
        return count
    places[channel] = at
    packets[crystal] += 1
    if packets[crystal] < CHANNELS:
        return count
    out.crystal[count], out.timestamp[count] = crystal, _time(data, places[CORE])
    out.energy[count] = _energy(data, places[CORE])
    for channel in range(CHANNELS):
        out.places[count, channel], places[channel] = places[channel], -1
    return count + 1


@helper
def _is_cut_record(data: Array, at: int) -> bool:
    """For one that runs past the stream's end: if packets follow, its length is wrong instead."""
    if little(data, at, 4) == LOOKS_LIKE_TRACES:
        return True
    for inside in range(at, data.size):  # noqa: SIM110  kernels have no generators
        if _packet_size(data, inside):
            return False
    return True


@kernel
def scan_packets(
    data: Array, at: int, stop: int, wanted_size: int, builder: Builder, tally: Array, out: Index
) -> tuple[int, int]:
    """From `at` to `stop` or a little beyond; `data` goes on for LOOK_AHEAD bytes, or ends the
    stream. Returns where it stopped, and the number of events in `out`.

    Packets are followed by their own lengths, so a record with a wrong one loses nothing.
    """
    count = 0
    while at < stop and count < out.crystal.size:
        prefetch(data, at + _PACKETS_AHEAD * wanted_size)
        size = _packet_size(data, at)
        end = at + size
        if size and (size == wanted_size or not tally[SEARCHING]):
            if end > data.size and size == wanted_size:
                tally[CUT_AT] = tally[PASSED] + at + 1
                return data.size, count
            followed = _has_marker(data, end) or _is_record(data, end)
            followed |= 0 <= data.size - end < RECORD_HEADER
            if followed or (size == wanted_size and _is_whole(data, at, end)):
                if 0 <= tally[RECORD_LEFT] < size and not tally[SEARCHING]:
                    note_corrupt(tally, at)
                in_step = tally[RECORD_LEFT] >= size and not tally[SEARCHING]
                tally[RECORD_LEFT] = tally[RECORD_LEFT] - size if in_step else -1
                tally[OTHER_LENGTHS] += size != wanted_size
                count = _add_packet(data, at, size == wanted_size, builder, out, count)
                at, tally[SEARCHING] = end, 0
                continue
        elif _is_record(data, at):
            kind, length = little(data, at, 4), little(data, at + 4, 4)
            end = at + RECORD_HEADER + length
            marked = _has_marker(data, at + RECORD_HEADER)
            if kind == TRACES:
                good, end = marked or not tally[SEARCHING], at + RECORD_HEADER
            elif tally[SEARCHING]:  # too much looks like a header, so only this one counts
                good = marked and kind == LOOKS_LIKE_TRACES
            elif end > data.size and _is_cut_record(data, at):
                tally[CUT_AT] = tally[PASSED] + at + 1
                return data.size, count
            else:
                good = _is_record(data, end) or 0 <= data.size - end < RECORD_HEADER
                good |= _has_marker(data, end + RECORD_HEADER)
            if good:
                if tally[RECORD_LEFT] > 0 and not tally[SEARCHING]:
                    note_corrupt(tally, at)
                tally[RECORD_LEFT] = length if kind == TRACES else 0
                tally[OTHER_RECORDS] += kind != TRACES
                at, tally[SEARCHING] = min(end, data.size), 0
                continue
        elif data.size - at < RECORD_HEADER and not tally[SEARCHING]:
            tally[CUT_AT] = tally[PASSED] + at + 1
            return data.size, count
        at = pass_over(tally, at)
    return at, count


@kernel
def unpack_packets(data: Array, places: Array, out: Array) -> None:
    """Into `out`, (events, channels, bytes). Big-endian samples that are swapped in pairs
    become little-endian ones in order if every four bytes are reversed."""
    for event in range(out.shape[0]):
        for channel in range(out.shape[1]):
            swap_bytes(data, places[event, channel] + PACKET_HEADER, out[event, channel], 4)
