"""Events are searched segment by segment, and their hits reported event by event."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.search.found import CHARGE, SEGMENT, SIGMA_CHARGE, Found


def search_order(pulses: Pulses, channels: int) -> Array:
    """The good rows by their two main segments, whose data then stay in cache."""
    order = np.empty(len(pulses.status), np.int64)
    return order[: _sort(pulses, channels, np.zeros(channels * channels + 1, np.int64), order)]


@inline
def _group(pulses: Pulses, channels: int, row: int) -> int:
    first, second = pulses.segments[row, 0], pulses.segments[row, int(pulses.n_segments[row] > 1)]
    return min(first, second) * channels + max(first, second)


@kernel
def _sort(pulses: Pulses, channels: int, places: Array, order: Array) -> int:
    for row, status in enumerate(pulses.status):
        if status == Status.GOOD.value:
            places[_group(pulses, channels, row) + 1] += 1
    for group in range(1, places.size):
        places[group] += places[group - 1]
    for row, status in enumerate(pulses.status):
        if status == Status.GOOD.value:
            order[places[_group(pulses, channels, row)]] = row
            places[_group(pulses, channels, row)] += 1
    return places[-1]


def hits_by_event(pulses: Pulses, found: Found) -> tuple[Array, Array, Array]:
    """Each hit's row and segment, and the other columns of `found.hits` as rows, in counts.

    An event that the search could not solve gets its status, and any failed one loses its results.
    """
    most = len(found.hits)
    event, segment = np.empty(most, np.int64), np.empty(most, np.int16)
    columns = np.empty((SEGMENT, most), np.float32)
    count = _gather(pulses, found, event, segment, columns)
    return event[:count], segment[:count], columns[:, :count]


@kernel
def _gather(pulses: Pulses, found: Found, event: Array, segment: Array, columns: Array) -> int:
    count = 0
    for row in range(pulses.status.size):
        if pulses.status[row] == Status.GOOD.value and not np.isfinite(found.chi2[row]):
            pulses.status[row] = Status.NO_SOLUTION.value
        if pulses.status[row] != Status.GOOD.value:
            found.n_hits[row] = 0
            found.shift[row] = found.shift_sigma[row] = found.chi2[row] = np.nan
            found.lead[row] = np.nan
        for hit in range(found.first_hit[row], found.first_hit[row] + found.n_hits[row]):
            event[count], segment[count] = row, found.hits[hit, SEGMENT]
            for column in range(SEGMENT):
                columns[column, count] = found.hits[hit, column]
            columns[CHARGE, count] *= pulses.energy[row]
            columns[SIGMA_CHARGE, count] *= pulses.energy[row]
            count += 1
    return count
