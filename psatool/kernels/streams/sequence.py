"""Count the messages that are missing from a series of 16-bit sequence numbers.

A message that comes late fills its gap again. Messages that come a second time make no gap.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline

_NUMBERS = 1 << 16


class SequenceNumbers(NamedTuple):
    """What is known of several series of numbers. The first axis of each array is the series."""

    last: Array  # the number that the series has come to, or -1
    last_time: Array  # the timestamp of that message
    left_at: Array  # the number from which it went back, and may go on again; or -1
    is_missing: Array  # (series, 65536)
    gaps: Array
    lost: Array  # messages


def new_sequence_numbers(series: int) -> SequenceNumbers:
    last, left_at = np.full((2, series), -1)
    last_time, gaps, lost = np.zeros((3, series), np.int64)
    return SequenceNumbers(last, last_time, left_at, np.zeros((series, _NUMBERS), bool), gaps, lost)


@inline
def _step(start: int, number: int) -> int:
    return (number - start) % _NUMBERS


@helper
def follow_number(numbers: SequenceNumbers, series: int, number: int, time: int) -> None:
    """Take note of a series' next message, which has this `number` and timestamp."""
    last, left_at = numbers.last[series], numbers.left_at[series]
    is_missing, step = numbers.is_missing[series], _step(last, number)
    is_later = time == 0 or time >= numbers.last_time[series]
    is_ahead = step == 1 or (0 < step < _NUMBERS // 2 and is_later)
    if left_at >= 0 and 0 < _step(left_at, number) <= (step if is_ahead else 1):
        is_ahead, step = True, _step(left_at, number)
        numbers.left_at[series] = -1
    if last >= 0 and is_ahead:
        for back in range(1, step):
            is_missing[(number - back) % _NUMBERS] = True
        numbers.gaps[series] += step > 1
        numbers.lost[series] += step - 1
        if is_missing[number]:  # from the last time round
            is_missing[number] = False
    elif is_missing[number]:
        is_missing[number] = False
        neighbours = is_missing[(number - 1) % _NUMBERS] + is_missing[(number + 1) % _NUMBERS]
        numbers.gaps[series] += neighbours - 1  # it closes, shortens or splits its gap
        numbers.lost[series] -= 1
        return
    elif left_at < 0:  # it is a repeated message, or the count has started again
        numbers.left_at[series] = last
    numbers.last[series], numbers.last_time[series] = number, time
