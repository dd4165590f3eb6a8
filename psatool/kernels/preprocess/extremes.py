"""The minimum, maximum, largest step and largest spike of every trace, for the fault monitor."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.runtime.simd import LANES


class Extremes(NamedTuple):
    """Arrays (events, channels) in counts; NaN for a trace with a sample that is not finite."""

    low: Array
    high: Array
    step: Array  # the largest difference between adjacent samples
    spike: Array  # the most by which a sample lies above all its neighbours, or below them

    @property
    def height(self) -> Array:
        return self.high - self.low


def extremes_of(traces: Array) -> Extremes:
    events, channels, samples = traces.shape
    rows = np.ascontiguousarray(traces, np.float32).reshape(-1, samples)
    if samples < LANES + 2:
        rows = np.pad(rows, ((0, 0), (0, LANES + 2 - samples)), "reflect")
    out = np.empty((4, len(rows)), np.float32)
    _extremes(rows, out)
    return Extremes(*out.reshape(4, events, channels))


@kernel
def _extremes(rows: Array, out: Array) -> None:
    last = rows.shape[1] - 1
    for i in range(rows.shape[0]):
        low = high = simd.load(rows, i, LANES)
        step = spike = nan_probe = low * 0.0
        for first in range(1, last, LANES):
            t = min(first, last - LANES)
            here, after = simd.load(rows, (i, t), LANES), simd.load(rows, (i, t + 1), LANES)
            rise, fall = here - simd.load(rows, (i, t - 1), LANES), here - after
            above, below = simd.minimum(rise, fall), simd.maximum(rise, fall)
            low, high = (
                simd.minimum(simd.minimum(here, after), low),
                simd.maximum(simd.maximum(here, after), high),
            )
            step = simd.maximum(simd.maximum(below, 0.0 - above), step)
            spike = simd.maximum(simd.maximum(above, 0.0 - below), spike)
            nan_probe += (rise + fall) * 0.0
        ends = max(
            abs(item(rows, (i, 0)) - item(rows, (i, 1))),
            abs(item(rows, (i, last)) - item(rows, (i, last - 1))),
        )
        put(out, (0, i), simd.least(low + simd.total(nan_probe)))
        put(out, (1, i), simd.greatest(high + simd.total(nan_probe)))
        put(out, (2, i), simd.greatest(step + simd.total(nan_probe)))
        put(out, (3, i), simd.greatest(simd.maximum(spike, ends) + simd.total(nan_probe)))
