import numba
import numpy as np

from psatool.kernels import simd


@numba.njit
def arithmetic(a, b, out):
    x, y = simd.load(a, 1, 48), simd.load(b, (1, 2), 48)
    simd.store(out, 0, 2.0 * x + y * x - 1 / y)
    simd.store(out, 1, simd.if_less(x, y, simd.sqrt(y), simd.lane_numbers(x)))
    simd.store(out, 2, simd.minimum(x, 0.5) - simd.maximum(x, y))
    return simd.total(x), simd.least(x), simd.greatest(x)


def test_vectors_agree_with_numpy():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=60).astype("f4"), rng.uniform(0.1, 1, (2, 60)).astype("f4")
    out = np.zeros((3, 48), "f4")
    reductions = arithmetic(a, b, out)
    x, y = a[1:49], b[1, 2:50]
    expected = [
        2 * x + y * x - 1 / y,
        np.where(x < y, np.sqrt(y), np.arange(48)),
        np.minimum(x, 0.5) - np.maximum(x, y),
    ]
    np.testing.assert_allclose(out, expected, atol=1e-5)
    np.testing.assert_allclose(reductions, [x.sum(), x.min(), x.max()], atol=1e-5)
