"""Move traces by a fraction of a sample, with the kernel of `filters.interpolation`."""

import numpy as np

from psatool.core.arrays import Array, aligned
from psatool.core.filters import LOBES, interpolation_taps
from psatool.kernels.preprocess.traces import as_float32
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.runtime.simd import LANES, Vector

TAPS = 2 * LOBES
_POWERS = 10  # they give the weights to the precision of float32
MARGIN = 2 * LANES  # samples that `move` needs on each side of a trace


def _polynomials() -> Array:
    """Fit each tap's weight by a polynomial in (fraction - 1/2). Returns (powers, taps)."""
    fractions = (1 - np.cos(np.linspace(0, np.pi, _POWERS))) / 2 * (1 - 1e-12)
    weights = interpolation_taps(fractions)[1]
    return np.linalg.solve(np.vander(fractions - 0.5, increasing=True), weights)


_BY_POWER = aligned(_polynomials())


@inline
def weights_for(delta: float) -> tuple[Vector, int]:
    """Return `weights` and `first`, such that x(t + delta) = Σ weights[k] x(t + first + k)."""
    whole = np.floor(delta)
    x = np.float32(delta - whole - 0.5)
    even = odd = simd.fill(0.0, TAPS)
    for power in range(_POWERS - 2, -1, -2):
        even = even * (x * x) + simd.load(_BY_POWER, power, TAPS)
        odd = odd * (x * x) + simd.load(_BY_POWER, power + 1, TAPS)
    return even + odd * x, int(whole) + 1 - LOBES


@inline
def interpolated(traces: Array, channel: int, start: int, weights: Vector) -> Vector:
    """Apply `weights_for`'s weights to the samples from `start` on, for LANES values."""
    values = simd.load(traces, (channel, start), LANES) * simd.lane(weights, 0)
    for k in range(1, TAPS):
        values += simd.load(traces, (channel, start + k), LANES) * simd.lane(weights, k)
    return values


@inline
def move(
    padded: Array,
    channel: int,
    begin: int,
    weights: Vector,
    first: int,
    origin: float,
    out: Array,
    row: int,
) -> None:
    """Write `origin` plus a moved trace to out[row, channel], which has LANES samples or more.

    The trace starts at padded[channel, begin]. Beyond its ends it stays level, for which MARGIN
    samples on each side are overwritten.
    """
    samples = out.shape[2]
    before = simd.fill(simd.item(padded, (channel, begin)), MARGIN)
    after = simd.fill(simd.item(padded, (channel, begin + samples - 1)), MARGIN)
    simd.store(padded, (channel, begin - MARGIN), before)
    simd.store(padded, (channel, begin + samples), after)
    for t in range(0, samples, LANES):
        at = min(t, samples - LANES)
        start = begin + min(max(at + first, -MARGIN), samples)
        simd.store(out, (row, channel, at), interpolated(padded, channel, start, weights) + origin)


def at_least_a_vector(waveforms: Array) -> Array:
    """Continue traces (rows, channels, samples) level to LANES samples, if they are shorter."""
    lacking = LANES - waveforms.shape[2]
    return np.pad(waveforms, ((0, 0), (0, 0), (0, lacking)), "edge") if lacking > 0 else waveforms


def move_back(waveforms: Array, shifts: Array) -> Array:
    """Move traces (rows, channels, samples) earlier by `shifts` samples. A NaN shift gives NaN."""
    traces = as_float32(at_least_a_vector(waveforms))
    moved = np.empty_like(traces)
    padded = np.zeros((traces.shape[1], traces.shape[2] + 2 * MARGIN), np.float32)
    known = np.isfinite(shifts)
    _move_back(traces, np.where(known, shifts, 0).astype(np.float64), padded, moved)
    moved[~known] = np.nan
    return np.ascontiguousarray(moved[:, :, : waveforms.shape[2]])


@kernel
def _move_back(traces: Array, shifts: Array, padded: Array, out: Array) -> None:
    samples = traces.shape[2]
    for row in range(shifts.size):
        weights, first = weights_for(shifts[row])
        for channel in range(traces.shape[1]):
            for t in range(0, samples, LANES):
                at = min(t, samples - LANES)
                values = simd.load(traces, (row, channel, at), LANES)
                simd.store(padded, (channel, MARGIN + at), values)
        for channel in range(traces.shape[1]):
            move(padded, channel, MARGIN, weights, first, 0.0, out, row)
