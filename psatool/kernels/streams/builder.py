"""The event builder of GRETINA's mode 3, whose packets each hold one channel.

A crystal's boards may be read one after another, so several of its events can be open at once. Each
board gives its events in order: once an event is complete, those opened before it never will be.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.streams.packets import PACKET_HEADER
from psatool.kernels.streams.scan import (
    CHANNELS,
    CORE,
    DIGEST,
    DIGEST_AT,
    INPUTS,
    MOST_CRYSTALS,
    PASSED,
    Index,
    Lengths,
    accepts_length,
    list_event,
    little,
)

SAME_EVENT_TICKS = 10  # timestamps of one event's packets differ by no more
SLIP_TICKS = 100  # unless a board's clock has slipped, by up to this
BOARDS, MOST_OPEN = 4, 512
_OFF_AFTER, _MOST_OFF = 4, 4  # events in a row that lack the same channels; and those channels
_NEEDED = (1 << CHANNELS) - 1
# The columns of an open event: its packets' size, a bit for each of them and for each board, its
# digest and the offset of that, each board's timestamp, and each packet's offset in the stream.
_TIME, _SIZE, _MASK, _BOARDS, _DIGEST, _DIGEST_AT, _TIMES = range(7)
_PLACES = _TIMES + BOARDS
# The columns of `Builder.crystals`. OFF and EXTRA have a bit for each channel that sends nothing,
# and for each further copy of the core that is waited for.
_OPEN, _OFF, _EXTRA, _LAST_TIME = range(4)


class Builder(NamedTuple):
    """The events that are being built, and what has gone wrong so far."""

    wiring: Array  # (crystals, INPUTS) the channel of 10 x board + input
    events: Array  # (MOST_OPEN, crystals, columns) the oldest first
    crystals: Array  # (crystals, 4)
    current: Array  # the crystal and the open event of the last packet, or -1
    lengths: Lengths
    incomplete: Array  # (crystals, BOARDS) events that were dropped, and had packets of this board
    missing: Array  # (crystals, CHANNELS) those that lacked this channel
    without: Array  # (crystals, CHANNELS) events that were kept without this channel
    slipped: Array  # (crystals, BOARDS) events in which this board's clock was off


def new_builder(wiring: Array, lengths: Lengths) -> Builder:
    """`wiring` has -1 for the inputs that are no channel. They become the last three."""
    inputs = np.where(wiring < 0, CHANNELS - 1 + np.cumsum(wiring < 0, axis=1), wiring)
    events = np.empty((MOST_OPEN, MOST_CRYSTALS, _PLACES + INPUTS), np.int64)
    crystals, incomplete, slipped = np.zeros((3, MOST_CRYSTALS, BOARDS), np.int64)
    missing, without = np.zeros((2, MOST_CRYSTALS, CHANNELS), np.int64)
    state = inputs.astype(np.int64), events, crystals, np.array([-1, -1]), lengths
    return Builder(*state, incomplete, missing, without, slipped)


@helper
def _close(builder: Builder, crystal: int, dropped: int, closed: int) -> None:
    """Remove a crystal's `closed` oldest events, and count the first `dropped` as incomplete."""
    events, count = builder.events, builder.crystals[crystal, _OPEN] - closed
    for k in range(dropped):
        for board in range(BOARDS):
            builder.incomplete[crystal, board] += events[k, crystal, _BOARDS] >> board & 1
        for channel in range(CHANNELS):
            builder.missing[crystal, channel] += ~events[k, crystal, _MASK] >> channel & 1
    for k in range(count):
        for column in range(events.shape[2]):
            events[k, crystal, column] = events[k + closed, crystal, column]
    builder.crystals[crystal, _OPEN] = count


@inline
def _time_of(builder: Builder, crystal: int, event: Array) -> int:
    """The core's timestamp; or, if its board has slipped, that of the boards that agree."""
    agreed, most, time = 0, 0, event[_TIME]
    for board in range(BOARDS):
        votes = 0
        for other in range(BOARDS):
            votes += abs(event[_TIMES + board] - event[_TIMES + other]) <= SAME_EVENT_TICKS
        if votes > most:
            agreed, most = event[_TIMES + board], votes
    for board in range(BOARDS if most < BOARDS else 0):
        builder.slipped[crystal, board] += abs(event[_TIMES + board] - agreed) > SAME_EVENT_TICKS
    return time if abs(time - agreed) <= SAME_EVENT_TICKS else agreed


@helper
def _emit(builder: Builder, crystal: int, k: int, tally: Array, out: Index) -> None:
    """Append a crystal's open event `k` to `out`, and drop those before it."""
    event = builder.events[k, crystal]
    time, samples = _time_of(builder, crystal, event), (event[_SIZE] - PACKET_HEADER) // 2
    builder.crystals[crystal, _LAST_TIME] = time
    builder.crystals[crystal, _EXTRA] = event[_MASK] & ~_NEEDED
    if accepts_length(builder.lengths, crystal, samples):
        address = out.addresses[list_event(tally, crystal, time, event[_SIZE], samples, out)]
        for channel in range(INPUTS):
            address[channel] = event[_PLACES + channel] if event[_MASK] >> channel & 1 else -1
        for channel in range(CHANNELS if ~event[_MASK] & _NEEDED else 0):
            builder.without[crystal, channel] += address[channel] < 0
        address[DIGEST], address[DIGEST_AT] = event[_DIGEST], event[_DIGEST_AT]
    _close(builder, crystal, k, k + 1)


@inline
def _is_complete(builder: Builder, crystal: int, k: int, extra: int) -> bool:
    needed = _NEEDED & ~builder.crystals[crystal, _OFF] | extra
    return builder.events[k, crystal, _MASK] & needed == needed


