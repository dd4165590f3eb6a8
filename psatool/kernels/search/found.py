"""What the locating kernels write."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array

# The columns of `Found.hits`.
X, Y, Z, CHARGE, SIGMA_X, SIGMA_Y, SIGMA_Z, SIGMA_CHARGE, XY, XZ, YZ, SEGMENT = range(12)


class Found(NamedTuple):
    """One row per event."""

    shift: Array  # in samples, from the trace's first sample to the window's
    shift_sigma: Array
    chi2: Array
    lead: Array  # of its solution over the next, in -2 log likelihood
    n_hits: Array
    first_hit: Array  # its first row in `hits`
    hits: Array  # (hits, 12), filled in the order of processing


def nothing_found(rows: int, most_hits: int) -> Found:
    def missing(*shape: int) -> Array:
        return np.full(shape, np.nan, np.float32)

    counts = np.zeros(rows, np.int32)
    return Found._make([*missing(4, rows), counts, counts.copy(), missing(most_hits, SEGMENT + 1)])
