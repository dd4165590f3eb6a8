"""The output arrays of the grid search and of the fit."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS

# The columns of `Found.hits`.
X, Y, Z, CHARGE, SIGMA_X, SIGMA_Y, SIGMA_Z, SIGMA_CHARGE, XY, XZ, YZ, SEGMENT = range(12)
# The columns of `Found.tests`: the χ² that a segment would gain by a shift of its own, and that
# shift; and the same for a delayed pulse. Both are in samples, and positive if late.
SHIFT_CHI2, SHIFT, DELAY_CHI2, DELAY = range(4)


class Found(NamedTuple):
    """The results for a block: one row per event, except in `hits`."""

    shift: Array  # in samples, from the trace's first sample to the window's
    shift_sigma: Array
    chi2: Array  # per degree of freedom
    freedom: Array  # the degrees of freedom of the fit's χ²; NaN for the grid methods
    spline_chi2: Array  # the part of `chi2` that the fit's interpolation is expected to leave
    axes_chi2: Array  # the fit's χ² for each principal axis, where correlated noise gathers
    lead: Array  # margin of the best solution over the runner-up, in -2 ln p
    n_hits: Array
    first_hit: Array  # its first row in `hits`
    hits: Array  # (hits, 12), in search order; mm, and shares of the event's charge
    tests: Array  # (rows, MAX_SEGMENTS, 4) of the fit's residual in each hit segment, by rank


def nothing_found(rows: int, most_hits: int) -> Found:
    """Allocate results of NaN and no hits. `hits` and `tests` are uninitialised."""
    hits = np.empty((most_hits, SEGMENT + 1), np.float32)
    tests = np.empty((rows, MAX_SEGMENTS, DELAY + 1), np.float32)
    missing, counts = np.full((7, rows), np.nan, np.float32), np.zeros((2, rows), np.int32)
    return Found._make([*missing, *counts, hits, tests])
