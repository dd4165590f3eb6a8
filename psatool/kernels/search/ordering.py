"""Sort events by segment for the search, and their hits back by event afterwards."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.search.found import CHARGE, SEGMENT, SIGMA_CHARGE, Found

_SEGMENT_BITS, _ROW_BITS, _SORTED_BY = 9, 27, 3


def search_order(pulses: Pulses) -> Array:
    """Return the good rows, sorted by hit segments so that each segment's basis stays in cache."""
    keys = np.empty(len(pulses.status), np.int64)
    return np.sort(keys[: _fill_keys(pulses, keys)]) & (1 << _ROW_BITS) - 1


@kernel
def _fill_keys(pulses: Pulses, keys: Array) -> int:
    """Pack each good event's three highest hit segments, its main segment and its row into a sort
    key. Returns the number of keys."""
    count = 0
    for row, status in enumerate(pulses.status):
        if status == Status.GOOD.value:
            key, last = 0, 1 << _SEGMENT_BITS
            for _ in range(_SORTED_BY):
                highest = 0
                for k in range(pulses.n_segments[row]):
                    number = pulses.segments[row, k] + 1
                    highest = number if highest < number < last else highest
                key, last = key << _SEGMENT_BITS | highest, highest
            keys[count] = (key << _SEGMENT_BITS | pulses.segments[row, 0]) << _ROW_BITS | row
            count += 1
    return count


def hits_by_event(pulses: Pulses, found: Found) -> tuple[Array, Array, Array]:
    """Return each hit's row, its segment, and the other columns of `found.hits` as an array
    (columns, hits), with charges in counts.

    Events without a finite χ² get the status NO_SOLUTION, and all failed events lose their results.
    """
    most = int(found.n_hits.sum())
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
