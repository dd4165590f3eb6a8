"""Raw traces as kernels see them: bytes and a sample type."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import CACHE_LINE, Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.simd import LANES, Vector

FLOAT32, INT16, UINT16 = range(3)
_KINDS = {np.dtype(np.int16): INT16, np.dtype(np.uint16): UINT16}


class Traces(NamedTuple):
    data: Array  # (rows, channels, bytes of a trace)
    kind: int
    samples: int
    lowest: float  # the limits of the digitiser's type
    highest: float


def limits_of(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "f":
        return -np.inf, np.inf
    return float(np.float32(np.iinfo(dtype).min)), float(np.float32(np.iinfo(dtype).max))


def as_float32(waveforms: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows gets a status
        return np.require(waveforms, np.float32, ["C", "W"])


def as_traces(waveforms: Array) -> Traces:
    """Wrap (rows, channels, samples). Only types other than native 16-bit are converted."""
    dtype = waveforms.dtype.newbyteorder("=")
    kind = _KINDS.get(dtype, FLOAT32)
    data = as_float32(waveforms) if kind == FLOAT32 else np.require(waveforms, dtype, ["C", "W"])
    return Traces(data.view(np.uint8), kind, waveforms.shape[2], *limits_of(dtype))


@inline
def read(traces: Traces, row: int, channel: int, start: int) -> Vector:
    """Load LANES samples from `start` on as floats. They must all exist."""
    if traces.kind == INT16:
        return simd.bytes_as_int16(traces.data, (row, channel, 2 * start), LANES)
    if traces.kind == UINT16:
        return simd.bytes_as_uint16(traces.data, (row, channel, 2 * start), LANES)
    return simd.bytes_as_float32(traces.data, (row, channel, 4 * start), LANES)


@inline
def lanes_between(first: int, stop: int) -> Vector:
    """A mask that is 1 in lanes first <= lane < stop, and 0 elsewhere."""
    lane = simd.lane_numbers(LANES)
    return simd.if_less(lane, first, 0.0, simd.if_less(lane, stop, 1.0, 0.0))


@inline
def all_finite(traces: Traces, row: int) -> bool:
    if traces.kind != FLOAT32:
        return True
    nan_probe = simd.fill(0.0, LANES)
    for channel in range(traces.data.shape[1]):
        for t in range(0, traces.samples, LANES):
            nan_probe += read(traces, row, channel, min(t, traces.samples - LANES)) * 0.0
    return simd.total(nan_probe) == 0.0


@inline
def prefetch_read(traces: Traces, row: int, channel: int, start: int) -> None:
    """Prefetch the samples of one call of `read`."""
    width = 4 if traces.kind == FLOAT32 else 2
    simd.prefetch(traces.data, (row, channel, start * width))
    simd.prefetch(traces.data, (row, channel, (start + LANES) * width - 1))


@inline
def prefetch(traces: Traces, row: int, channel: int, start: int, count: int) -> None:
    """Start loading samples that are needed soon. They need not exist."""
    width = 4 if traces.kind == FLOAT32 else 2
    for line in range((count * width + CACHE_LINE - 1) // CACHE_LINE):
        simd.prefetch(traces.data, (row, channel, start * width + line * CACHE_LINE))
    simd.prefetch(traces.data, (row, channel, (start + count) * width - 1))
