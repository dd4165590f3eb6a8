"""Cut events to a window, and compare them with a few candidate pulses each, bin by bin."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, kernel

_TINY = np.float32(1e-20)  # keeps a flat pulse from dividing by zero


@kernel
def cut_windows(pulses: Array, starts: Array, at_zero: bool, out: Array) -> None:
    """Fill `out` (rows, channels, samples) with each row of `pulses` from its sample `starts` on.

    Beyond its ends a trace stays level. Unless `at_zero`, the first sample is subtracted.
    """
    samples, length = pulses.shape[2], out.shape[2]
    for row in range(out.shape[0]):
        start = starts[row]
        first = min(max(-start, 0), length)
        stop = max(min(samples - start, length), first)
        for channel in range(out.shape[1]):
            trace, window = pulses[row, channel], out[row, channel]
            level = np.float32(0) if at_zero else trace[min(max(start, 0), samples - 1)]
            inside, source = window[first:stop], trace[first + start : stop + start]
            for t in range(first):
                window[t] = trace[0] - level
            for t in range(inside.size):
                inside[t] = source[t] - level
            for t in range(stop, length):
                window[t] = trace[samples - 1] - level


@helper
def _dot(a: Array, b: Array) -> float:
    total = np.float32(0)
    for t in range(a.size):
        total += a[t] * b[t]
    return float(total)


@helper
def _share(vector: Array, direction: Array) -> np.float32:
    """The multiple of `direction` that is nearest to `vector`."""
    return np.float32(_dot(vector, direction) / (_dot(direction, direction) + _TINY))


@helper
def _subtract_along(vector: Array, direction: Array) -> None:
    """Remove from `vector`, in place, its part along `direction`."""
    share = _share(vector, direction)
    for t in range(vector.size):
        vector[t] -= share * direction[t]


@kernel
def sums_of_squares(
    events: Array, terms: Array, deltas: Array, steps: bool, jitter: Array, out: Array
) -> None:
    """Fill `out` (events, candidates) with the squared residuals, the amplitude being fitted.

    `terms` (derivative, events, candidates, samples) holds the candidates and their derivatives in
    time. It is overwritten, and `terms[0]` becomes the residuals. Each candidate is moved by the
    Taylor series in its Δ of `deltas`. With `steps`, a further small shift is fitted too. `jitter`
    is each event's variance of the shift over that of its noise: where it is not 0, steep samples
    count less.
    """
    for event in range(out.shape[0]):
        signal = events[event]
        for candidate in range(out.shape[1]):
            model, factor = terms[0, event, candidate], np.float32(1)
            slope = terms[min(1, len(terms) - 1), event, candidate]
            for power in range(1, len(terms)):
                term = terms[power, event, candidate]
                factor *= deltas[event, candidate] / np.float32(power)
                for t in range(model.size):
                    model[t] += factor * term[t]
            if steps:
                _subtract_along(slope, model)
            left, amplitude = model, _share(signal, model)
            for t in range(left.size):
                left[t] = signal[t] - amplitude * left[t]
            if steps:
                _subtract_along(left, slope)
            for t in range(left.size if jitter[event] else 0):
                left[t] /= np.sqrt(1 + slope[t] ** 2 * jitter[event])
            out[event, candidate] = _dot(left, left)
