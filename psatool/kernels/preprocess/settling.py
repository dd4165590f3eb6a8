"""Measure how each pulse ends, which the fit's residual shows poorly.

The fit takes a pulse for finished at the end of its window. Charge that is still being collected,
or a preamplifier that has reached its limit, makes its energy wrong but hardly raises its χ².
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.pulses import Detector, Pulses, floats
from psatool.kernels.preprocess.traces import Traces, prefetch, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES

_AHEAD = 8  # events, whose samples are fetched beforehand
_SPAN = 4  # samples in each of the two means at the end of a pulse
_FLAT_SIGMAS = 4.5  # of a sample's noise: within so much of the final level, a pulse is flat


class Settling(NamedTuple):
    """One row for each event, in units of its net charge; NaN unless its status is good.

    The pulse is the core's. Without a core, it is that of the segment with the most charge.
    """

    final_level: Array  # half a window after the fit's window, or at the trace's end; no decay
    final_rise: Array  # over the trace's last samples, if they lie well within the fit's window
    last_step: Array  # over the two samples before the pulse turns flat; 0 if it overshoots


def settling_of(traces: Traces, detector: Detector, pulses: Pulses) -> Settling:
    """Measure the ends of preprocessed events."""
    out = Settling._make(np.full((3, len(pulses.status)), np.nan, np.float32))
    _settling(traces, detector, pulses, floats(traces.samples), out)
    return out


@inline
def _last_step(pulse: Array, first: int, stop: int, level: float, tolerance: float) -> float:
    """Walk back from `stop` to where the pulse reached its `level`, and return its rise there."""
    t = stop - 1
    while t > first + 1 and abs(pulse[t] - level) < tolerance:
        t -= 1
    return max(level - pulse[t - 1], 0.0) if pulse[t] < level else 0.0


@kernel
def _settling(
    traces: Traces, detector: Detector, pulses: Pulses, pulse: Array, out: Settling
) -> None:
    traces, n, window = by_pointer(traces), traces.samples, detector.window
    for row in range(pulses.status.size):
        if pulses.status[row] != Status.GOOD.value:
            continue
        has_core, line = detector.core >= 0, 0 if detector.zero_baseline else row
        channel = detector.core if has_core else pulses.segments[row, 0]
        scale = detector.gain[channel] * pulses.scale[row, int(has_core)]
        scale /= 1.0 if has_core else pulses.charges[row, 0]
        end = int(pulses.t0[row]) + window
        prefetch(traces, row + _AHEAD, channel, max(end - window, 0), window + window // 2)
        first, stop = max(end - window, 0), max(min(end + window // 2, n), LANES)
        for t in range(first, stop, LANES):
            at = min(t, n - LANES)
            times = simd.lane_numbers(LANES) + at
            baseline = times * pulses.slope[line, channel] + pulses.baseline[line, channel]
            simd.store(pulse, at, (read(traces, row, channel, at) - baseline) * scale)
        late = simd.total(simd.load(pulse, stop - _SPAN, _SPAN)) / _SPAN
        early = simd.total(simd.load(pulse, stop - 2 * _SPAN, _SPAN)) / _SPAN
        level = (early + late) / 2
        out.final_level[row] = level * (1 + detector.decay[channel] * (stop - end))
        out.final_rise[row] = late - early if n < end - 2 * _SPAN else 0.0
        tolerance = _FLAT_SIGMAS * pulses.noise[row]
        out.last_step[row] = _last_step(pulse, first, stop, level, tolerance)
