"""Compare events with a few candidate pulses each, sample by sample."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, kernel

_TINY = np.float32(1e-20)  # keeps a flat pulse from dividing by zero


@helper
def _dot(a: Array, b: Array) -> float:
    total = np.float32(0)
    for t in range(a.size):
        total += a[t] * b[t]
    return float(total)


@helper
def _subtract_along(vector: Array, direction: Array) -> None:
    """Remove from `vector`, in place, its part along `direction`."""
    share = np.float32(_dot(vector, direction) / (_dot(direction, direction) + _TINY))
    for t in range(vector.size):
        vector[t] -= share * direction[t]


@kernel
def sums_of_squares(
    events: Array,
    terms: Array,
    deltas: Array,
    steps: bool,
    jitter: Array,
    left: Array,
    out: Array,
) -> None:
    """Fill `out` (events, candidates) with the squared residuals, the amplitude being fitted.

    `terms` (derivative, events, candidates, samples) holds the candidates and their derivatives in
    time, and is overwritten. Each candidate is moved by the Taylor series in its Δ of `deltas`.
    With `steps`, a further small shift is fitted too. `jitter` is each event's variance of the
    shift over that of its noise: where it is not 0, steep samples count less. `left` is scratch.
    """
    for event in range(out.shape[0]):
        for candidate in range(out.shape[1]):
            model, factor = terms[0, event, candidate], np.float32(1)
            slope = terms[min(1, len(terms) - 1), event, candidate]
            for power in range(1, len(terms)):
                term = terms[power, event, candidate]
                factor *= deltas[event, candidate] / np.float32(power)
                for t in range(model.size):
                    model[t] += factor * term[t]
            for t in range(left.size):
                left[t] = events[event, t]
            _subtract_along(left, model)
            if steps:
                _subtract_along(slope, model)
                _subtract_along(left, slope)
            for t in range(left.size if jitter[event] else 0):
                left[t] /= np.sqrt(1 + slope[t] ** 2 * jitter[event])
            out[event, candidate] = _dot(left, left)
