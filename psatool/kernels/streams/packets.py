"""Recognise mode 3's records and packets, and read their headers. Offsets are in bytes."""

from psatool.core.arrays import Array
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.streams.scan import big, little

RECORD_HEADER, PACKET_HEADER, MARKER = 16, 32, 0xAAAAAAAA
TRACES, LOOKS_LIKE_TRACES = 2, 8  # types of record
LAST_TYPE, LONGEST_RECORD = 255, 1 << 26
NEXT_HEADER = RECORD_HEADER + 4  # bytes after a record, which show whether its length is right
WILD_STEP = 2048  # counts; a larger step among a trace's last samples means corrupt bytes


@inline
def has_marker(data: Array, at: int) -> bool:
    return at + 4 <= data.size and little(data, at, 4) == MARKER


@inline
def packet_size(data: Array, at: int) -> int:
    """The size in bytes of the packet at `at`; 0 if there is no valid header."""
    if at + 8 > data.size or not has_marker(data, at):
        return 0
    word = big(data, at + 4, 2)
    size = 4 * (word & 0x7FF) + 4
    sane = 3 <= word >> 11 <= 6 and item(data, at + 7) & 15 <= 9 and size >= PACKET_HEADER
    return size if sane else 0


@helper
def is_record(data: Array, at: int) -> bool:
    """Whether a record's header is at `at`. A record of traces must begin with a packet."""
    if at + RECORD_HEADER > data.size:
        return False
    kind, length = little(data, at, 4), little(data, at + 4, 4)
    if kind == TRACES and length:
        return at + RECORD_HEADER + 4 > data.size or has_marker(data, at + RECORD_HEADER)
    return 1 <= kind <= LAST_TYPE and length <= LONGEST_RECORD


@inline
def is_followed(data: Array, end: int) -> bool:
    return has_marker(data, end) or is_record(data, end)


@helper
def holds_packets(data: Array, first: int, stop: int) -> bool:
    """Whether a packet of traces begins among these bytes."""
    for at in range(first, stop):
        size = packet_size(data, at) if item(data, at) == MARKER & 0xFF else 0
        if size and (at + size == data.size or is_followed(data, at + size)):
            return True
    return False


@helper
def is_whole(data: Array, at: int, end: int) -> bool:
    """Whether a packet that is followed by corrupt bytes is itself intact."""
    for inside in range(at + 4, end):
        if packet_size(data, inside):  # bytes are missing
            return False
    if little(data, end - 4, 4) == little(data, end, 4):  # a fill began inside it
        return False
    for t in range(end - 16, end - 2, 2):
        step = (big(data, t + 2, 2) - big(data, t, 2)) & 0xFFFF
        if WILD_STEP < step < 0x10000 - WILD_STEP:
            return False
    return True


@inline
def crystal_of(data: Array, at: int) -> int:
    return big(data, at + 6, 2) >> 6 & 0x7F


@inline
def input_of(data: Array, at: int) -> int:
    """The packet's digitiser input: 10 x board + channel."""
    return 10 * ((big(data, at + 4, 2) >> 11) - 3) + (item(data, at + 7) & 15)


@inline
def time_of(data: Array, at: int) -> int:
    return big(data, at + 14, 2) << 32 | big(data, at + 8, 2) << 16 | big(data, at + 10, 2)


@inline
def is_piled_up(data: Array, at: int) -> bool:
    return item(data, at + 18) >= 0x80


@inline
def energy_of(data: Array, at: int) -> int:
    value = (big(data, at + 18, 2) & 0x1FF) << 16 | big(data, at + 12, 2)
    return value - (value >> 24 << 25)
