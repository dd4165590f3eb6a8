"""Solve Poisson's equation for LANES right-hand sides at once, by successive over-relaxation."""

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.runtime.simd import LANES


@kernel
def relax(neighbours: Array, diagonal: Array, sources: Array, omega: float, values: Array) -> float:
    """Relax diagonal[i] v[i] - Σ v[neighbours[i]] = sources[i] once. Returns the largest change.

    `values` (nodes + 1, LANES) ends in a row of zeros, at which missing neighbours point.
    """
    largest = simd.fill(0.0, LANES)
    for i in range(diagonal.size):
        summed = simd.load(sources, i, LANES)
        for k in range(6):
            summed += simd.load(values, neighbours[i, k], LANES)
        old = simd.load(values, i, LANES)
        change = (summed * (1 / diagonal[i]) - old) * omega
        simd.store(values, i, old + change)
        largest = simd.maximum(simd.maximum(change, 0.0 - change), largest)
    return simd.greatest(largest)
