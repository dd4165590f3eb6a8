import numba
import numpy as np
import pytest

from psatool.kernels.runtime import pairs, shorts, simd
from psatool.kernels.runtime.picks import mixer, picker
from psatool.kernels.runtime.products import dot_in_eights, dot_products, row_totals
from psatool.kernels.runtime.records import new, record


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


@numba.njit
def rearrange(square, out):
    first = simd.load(square, 0, 16)
    joined = simd.join(first, simd.load(square, 5, 16))
    simd.store(out, 0, joined)
    marked = simd.at_most(first, 0.0)
    return marked, simd.first_lane(marked), simd.width(joined)


def test_rearranging_agrees_with_numpy():
    square, out = np.random.default_rng(0).normal(size=(16, 16)).astype("f4"), np.zeros(32, "f4")
    square[0, :3] = np.nan, 1, 0
    marked = sum(1 << int(lane) for lane in np.flatnonzero(square[0] <= 0))
    assert rearrange(square, out) == (marked, 2, 32)
    np.testing.assert_array_equal(out, square[[0, 5]].ravel())


rotated = picker(lambda n: [(n + k) % 4 for k in range(4)])
mixed = mixer([7, 16, 0, 19])


@numba.njit
def narrow(values, out):
    low, high = simd.halves(simd.load(values, 0, 8))
    simd.store(out, 0, simd.floor(low) + simd.four(1, 2.5, 3, 4))
    simd.store(out, 1, rotated(high, 1))
    simd.store(out, 2, mixed(simd.load(values, 0, 8), high))
    return simd.lane(high, 2), simd.total(low)


def test_short_vectors_agree_with_numpy():
    values, out = np.random.default_rng(0).normal(0, 3, 8).astype("f4"), np.zeros((3, 4), "f4")
    assert narrow(values, out) == pytest.approx((values[6], values[:4].sum()))
    np.testing.assert_array_equal(out[0], np.floor(values[:4]) + np.array([1, 2.5, 3, 4]))
    np.testing.assert_array_equal(out[1], np.roll(values[4:], -1))
    np.testing.assert_array_equal(out[2], values[[7, 4, 0, 7]])


@numba.njit
def eight_dots(a, b, terms, out):
    for k in range(8):
        simd.store(terms, k, dot_in_eights(simd.load(a, k, 48), simd.load(b, 0, 48)))
    simd.store(out, 0, row_totals(terms, 0))


def test_dot_products_may_be_finished_later():
    a, out = np.random.default_rng(0).normal(size=(9, 48)).astype("f4"), np.zeros(8, "f4")
    eight_dots(a, a[8], np.zeros((8, 8), "f4"), out)
    np.testing.assert_allclose(out, a[:8] @ a[8], atol=1e-5)


@pytest.mark.parametrize(("down", "across"), [(1, 4), (2, 2), (2, 4), (8, 1), (4, 4), (16, 1)])
def test_dot_products_agree_with_numpy(down, across):
    dots, out = dot_products(down, across, 48), np.zeros(down * across, "f4")
    a, b = np.random.default_rng(0).normal(size=(2, 20, 48)).astype("f4")
    numba.njit(lambda a, b, out: simd.store(out, 0, dots(a, 1, b, 3)))(a, b, out)
    np.testing.assert_allclose(out, (a[1:][:down] @ b[3:][:across].T).ravel(), atol=1e-5)


@numba.njit
def whole_products(nodes, values, memory, out):
    vectors = memory[0].vectors
    for k in range(4):
        pairs.store_whole(vectors, k, simd.load(values, k, 48))
    for n, three in enumerate(pairs.three_dots(nodes, (1, 0), vectors, 1)):
        for k, dots in enumerate(three):
            simd.store(out, 4 * n + k, dots)
    simd.store(out, 3, pairs.pair_squares(nodes, (1, 5)))


def test_products_of_pairs_are_exact_up_to_full_scale():
    points = np.random.default_rng(0).normal(size=(2, 16, 48))
    points = np.rint(points / np.linalg.norm(points, axis=2, keepdims=True) * pairs.FULL_SCALE)
    values = np.float32([points[0, 0], points[1, 3], -points[1, 4], points[0, 1]])
    nodes = np.ascontiguousarray(points.reshape(2, 16, 24, 2).swapaxes(1, 2), np.int16)
    out = np.zeros((7, 16), "f4")
    whole_products(nodes, values, new(record(vectors=(np.int16, (4, 48)))), out)
    np.testing.assert_array_equal(out[:3], np.float32(values[1:] @ points[1].T))
    np.testing.assert_array_equal(out[4:], np.float32(values[1:] @ points[0].T))
    np.testing.assert_array_equal(out[3], np.float32((points[1, :, 10:12] ** 2).sum(axis=1)))


@numba.njit
def in_16_bits(values, factors, out):
    a, b = shorts.load(values, 0), shorts.load(values, (1, 2))
    factor = shorts.spread(simd.load(factors, 0, 4), 2)
    simd.store(out, 0, shorts.floats(a + b, 0))
    simd.store(out, 1, shorts.floats(a - b, 3))
    simd.store(out, 2, shorts.floats(a * factor, 0))


@pytest.mark.parametrize("factor", [-32767.9, 12345.6, 32767.9])
def test_shorts_wrap_round_and_keep_the_upper_half_of_a_product(factor):
    values = np.random.default_rng(0).integers(-(2**15), 2**15, (2, 18), "i2")
    a, b, out = values[0, :16], values[1, 2:], np.zeros((3, 16), "f4")
    in_16_bits(values, np.array([1, 2, factor, 4], "f4"), out)
    np.testing.assert_array_equal(out, [a + b, a - b + 3, a.astype(int) * int(factor) // 2**16])
