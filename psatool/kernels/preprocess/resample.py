"""Resample traces to another sample period."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.filters import interpolation_taps
from psatool.kernels.preprocess.traces import as_float32
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import kernel


class Resampler:
    """Resamples traces of `samples` from `period_ns` to `target_ns`, keeping the first's time."""

    def __init__(self, samples: int, period_ns: float, target_ns: float) -> None:
        ratio = target_ns / period_ns
        self.needed = not np.isclose(ratio, 1, rtol=1e-5)
        self.samples = int((samples - 1) / ratio + 1e-6) + 1 if self.needed else samples
        times = np.arange(self.samples if self.needed else 0) * ratio
        columns, weights = interpolation_taps(times, max(ratio, 1.0))
        self._columns, self._weights = columns.clip(0, samples - 1), weights.astype(np.float32)

    def __call__(self, waveforms: Array) -> Array:
        if not self.needed:
            return waveforms
        out = np.empty((*waveforms.shape[:2], self.samples), np.float32)
        flat = as_float32(waveforms).reshape(-1, waveforms.shape[2])
        _resample(flat, self._columns, self._weights, out.reshape(-1, self.samples))
        return out


@kernel
def _resample(traces: Array, columns: Array, weights: Array, out: Array) -> None:
    for row in range(traces.shape[0]):
        for t in range(columns.shape[0]):
            # Interpolating differences from the middle tap keeps a clipped top exactly flat.
            middle = simd.item(traces, (row, columns[t, columns.shape[1] // 2]))
            change = np.float32(0.0)
            for k in range(columns.shape[1]):
                change += weights[t, k] * (simd.item(traces, (row, columns[t, k])) - middle)
            out[row, t] = middle + change
