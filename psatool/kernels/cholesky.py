"""Small symmetric positive definite systems, as L D Lᵀ. Only lower triangles are read."""

from psatool.arrays import Array
from psatool.kernels.jit import inline
from psatool.kernels.simd import item


@inline
def factorise(matrix: Array, n: int) -> None:
    """In place: L below the diagonal, 1 / D on it, and L D above."""
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= item(matrix, (k, i)) * item(matrix, (j, k))
            if j < i:
                matrix[j, i], matrix[i, j] = rest, rest * matrix[j, j]
            else:
                matrix[i, i] = 1 / max(rest, 1e-7 * matrix[i, i], 1e-30)


@inline
def solve(factor: Array, n: int, vector: Array) -> None:
    """In place."""
    for i in range(n):
        rest = vector[i]
        for k in range(i):
            rest -= item(factor, (i, k)) * item(vector, k)
        vector[i] = rest
    for back in range(n):
        i = n - 1 - back
        rest = vector[i] * factor[i, i]
        for k in range(i + 1, n):
            rest -= item(factor, (k, i)) * item(vector, k)
        vector[i] = rest
