"""Follow a run's timestamps: events that come twice, and clocks that start again."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import inline, kernel

REMEMBERED = 1 << 14  # events of each crystal, within which a repeated one is known
_ORDERLY = 16  # events in time order, before a step back counts as a restart of the clock
# The columns of `Clocks.crystals`: its epoch or -1, its latest two timestamps in that epoch, and
# its first. And the entries of `Clocks.state`.
_EPOCH, _LAST, _BEFORE, _FIRST = range(4)
EPOCH, _NOW, _THEN, _IN_ORDER, _EVENTS = range(5)


class History(NamedTuple):
    """Each crystal's latest events, in a ring."""

    counts: Array  # (crystals,)
    events: Array  # (crystals, REMEMBERED, 2) timestamp and digest


def new_history(crystals: int) -> History:
    return History(np.zeros(crystals, np.int64), np.empty((crystals, REMEMBERED, 2), np.int64))


@kernel
def mark_repeats(
    history: History, crystals: Array, times: Array, digests: Array, repeated: Array
) -> None:
    """Set `repeated` for each event with the crystal, timestamp and digest of an earlier one."""
    for row, crystal in enumerate(crystals):
        count, ring, time = history.counts[crystal], history.events[crystal], times[row]
        repeated[row] = False
        if time and count and time <= ring[(count - 1) % REMEMBERED, 0]:
            for k in range(count - 1, max(count - REMEMBERED, 0) - 1, -1):
                earlier = ring[k % REMEMBERED]
                repeated[row] = earlier[0] == time and earlier[1] == digests[row]
                if repeated[row] or (earlier[0] < time and count - k > _ORDERLY):
                    break
        if not repeated[row]:
            ring[count % REMEMBERED, 0], ring[count % REMEMBERED, 1] = time, digests[row]
            history.counts[crystal] += 1


class Clocks(NamedTuple):
    """An *epoch* is the part of a run between two restarts of its clock."""

    crystals: Array  # (crystals, 4)
    # The latest epoch; its latest timestamp, and the epoch's before it; how many events in a row
    # have been in order; and how many the latest epoch has.
    state: Array


def new_clocks(crystals: int) -> Clocks:
    return Clocks(np.full((crystals, 4), -1, np.int64), np.zeros(5, np.int64))


@inline
def _epoch_of(own: Array, time: int, state: Array) -> int:
    latest = state[EPOCH]
    nearer = latest - (latest > 0 and abs(time - state[_THEN]) < abs(time - state[_NOW]))
    if own[_EPOCH] < 0:
        return nearer
    # One wild timestamp does not count as the level from which the clock has fallen.
    level = min(own[_LAST], own[_BEFORE])
    has_restarted = time < level and time - own[_FIRST] < (level - own[_FIRST]) // 2
    if own[_EPOCH] < latest:
        return latest if has_restarted else nearer
    if has_restarted and state[_IN_ORDER] >= _ORDERLY:
        return latest + 1
    return nearer if state[_EVENTS] == 1 else latest


@kernel
def number_epochs(clocks: Clocks, crystals: Array, times: Array, epochs: Array) -> None:
    """Fill `epochs` for consecutive events. A run that is in no order at all has only one."""
    state = clocks.state
    for row, crystal in enumerate(crystals):
        own, time = clocks.crystals[crystal], times[row]
        epoch = epochs[row] = _epoch_of(own, time, state)
        if epoch > state[EPOCH]:
            state[EPOCH], state[_THEN], state[_EVENTS] = epoch, state[_NOW], 0
        if own[_EPOCH] >= 0:
            state[_IN_ORDER] = state[_IN_ORDER] + 1 if time >= own[_LAST] else 0
        if epoch != own[_EPOCH]:
            own[_EPOCH], own[_LAST], own[_FIRST] = epoch, time, time
        own[_BEFORE], own[_LAST], own[_FIRST] = own[_LAST], time, min(own[_FIRST], time)
        state[_NOW if epoch == state[EPOCH] else _THEN] = time
        state[_EVENTS] += epoch == state[EPOCH]
