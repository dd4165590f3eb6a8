"""Where in its trace the pulse that triggered an event may start."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline


class Trigger(NamedTuple):
    """The time of the triggering pulse at a few charges, since it may walk with the charge. Times
    are in samples, and between the charges they are interpolated."""

    charges: Array  # rising, in counts
    times: Array  # (charges, 3) the earliest, the usual and the latest
    earliest: float  # at any charge
    latest: float


EARLIEST, USUAL, LATEST = range(3)


@helper
def trigger_time(trigger: Trigger, charge: float, which: int) -> float:
    """Return the EARLIEST, USUAL or LATEST time of a triggering pulse with this charge."""
    charges, times, above = trigger.charges, trigger.times, 0
    while above < len(charges) and charges[above] < charge:
        above += 1
    if above in (0, len(charges)):
        return times[max(above - 1, 0), which]
    share = np.log(charges[above] / charge) / np.log(charges[above] / charges[above - 1])
    return times[above, which] + share * (times[above - 1, which] - times[above, which])


@inline
def distance_from_trigger(trigger: Trigger, charge: float, time: float) -> float:
    """How far a pulse is from the usual time: 0 there, and 1 at the earliest and the latest."""
    usual = trigger_time(trigger, charge, USUAL)
    side = LATEST if time > usual else EARLIEST
    return (time - usual) / (trigger_time(trigger, charge, side) - usual)