@helper
def settle(builder: Builder, tally: Array, out: Index) -> None:
    """Append the event of the last packet to `out`, if it is complete."""
    crystal, k = builder.current[0], builder.current[1]
    if crystal >= 0 and _is_complete(builder, crystal, k, builder.crystals[crystal, _EXTRA]):
        _emit(builder, crystal, k, tally, out)
    builder.current[0] = -1


@helper
def _stop_waiting(builder: Builder, crystal: int, tally: Array, out: Index) -> None:
    """As a new event begins, give up on copies of the core, and on channels that are off."""
    events, count = builder.events, builder.crystals[crystal, _OPEN]
    if count >= _OFF_AFTER:
        lacking, channels = _NEEDED & ~events[count - 1, crystal, _MASK], 0
        for channel in range(CHANNELS):
            channels += lacking >> channel & 1
        for k in range(count - _OFF_AFTER, count):
            lacking *= _NEEDED & ~events[k, crystal, _MASK] == lacking
        builder.crystals[crystal, _OFF] |= lacking if channels <= _MOST_OFF else 0
    k = emitted = 0
    while k < builder.crystals[crystal, _OPEN] and emitted <= _OFF_AFTER:
        if _is_complete(builder, crystal, k, 0):
            _emit(builder, crystal, k, tally, out)
            k, emitted = 0, emitted + 1
        else:
            k += 1
    if builder.crystals[crystal, _OPEN] == MOST_OPEN:
        _close(builder, crystal, MOST_OPEN // 8, MOST_OPEN // 8)


@inline
def _belongs(event: Array, bit: int, board: int, time: int, size: int, reach: int) -> bool:
    """Whether a packet belongs to an open event. A board's first one may be `reach` ticks off."""
    if event[_BOARDS] >> board & 1:
        is_near = abs(time - event[_TIMES + board]) <= SAME_EVENT_TICKS
    else:
        is_near = abs(time - event[_TIMES + board]) <= reach
    return is_near and size == event[_SIZE] and not event[_MASK] & bit


@helper
def _event_for(builder: Builder, packet: tuple[int, ...], tally: Array, out: Index) -> int:
    """Find or open the event of a packet: (crystal, bit, board, time, size). Returns -1 if that
    event has been written without it."""
    crystal, bit, board, time, size = packet
    settle(builder, tally, out)
    state, is_optional = (
        builder.crystals[crystal],
        bit & (~_NEEDED | builder.crystals[crystal, _OFF]),
    )
    state[_OFF] &= ~bit
    for reach in (SAME_EVENT_TICKS, SLIP_TICKS):
        for k in range(state[_OPEN]):
            if _belongs(builder.events[k, crystal], bit, board, time, size, reach):
                return k
    if is_optional and abs(time - state[_LAST_TIME]) <= SLIP_TICKS:
        state[_EXTRA] |= bit & ~_NEEDED
        return -1
    _stop_waiting(builder, crystal, tally, out)
    event = builder.events[state[_OPEN], crystal]
    event[_TIME], event[_SIZE], event[_MASK], event[_BOARDS] = time, size, 0, 0
    for other in range(BOARDS):
        event[_TIMES + other] = time
    state[_OPEN] += 1
    return state[_OPEN] - 1


@inline
def add_packet(
    data: Array, builder: Builder, at: int, header: tuple[int, ...], tally: Array, out: Index
) -> None:
    """Add the packet at `at` to its event. `header` is its crystal, input, time and size."""
    crystal, source, time, size = header
    channel, board, k = builder.wiring[crystal, source], source // 10, builder.current[1]
    bit = 1 << channel
    if builder.current[0] != crystal or not _belongs(
        builder.events[k, crystal], bit, board, time, size, SAME_EVENT_TICKS
    ):
        k = _event_for(builder, (crystal, bit, board, time, size), tally, out)
        builder.current[0], builder.current[1] = crystal if k >= 0 else -1, k
    if k >= 0:
        event = builder.events[k, crystal]
        if channel == CORE or not channel or not event[_MASK]:  # one of them may be dead
            event[_DIGEST] = little(data, at + size - 8, 8)
            event[_DIGEST_AT] = tally[PASSED] + at + size - 8
        event[_PLACES + channel], event[_MASK] = tally[PASSED] + at, event[_MASK] | bit
        event[_TIMES + board] = event[_TIMES + board] if event[_BOARDS] >> board & 1 else time
        event[_BOARDS] |= 1 << board
        event[_TIME] = time if channel == CORE else event[_TIME]
        builder.crystals[crystal, _OFF] &= ~bit


@helper
def finish_crystal(builder: Builder, crystal: int, tally: Array, out: Index) -> None:
    """End a crystal's open events when the stream ends. Those with enough of their channels are
    listed in `out`, and the others are counted in `tally`."""
    _stop_waiting(builder, crystal, tally, out)
    count = builder.crystals[crystal, _OPEN]
    _close(builder, crystal, count, count)


@kernel
def carry_packets(data: Array, first: int, builder: Builder, out: Array, out_first: int) -> int:
    """Copy the packets of the open events to `out`, with which the next buffer will start, and
    return their bytes. With an empty `out`, only count those.

    `first` and `out_first` are the offsets in the stream that the two buffers' starts stand for.
    """
    builder, done = by_pointer(builder), 0
    for crystal in range(MOST_CRYSTALS):
        for k in range(builder.crystals[crystal, _OPEN]):
            event = builder.events[k, crystal]
            for channel in range(INPUTS):
                if event[_MASK] >> channel & 1:
                    if out.size:
                        for byte in range(event[_SIZE]):
                            out[done + byte] = data[event[_PLACES + channel] - first + byte]
                        event[_PLACES + channel] = out_first + done
                    done += event[_SIZE]
    return done
