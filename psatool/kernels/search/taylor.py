"""The analytic shift, and the residue that is left after it, for many references at once.

With s(t) = s0(t + Δ) and the derivatives p, q, r of s0 (docs/method.md):

    R²(Δ) = (s0 - s)² + 2CΔ + BΔ² + (A/3)Δ³ + ...      C = c - p.s, B = b - q.s, A = a - r.s
"""

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.simd import LANES, Vector

# The rows of a reference's constants: s0.s0, the paper's c, b, a, and the other dot products.
SS, C, B, A, PP, PQ, QQ, PR, QR, RR = range(10)
N_CONSTANTS = 10
_TINY = 1e-20


@inline
def _bounded(delta: Vector, bound: float) -> Vector:
    return simd.minimum(simd.maximum(delta, -bound), bound)


@inline
def shift_order2(c: Vector, b: Vector, bound: float) -> Vector:
    """Δ = -C / B. Where B <= 0 there is no minimum, and Δ runs downhill to the bound."""
    return _bounded((0.0 - c) / simd.maximum(b, _TINY), bound)


@inline
def change_order2(
    c: Vector, b: Vector, pq: Vector, qq: Vector, bound: float
) -> tuple[Vector, Vector]:
    """(R²(Δ) - R²(0), Δ)"""
    delta = shift_order2(c, b, bound)
    return delta * (2.0 * c + delta * (b + delta * (pq + delta * qq * (1 / 4)))), delta


@inline
def shift_order3(c: Vector, b: Vector, a: Vector, bound: float) -> Vector:
    """Δ = -2C / (B + √(B² - 2AC)), which unlike the textbook root survives A = 0.

    Where the discriminant is negative the cubic has no minimum, and order 2 stands in.
    """
    discriminant = b * b - 2.0 * a * c
    root = simd.if_less(discriminant, 0.0, b, simd.sqrt(simd.maximum(discriminant, 0.0)))
    return _bounded(-2.0 * c / simd.maximum(b + root, _TINY), bound)


@inline
def _of_both(array: Array, nodes: tuple[int, int], row: int) -> Vector:
    return simd.join(
        simd.load(array, (nodes[0], row), LANES), simd.load(array, (nodes[1], row), LANES)
    )


@inline
def _of_first(array: Array, nodes: tuple[int, int], row: int) -> Vector:
    return simd.load(array, (nodes[0], row), LANES)


NODES_AT_ONCE, _rows = (2, _of_both) if simd.MANY_REGISTERS else (1, _of_first)


@inline
def _three_dots(
    points: Array, nodes: tuple[int, int], vectors: Array
) -> tuple[Vector, Vector, Vector]:
    """Dot products of the points of NODES_AT_ONCE nodes with the first three `vectors`. Even and
    odd components are summed apart, so that no product waits for the one before."""
    a = b = c = odd_a = odd_b = odd_c = simd.fill(0.0, _rows(points, nodes, 0))
    for k in range(0, points.shape[1], 2):
        point = _rows(points, nodes, k)
        a += point * simd.item(vectors, (0, k))
        b += point * simd.item(vectors, (1, k))
        c += point * simd.item(vectors, (2, k))
        point = _rows(points, nodes, k + 1)
        odd_a += point * simd.item(vectors, (0, k + 1))
        odd_b += point * simd.item(vectors, (1, k + 1))
        odd_c += point * simd.item(vectors, (2, k + 1))
    return a + odd_a, b + odd_b, c + odd_c


@inline
def score_references(
    points: Array, constants: Array, nodes: tuple[int, int], event: Array, order: int, bound: float
) -> tuple[Vector, Vector]:
    """(R² - s.s, Δ) for the references of NODES_AT_ONCE nodes.

    The rows of `event` are s and its images under the transposed derivatives, so that their
    dot products with a point are s0.s, p.s, q.s and r.s. R² is the full norm of the shifted
    reference less s: the truncated polynomial plunges for distant references.
    """
    ss = _rows(constants, nodes, SS)
    s0s = ps = rs = simd.fill(0.0, ss)
    if order == 0:
        for k in range(points.shape[1]):
            s0s += _rows(points, nodes, k) * event[0, k]
        return ss - 2.0 * s0s, ps
    s0s, ps, qs = _three_dots(points, nodes, event)
    c = _rows(constants, nodes, C) - ps
    b = _rows(constants, nodes, B) - qs
    qq = _rows(constants, nodes, QQ)
    if order == 2:
        change, delta = change_order2(c, b, _rows(constants, nodes, PQ), qq, bound)
    else:
        for k in range(points.shape[1]):
            rs += _rows(points, nodes, k) * event[3, k]
        a = _rows(constants, nodes, A) - rs
        delta = shift_order3(c, b, a, bound)
        quartic = qq * (1 / 4) + _rows(constants, nodes, PR) * (1 / 3)
        quintic = _rows(constants, nodes, QR) * (1 / 6)
        sextic = _rows(constants, nodes, RR) * (1 / 36)
        higher = a * (1 / 3) + delta * (quartic + delta * (quintic + delta * sextic))
        change = delta * (2.0 * c + delta * (b + delta * higher))
    return ss - 2.0 * s0s + change, delta
