"""A pass through GRETINA's mode 3, whatever its damage."""

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.streams.builder import Builder, add_packet, count_in, open_event
from psatool.kernels.streams.notes import COUNT, CRYSTAL, PLACE, RECORD_LENGTH, Notes, add_run
from psatool.kernels.streams.packets import (
    LOOKS_LIKE_TRACES,
    PACKET_HEADER,
    RECORD_HEADER,
    TRACES,
    crystal_of,
    energy_of,
    has_marker,
    input_of,
    is_cut_record,
    is_followed,
    is_record,
    is_whole,
    packet_size,
    time_of,
)
from psatool.kernels.streams.scan import (
    CUT_AT,
    OTHER_LENGTHS,
    OTHER_RECORDS,
    PASSED,
    RECORD_LEFT,
    SEARCHING,
    Index,
    little,
    note_corrupt,
    pass_over,
    swap_bytes,
)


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
        while turn < len(notes.runs) and data.size + notes.runs[turn, PLACE] < at:
            turn += 1
        if turn < len(notes.runs):
            run, start = notes.runs[turn], data.size + notes.runs[turn, PLACE]
            if start == at + RECORD_HEADER and run[RECORD_LENGTH]:
                _begin_record(tally, at, run[RECORD_LENGTH])
                at = start
            if start == at:
                _count_off(tally, at, wanted_size, run[COUNT])
                added = add_run(notes, run, at, wanted_size, builder)
                count = count_in(builder, run[CRYSTAL], added, out, count)
                at += run[COUNT] * wanted_size
                continue
        if at >= stop:
            break
        size = packet_size(data, at)
        end = at + size
        if size and (size == wanted_size or not tally[SEARCHING]):
            if end > data.size and size == wanted_size:
                tally[CUT_AT] = tally[PASSED] + at + 1
                return data.size, count
            followed = is_followed(data, end) or 0 <= data.size - end < RECORD_HEADER
            if followed or (size == wanted_size and is_whole(data, at, end)):
                _count_off(tally, at, size, 1)
                tally[OTHER_LENGTHS] += size != wanted_size
                crystal, time = crystal_of(data, at), time_of(data, at)
                if open_event(builder, crystal, time) < CHANNELS and size == wanted_size:
                    source, energy = input_of(data, at), energy_of(data, at)
                    added = add_packet(builder, crystal, at, source, time, energy)
                    count = count_in(builder, crystal, int(added), out, count)
                at = end
                continue
        elif is_record(data, at):
            kind, length = little(data, at, 4), little(data, at + 4, 4)
            end = at + RECORD_HEADER + length
            marked = has_marker(data, at + RECORD_HEADER)
            if kind == TRACES:
                good, end = marked or not tally[SEARCHING], at + RECORD_HEADER
            elif tally[SEARCHING]:  # too much looks like a header, so only this one counts
                good = marked and kind == LOOKS_LIKE_TRACES
            elif end > data.size and is_cut_record(data, at):
                tally[CUT_AT] = tally[PASSED] + at + 1
                return data.size, count
            else:
                good = is_record(data, end) or 0 <= data.size - end < RECORD_HEADER
                good |= has_marker(data, end + RECORD_HEADER)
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
