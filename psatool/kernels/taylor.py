"""The analytic shift, and the residue that is left after it, for LANES references at once.

With s(t) = s0(t + Δ) and the derivatives p, q, r of s0 (docs/method.md):

    R²(Δ) = (s0 - s)² + 2CΔ + BΔ² + (A/3)Δ³ + ...      C = c - p.s, B = b - q.s, A = a - r.s
"""

from psatool.arrays import Array
from psatool.kernels import simd
from psatool.kernels.jit import inline
from psatool.kernels.simd import LANES, Vector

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
def shift_order3(c: Vector, b: Vector, a: Vector, bound: float) -> Vector:
    """Δ = -2C / (B + √(B² - 2AC)), which unlike the textbook root survives A = 0.

    Where the discriminant is negative the cubic has no minimum, and order 2 stands in.
    """
    discriminant = b * b - 2.0 * a * c
    root = simd.if_less(discriminant, 0.0, b, simd.sqrt(simd.maximum(discriminant, 0.0)))
    return _bounded(-2.0 * c / simd.maximum(b + root, _TINY), bound)


@inline
def score_references(
    points: Array, constants: Array, event: Array, order: int, bound: float
) -> tuple[Vector, Vector]:
    """(R² - s.s, Δ) for `points` (components, LANES).

    The rows of `event` are s and its images under the transposed derivatives, so that their
    dot products with a point are s0.s, p.s, q.s and r.s. R² is the full norm of the shifted
    reference less s: the truncated polynomial plunges for distant references.
    """
    s0s = ps = qs = rs = simd.fill(0.0, LANES)
    if order == 0:
        for k in range(points.shape[0]):
            s0s += simd.load(points, k, LANES) * event[0, k]
        return simd.load(constants, SS, LANES) - 2.0 * s0s, ps
    for k in range(points.shape[0]):
        point = simd.load(points, k, LANES)
        s0s += point * event[0, k]
        ps += point * event[1, k]
        qs += point * event[2, k]
    c = simd.load(constants, C, LANES) - ps
    b = simd.load(constants, B, LANES) - qs
    quartic = simd.load(constants, QQ, LANES) * (1 / 4)
    if order == 2:
        delta = shift_order2(c, b, bound)
        higher = simd.load(constants, PQ, LANES) + delta * quartic
    else:
        for k in range(points.shape[0]):
            rs += simd.load(points, k, LANES) * event[3, k]
        a = simd.load(constants, A, LANES) - rs
        delta = shift_order3(c, b, a, bound)
        quartic += simd.load(constants, PR, LANES) * (1 / 3)
        quintic = simd.load(constants, QR, LANES) * (1 / 6)
        sextic = simd.load(constants, RR, LANES) * (1 / 36)
        higher = a * (1 / 3) + delta * (quartic + delta * (quintic + delta * sextic))
    change = delta * (2.0 * c + delta * (b + delta * higher))
    return simd.load(constants, SS, LANES) - 2.0 * s0s + change, delta
