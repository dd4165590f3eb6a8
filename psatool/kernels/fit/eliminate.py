"""Small symmetric positive definite systems, by Gauss-Jordan elimination on whole rows."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.simd import LANES, item

_LEAST_PIVOT = np.float32(1e-6)  # of the diagonal element; float32 cannot tell less from nothing


@inline
def eliminate(matrix: Array, n: int, width: int) -> None:
    """Replace columns `n` to `width` by the solutions for those right-hand sides.

    The system is in the first `n` rows and columns. Row `n` is scratch.
    """
    for k in range(n):
        matrix[n, k] = max(_LEAST_PIVOT * item(matrix, (k, k)), np.float32(1e-30))
    for k in range(n):
        inverse = np.float32(1) / max(item(matrix, (k, k)), item(matrix, (n, k)))
        lane = (width - 1) // LANES * LANES
        while lane + LANES > k:  # column k holds the multipliers, so it goes last
            pivot_row = simd.load(matrix, (k, lane), LANES) * inverse
            for i in range(n):
                values = simd.load(matrix, (i, lane), LANES)
                simd.store(matrix, (i, lane), values - pivot_row * item(matrix, (i, k)))
            simd.store(matrix, (k, lane), pivot_row)
            lane -= LANES
