"""Follow a run's timestamps: events that come late, and clocks that start again."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import inline, kernel

_ORDERLY = 16  # events in time order, before a step back counts as a restart of the clock
# The columns of `Clocks.crystals`: its epoch or -1, its latest two timestamps in that epoch, and
# its first. And the entries of `Clocks.state`.
_EPOCH, _LAST, _BEFORE, _FIRST = range(4)
EPOCH, _NOW, _THEN, _IN_ORDER, _EVENTS = range(5)


@kernel
def mark_late(latest: Array, crystals: Array, times: Array, is_late: Array) -> None:
    """Set `is_late` for each event whose timestamp is not beyond all its crystal's earlier ones.
    `latest` holds the largest of those, for each crystal. A timestamp of 0 is no time."""
    for row, crystal in enumerate(crystals):
        is_late[row] = times[row] != 0 and times[row] <= latest[crystal]
        latest[crystal] = max(latest[crystal], times[row])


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
