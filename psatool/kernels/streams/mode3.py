"""Parser of GRETINA's mode 3, which resynchronises after corrupt bytes."""

from psatool.core.arrays import Array
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.streams.builder import Builder, add_packet, finish_crystal, settle
from psatool.kernels.streams.notes import (
    COUNT,
    CRYSTAL,
    FIRST,
    PLACE,
    RECORD_LENGTH,
    SIZE,
    TIME,
    Notes,
)
from psatool.kernels.streams.packets import (
    LOOKS_LIKE_TRACES,
    NEXT_HEADER,
    PACKET_HEADER,
    RECORD_HEADER,
    TRACES,
    crystal_of,
    energy_of,
    has_marker,
    holds_packets,
    input_of,
    is_followed,
    is_piled_up,
    is_record,
    is_whole,
    packet_size,
    time_of,
)
from psatool.kernels.streams.scan import (
    CHANNELS,
    END,
    INPUTS,
    MORE,
    MOST_CRYSTALS,
    RECORD_LEFT,
    SAMPLES,
    SEARCHING,
    TRACE_BYTES,
    Index,
    continue_level,
    cut_off,
    has_room,
    list_other,
    little,
    must_wait,
    note_corrupt,
    pass_over,
    swap_bytes,
)

_WAIT = -1  # in place of an offset: more bytes must come first


@inline
def _consume_packets(tally: Array, at: int, size: int, packets: int) -> None:
    """Subtract packets from the bytes left in their record; an overrun counts as corruption."""
    left = -1 if tally[SEARCHING] else tally[RECORD_LEFT]
    if 0 <= left < packets * size:
        note_corrupt(tally, at + left - left % size)
    tally[RECORD_LEFT], tally[SEARCHING] = max(left - packets * size, -1), 0
    tally[TRACE_BYTES] += packets * size


@inline
def _begin_record(tally: Array, at: int, packet_bytes: int) -> None:
    if tally[RECORD_LEFT] > 0 and not tally[SEARCHING]:
        note_corrupt(tally, at)
    tally[RECORD_LEFT], tally[SEARCHING] = packet_bytes, 0


@helper
def _take_packet(
    data: Array, at: int, follows: int, builder: Builder, tally: Array, out: Index
) -> int:
    """Judge what looks like a packet. Returns the next offset, or _WAIT."""
    size, crystal = packet_size(data, at), crystal_of(data, at)
    end, usual = at + size, builder.lengths.usual[crystal]
    is_usual = not usual or size == PACKET_HEADER + 2 * usual
    if must_wait(data, end, NEXT_HEADER, follows):
        return _WAIT
    if end > data.size:
        return cut_off(data, at, tally) if is_usual else pass_over(tally, at)
    is_last = data.size - end < RECORD_HEADER
    if not (is_last or is_followed(data, end) or (is_usual and is_whole(data, at, end))):
        return pass_over(tally, at)
    _consume_packets(tally, at, size, 1)
    add_packet(
        data, builder, at, (crystal, input_of(data, at), time_of(data, at), size), tally, out
    )
    return end


@helper
def _take_record(
    data: Array, at: int, follows: int, builder: Builder, tally: Array, out: Index
) -> int:
    """Judge what looks like a record's header. Returns the next offset, or _WAIT."""
    kind, length, payload = little(data, at, 4), little(data, at + 4, 4), at + RECORD_HEADER
    end, is_marked = payload + length, has_marker(data, payload)
    if kind == TRACES and (is_marked or not tally[SEARCHING]):
        _begin_record(tally, at, length)
        tally[TRACE_BYTES] += RECORD_HEADER
        return payload
    if tally[SEARCHING] and not (is_marked and kind == LOOKS_LIKE_TRACES):
        return pass_over(tally, at)  # too much looks like a header, so only that one counts
    if kind != LOOKS_LIKE_TRACES and holds_packets(data, payload, min(end, data.size)):
        return pass_over(tally, at)  # its type or its length is corrupt
    if must_wait(data, end, NEXT_HEADER, follows):
        return _WAIT
    if end > data.size:
        return cut_off(data, at, tally)
    is_last = data.size - end < RECORD_HEADER
    if not (is_last or is_record(data, end) or has_marker(data, end + RECORD_HEADER)):
        return pass_over(tally, at)
    _begin_record(tally, at, 0)
    settle(builder, tally, out)  # the event before this record is listed before it
    list_other(tally, kind, little(data, at + 8, 8), at, end, out)
    return end


@kernel
def scan_packets(
    data: Array, notes: Notes, at: int, follows: int, builder: Builder, tally: Array, out: Index
) -> int:
    """Index the events from byte `at` on, until `out` is full or the next record needs more bytes.

    Returns where it stopped. `follows` says whether more will come. Packets are followed by their
    own lengths, so a wrong record length loses nothing.
    """
    builder, out, next_run = by_pointer(builder), by_pointer(out), 0
    while at < data.size and has_room(tally, out):
        while next_run < len(notes.runs) and data.size + notes.runs[next_run, PLACE] < at:
            next_run += 1
        if next_run < len(notes.runs):
            run, start = notes.runs[next_run], data.size + notes.runs[next_run, PLACE]
            if start == at + RECORD_HEADER and run[RECORD_LENGTH]:
                _begin_record(tally, at, run[RECORD_LENGTH])
                at, tally[TRACE_BYTES] = start, tally[TRACE_BYTES] + RECORD_HEADER
            if start == at:
                _consume_packets(tally, at, run[SIZE], run[COUNT])
                for k in range(run[FIRST], run[FIRST] + run[COUNT]):
                    header = run[CRYSTAL], int(item(notes.inputs, k)), run[TIME], run[SIZE]
                    add_packet(data, builder, at, header, tally, out)
                    at += run[SIZE]
                continue
        if data.size - at < RECORD_HEADER + 8 and follows != END:
            break
        if packet_size(data, at):
            following = _take_packet(data, at, follows, builder, tally, out)
        elif is_record(data, at):
            following = _take_record(data, at, follows, builder, tally, out)
        elif data.size - at < RECORD_HEADER and not tally[SEARCHING]:
            following = cut_off(data, at, tally)
        else:
            following = pass_over(tally, at)
        if following == _WAIT:
            break
        at = following
    if has_room(tally, out) and (follows == END or (follows != MORE and at == data.size)):
        settle(builder, tally, out)
        for crystal in range(MOST_CRYSTALS if follows == END else 0):
            if has_room(tally, out):
                finish_crystal(builder, crystal, tally, out)
    return at


@kernel
def unpack_packets(
    data: Array,
    first: int,
    addresses: Array,
    out: Array,
    out_bytes: Array,
    energies: Array,
    flags: Array,
) -> None:
    """Copy the traces at `addresses` into `out` (events, channels, samples); `out_bytes` views it.
    `data` begins at the offset `first`.

    They are stored big-endian and swapped in pairs, so reversing every four bytes undoes both.
    `energies` is (events, INPUTS), and `flags` gets a bit for each channel that reports pile-up.
    """
    for event in range(out.shape[0]):
        samples, flags[event] = min(addresses[event, SAMPLES], out.shape[2]), 0
        for channel in range(INPUTS):
            at = addresses[event, channel] - first
            energies[event, channel] = abs(energy_of(data, at)) if at >= 0 else 0
            if at >= 0 and is_piled_up(data, at):
                flags[event] += 1 << channel
            if channel < CHANNELS:
                if at >= 0:
                    swap_bytes(
                        data, at + PACKET_HEADER, out_bytes[event, channel, : 2 * samples], 4
                    )
                continue_level(out[event, channel], samples if at >= 0 else 0)
