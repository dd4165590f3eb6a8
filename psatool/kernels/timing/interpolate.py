"""Move traces by a fraction of a sample, with the kernel of `filters.interpolation`."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.filters import LOBES
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, kernel
from psatool.kernels.runtime.simd import LANES

TAPS = 2 * LOBES


def new_weights() -> Array:
    """Allocate the array that `set_weights` fills: a row of weights and a row of scratch."""
    return np.zeros((2, TAPS))


@helper
def _sinc(x: float) -> float:
    return 1.0 if abs(x) < 1e-9 else np.sin(np.pi * x) / (np.pi * x)


@helper
def set_weights(delta: float, weights: Array) -> int:
    """Weights such that x(t + delta) = Σ weights[0, k] x(t + first + k). Returns `first`."""
    first = int(np.floor(delta)) + 1 - LOBES
    total = moment = bumps = centre = spread = 0.0
    for k in range(TAPS):
        lag = first + k - delta
        window = _sinc(lag / LOBES)
        weights[0, k], weights[1, k] = _sinc(lag) * window, window**2
        total += weights[0, k]
        moment += weights[0, k] * lag
        bumps += window**2
        centre += window**2 * lag
        spread += window**2 * lag**2
    centre /= bumps
    spread -= bumps * centre**2
    for k in range(TAPS):
        tilt = weights[1, k] * (first + k - delta - centre) / spread
        weights[0, k] = (weights[0, k] - tilt * moment) / total
    return first


@helper
def apply_weights(
    trace: Array, weights: Array, first: int, start: int, stop: int, out: Array
) -> None:
    """Interpolate `trace` into out[start:stop], repeating its end samples where it runs out."""
    last = trace.size - 1
    inner_start, inner_stop = max(start, -first), min(stop, trace.size - first - TAPS + 1)
    if inner_stop - inner_start < LANES:
        inner_start = inner_stop = stop
    for t in range(inner_start, inner_stop, LANES):
        at = min(t, inner_stop - LANES)
        values = simd.fill(0.0, LANES)
        for k in range(TAPS):
            values += simd.load(trace, at + first + k, LANES) * weights[0, k]
        simd.store(out, at, values)
    for begin, end in ((start, inner_start), (inner_stop, stop)):
        for t in range(begin, end):
            value = 0.0
            for k in range(TAPS):
                value += weights[0, k] * trace[min(max(t + first + k, 0), last)]
            out[t] = value


def move_back(waveforms: Array, shifts: Array) -> Array:
    """Move traces (rows, channels, samples) earlier by `shifts` samples. A NaN shift gives NaN."""
    with np.errstate(over="ignore"):
        moved = np.array(waveforms, np.float32, order="C")
    known = np.isfinite(shifts)
    padded = np.zeros(moved.shape[2] + TAPS + LANES, np.float32)
    _move_back(moved, np.where(known, shifts, 0).astype(np.float64), new_weights(), padded)
    moved[~known] = np.nan
    return moved


@kernel
def _move_back(waveforms: Array, shifts: Array, weights: Array, padded: Array) -> None:
    samples = waveforms.shape[2]
    for row in range(shifts.size):
        first = set_weights(shifts[row], weights)
        for channel in range(waveforms.shape[1]):
            trace = waveforms[row, channel]
            for t in range(samples + TAPS):
                padded[t] = simd.item(trace, min(max(t + first, 0), samples - 1))
            apply_weights(padded, weights, 0, 0, samples, trace)
