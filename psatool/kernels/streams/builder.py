"""Mode 3's packets, one for each channel, built into events."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS, CORE
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import inline
from psatool.kernels.streams.scan import MOST_CRYSTALS, Index

SAME_EVENT_TICKS = 10


class Builder(NamedTuple):
    """One open event for each crystal."""

    wiring: Array  # (crystals, 40) the channel of 10 x board + input, or -1
    opened: Array  # the time of its first packet
    packets: Array  # how many of its channels have come; -1 if there is no open event
    places: Array  # (crystals, CHANNELS) where those are in the buffer, or -1
    core: Array  # (crystals, 2) the time and the energy of its core
    incomplete: Array  # events given up


def new_builder(wiring: Array) -> Builder:
    opened, packets, incomplete = np.zeros((3, MOST_CRYSTALS), np.int64)
    places = np.full((MOST_CRYSTALS, CHANNELS), -1, np.int32)
    core = np.zeros((MOST_CRYSTALS, 2), np.int64)
    return Builder(wiring.astype(np.int64), opened, packets - 1, places, core, incomplete)


@inline
def open_event(builder: Builder, crystal: int, time: int) -> int:
    """Unless the one that is open has this time. Returns how many of its channels have come."""
    packets = builder.packets[crystal]
    if packets < 0 or abs(time - builder.opened[crystal]) > SAME_EVENT_TICKS:
        builder.incomplete[crystal] += 0 <= packets < CHANNELS
        builder.opened[crystal], builder.packets[crystal] = time, 0
        for channel in range(CHANNELS):
            put(builder.places, (crystal, channel), -1)
    return builder.packets[crystal]


@inline
def add_packet(
    builder: Builder, crystal: int, at: int, source: int, time: int, energy: int
) -> bool:
    """From this `input_of`. Returns whether the open event lacked it."""
    channel = item(builder.wiring, (crystal, source))
    if channel < 0 or item(builder.places, (crystal, channel)) >= 0:
        return False
    put(builder.places, (crystal, channel), at)
    if channel == CORE:
        builder.core[crystal, 0], builder.core[crystal, 1] = time, energy
    return True


@inline
def count_in(builder: Builder, crystal: int, added: int, out: Index, count: int) -> int:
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
