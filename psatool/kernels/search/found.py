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
    """The rows of `hits` are left as they are until a kernel writes them."""
    hits = np.empty((most_hits, SEGMENT + 1), np.float32)
    missing, counts = np.full((4, rows), np.nan, np.float32), np.zeros((2, rows), np.int32)
    return Found._make([*missing, *counts, hits])
