"""GRETINA's mode 3: records of packets, a packet for each channel, built into events.

Building them is serial. So the thread that reads a buffer first takes *notes* of the headers that
are plainly sound, and the builder need not touch those again.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS, CORE
from psatool.kernels.runtime.access import add, item, prefetch, put
from psatool.kernels.runtime.jit import helper, inline, kernel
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
    core: Array  # (crystals, 2) the time and the energy of its core
    incomplete: Array  # events given up


class Notes(NamedTuple):
    """Of *runs* of packets that follow each other, and have one crystal and one time."""

    runs: Array  # (runs, _RUN_COLUMNS)
    packets: Array  # (packets, 2) each one's `_input` and energy


# A run's place counts from the buffer's end. If it begins a record of traces, that has a length.
_PLACE, _RECORD_LENGTH, _CRYSTAL, _TIME, _FIRST, _COUNT, _RUN_COLUMNS = range(7)


def notes_on(data: Array, wanted_size: int) -> Notes:
    most = len(data) // wanted_size
    notes = Notes(np.empty((most, _RUN_COLUMNS), np.int64), np.empty((most, 2), np.int32))
    return notes._replace(runs=notes.runs[: _take_notes(data, wanted_size, notes)])


def new_builder(wiring: Array) -> Builder:
    opened, packets, incomplete = np.zeros((3, MOST_CRYSTALS), np.int64)
    places = np.full((MOST_CRYSTALS, CHANNELS), -1, np.int32)
    core = np.zeros((MOST_CRYSTALS, 2), np.int64)
    return Builder(wiring.astype(np.int64), opened, packets - 1, places, core, incomplete)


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


@inline
def _is_followed(data: Array, end: int) -> bool:
    return _has_marker(data, end) or _is_record(data, end)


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
def _crystal(data: Array, at: int) -> int:
    return big(data, at + 6, 2) >> 6 & 0x7F


@inline
def _input(data: Array, at: int) -> int:
    return 10 * ((big(data, at + 4, 2) >> 11) - 3) + (item(data, at + 7) & 15)


@kernel
def _take_notes(data: Array, wanted_size: int, out: Notes) -> int:
    """Of the packets that `scan_packets` would accept at once. Returns the number of runs."""
    at = runs = packets = 0
    last = (-1, -1, -1)  # where the last packet ended, its crystal and its time
    while at + wanted_size <= data.size:
        prefetch(data, at + _PACKETS_AHEAD * wanted_size)
        end, head = at + wanted_size, at - RECORD_HEADER
        if _packet_size(data, at) != wanted_size or not _is_followed(data, end):
            at += 1
            continue
        crystal, time = _crystal(data, at), _time(data, at)
        if (at, crystal, time) != last:
            begins = head >= 0 and little(data, head, 4) == TRACES
            length = little(data, head + 4, 4) if begins else 0
            for column, value in enumerate((at - data.size, length, crystal, time, packets, 0)):
                put(out.runs, (runs, column), value)
            runs += 1
        add(out.runs, (runs - 1, _COUNT), 1)
        put(out.packets, (packets, 0), _input(data, at))
        put(out.packets, (packets, 1), _energy(data, at))
        at, packets, last = end, packets + 1, (end, crystal, time)
    return runs


@inline
def _open_event(builder: Builder, crystal: int, time: int) -> int:
    """Unless the one that is open has this time. Returns how many of its channels have come."""
    packets = builder.packets[crystal]
    if packets < 0 or abs(time - builder.opened[crystal]) > SAME_EVENT_TICKS:
        builder.incomplete[crystal] += 0 <= packets < CHANNELS
        builder.opened[crystal], builder.packets[crystal] = time, 0
        for channel in range(CHANNELS):
            put(builder.places, (crystal, channel), -1)
    return builder.packets[crystal]


@inline
def _add_packet(
    builder: Builder, crystal: int, at: int, source: int, time: int, energy: int
) -> bool:
    """From this `_input`. Returns whether the open event lacked it."""
    channel = item(builder.wiring, (crystal, source))
    if channel < 0 or item(builder.places, (crystal, channel)) >= 0:
        return False
    put(builder.places, (crystal, channel), at)
    if channel == CORE:
        builder.core[crystal, 0], builder.core[crystal, 1] = time, energy
    return True


@inline
def _count_in(builder: Builder, crystal: int, added: int, out: Index, count: int) -> int:
    """Returns the new number of whole events."""
    builder.packets[crystal] += added
    if not added or builder.packets[crystal] < CHANNELS:
        return count
    out.crystal[count] = crystal
    out.timestamp[count], out.energy[count] = builder.core[crystal, 0], builder.core[crystal, 1]
    for channel in range(CHANNELS):
        put(out.places, (count, channel), item(builder.places, (crystal, channel)))
    for channel in range(CHANNELS):
        put(builder.places, (crystal, channel), -1)
    return count + 1


@inline
def _count_off(tally: Array, at: int, size: int, packets: int) -> None:
    """From what their record has left."""
    left = -1 if tally[SEARCHING] else tally[RECORD_LEFT]
    if 0 <= left < packets * size:
        note_corrupt(tally, at + left - left % size)
    tally[RECORD_LEFT], tally[SEARCHING] = max(left - packets * size, -1), 0


@inline
def _begin_record(tally: Array, at: int, packet_bytes: int) -> None:
    if tally[RECORD_LEFT] > 0 and not tally[SEARCHING]:
        note_corrupt(tally, at)
    tally[RECORD_LEFT], tally[SEARCHING] = packet_bytes, 0


@inline
def _add_run(notes: Notes, run: Array, at: int, size: int, builder: Builder) -> int:
    """Returns how many of its packets were lacking."""
    crystal, time, first, added = run[_CRYSTAL], run[_TIME], run[_FIRST], 0
    for k in range(run[_COUNT] if _open_event(builder, crystal, time) < CHANNELS else 0):
        source, energy = item(notes.packets, (first + k, 0)), item(notes.packets, (first + k, 1))
        added += _add_packet(builder, crystal, at + k * size, source, time, energy)
    return added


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
    data: Array,
    notes: Notes,
    at: int,
    stop: int,
    wanted_size: int,
    builder: Builder,
    tally: Array,
    out: Index,
) -> tuple[int, int]:
    """From `at` to `stop`, and on as far as `notes` lead; `data` goes on for LOOK_AHEAD bytes, or
    ends the stream. Returns where it stopped, and the number of events in `out`.

    Packets are followed by their own lengths, so a record with a wrong one loses nothing.
    """
    count = turn = 0
    while count < out.crystal.size:
        while turn < len(notes.runs) and data.size + notes.runs[turn, _PLACE] < at:
            turn += 1
        if turn < len(notes.runs):
            run, start = notes.runs[turn], data.size + notes.runs[turn, _PLACE]
            if start == at + RECORD_HEADER and run[_RECORD_LENGTH]:
                _begin_record(tally, at, run[_RECORD_LENGTH])
                at = start
            if start == at:
                _count_off(tally, at, wanted_size, run[_COUNT])
                added = _add_run(notes, run, at, wanted_size, builder)
                count = _count_in(builder, run[_CRYSTAL], added, out, count)
                at += run[_COUNT] * wanted_size
                continue
        if at >= stop:
            break
        size = _packet_size(data, at)
        end = at + size
        if size and (size == wanted_size or not tally[SEARCHING]):
            if end > data.size and size == wanted_size:
                tally[CUT_AT] = tally[PASSED] + at + 1
                return data.size, count
            followed = _is_followed(data, end) or 0 <= data.size - end < RECORD_HEADER
            if followed or (size == wanted_size and _is_whole(data, at, end)):
                _count_off(tally, at, size, 1)
                tally[OTHER_LENGTHS] += size != wanted_size
                crystal, time = _crystal(data, at), _time(data, at)
                if _open_event(builder, crystal, time) < CHANNELS and size == wanted_size:
                    source, energy = _input(data, at), _energy(data, at)
                    added = _add_packet(builder, crystal, at, source, time, energy)
                    count = _count_in(builder, crystal, int(added), out, count)
                at = end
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
                _begin_record(tally, at, length if kind == TRACES else 0)
                tally[OTHER_RECORDS] += kind != TRACES
                at = min(end, data.size)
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
