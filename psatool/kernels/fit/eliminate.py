"""Gaussian elimination on the normal equations, from the last row upwards, four rows at a time.

`work.factor` holds the lower triangle of a symmetric matrix, and `work.pivots` what is to be added
to its diagonal. Eliminated rows keep their multipliers, and their pivots' inverses are left in
`work.pivots`. The rows above become the Schur complement.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.state import FIRST_HIT, RESIDUAL, SHIFT, Work
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import add, item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES

Single = np.float32
_ROUNDING = np.float32(1e-6)  # of float32 sums


@helper
def copy_triangle(source: Array, target: Array, rows: int) -> None:
    for lane in range(0, rows, LANES):
        for a in range(lane, rows):
            simd.store(target, (a, lane), simd.load(source, (a, lane), LANES))


@inline
def _inverses(
    p: Single, pq: Single, q: Single, least_p: Single, least_q: Single
) -> tuple[Single, Single]:
    """Of the pivots of a 2 x 2 block, from q up; neither division waits for the other. A parameter
    whose pivot is lost in rounding is held."""
    q = q if q > least_q else least_q / _ROUNDING
    determinant = p * q - pq * pq
    sound = determinant > least_p * q
    return q / determinant if sound else _ROUNDING / least_p, np.float32(1) / q


@helper
def eliminate(first: int, stop: int, work: Work) -> None:
    """Rows `first` to `stop`, which are whole groups."""
    m, pivots, least = work.factor, work.pivots, work.move
    for k in range(first, stop):
        put(least, k, item(m, (k, k)) * _ROUNDING + _ROUNDING)
        put(pivots, k, item(pivots, k) + item(least, k) + item(least, k))
    for a in range(stop - 4, first - 1, -4):
        b, c, d = a + 1, a + 2, a + 3
        da, db, dc = item(m, (d, a)), item(m, (d, b)), item(m, (d, c))
        cc, dd = item(m, (c, c)) + item(pivots, c), item(m, (d, d)) + item(pivots, d)
        per_c, per_d = _inverses(cc, dc, dd, item(least, c), item(least, d))
        ca, cb = item(m, (c, a)) - dc * da * per_d, item(m, (c, b)) - dc * db * per_d
        ba = item(m, (b, a)) - db * da * per_d - cb * ca * per_c
        bb = item(m, (b, b)) + item(pivots, b) - db * db * per_d - cb * cb * per_c
        aa = item(m, (a, a)) + item(pivots, a) - da * da * per_d - ca * ca * per_c
        per_a, per_b = _inverses(aa, ba, bb, item(least, a), item(least, b))
        for k, value in enumerate((per_a, per_b, per_c, per_d)):
            put(pivots, a + k, value)
        if a == FIRST_HIT:  # two columns are left, which vectors would take longer to reach
            for i in (RESIDUAL, SHIFT):
                in_d = item(m, (d, i))
                in_c = item(m, (c, i)) - in_d * (dc * per_d)
                in_b = item(m, (b, i)) - in_d * (db * per_d) - in_c * (cb * per_c)
                in_a = (
                    item(m, (a, i))
                    - in_d * (da * per_d)
                    - in_c * (ca * per_c)
                    - in_b * (ba * per_b)
                )
                for k, value in enumerate((in_a, in_b, in_c)):
                    put(m, (a + k, i), value)
                for j in range(i + 1):
                    fall = in_d * item(m, (d, j)) * per_d + in_c * item(m, (c, j)) * per_c
                    fall += in_b * item(m, (b, j)) * per_b + in_a * item(m, (a, j)) * per_a
                    add(m, (i, j), -fall)
            for place, value in (((c, a), ca), ((c, b), cb), ((b, a), ba)):
                put(m, place, value)
            return
        for lane in range((d - 1) // LANES * LANES, -1, -LANES):
            of_d = simd.load(m, (d, lane), LANES)
            of_c = simd.load(m, (c, lane), LANES) - of_d * (dc * per_d)
            of_b = simd.load(m, (b, lane), LANES) - of_d * (db * per_d) - of_c * (cb * per_c)
            of_a = simd.load(m, (a, lane), LANES) - of_d * (da * per_d) - of_c * (ca * per_c)
            of_a -= of_b * (ba * per_b)
            simd.store(m, (c, lane), of_c)
            simd.store(m, (b, lane), of_b)
            simd.store(m, (a, lane), of_a)
            of_a, of_b, of_c, of_d = of_a * per_a, of_b * per_b, of_c * per_c, of_d * per_d
            for i in range(lane, a):
                values = simd.load(m, (i, lane), LANES) - of_a * item(m, (a, i))
                values -= of_b * item(m, (b, i)) + of_c * item(m, (c, i)) + of_d * item(m, (d, i))
                simd.store(m, (i, lane), values)


@helper
def substitute(stop: int, work: Work) -> None:
    """Complete `work.move`, given its shift, after the hits' rows were eliminated."""
    m, move, pivots = work.factor, work.move, work.pivots
    for a in range(FIRST_HIT, stop, 4):
        b, c, d = a + 1, a + 2, a + 3
        x, y = item(m, (a, RESIDUAL)), item(m, (b, RESIDUAL))
        z, e = item(m, (c, RESIDUAL)), item(m, (d, RESIDUAL))
        for i in range(SHIFT, a):
            known = item(move, i)
            x, y = x - item(m, (a, i)) * known, y - item(m, (b, i)) * known
            z, e = z - item(m, (c, i)) * known, e - item(m, (d, i)) * known
        x *= item(pivots, a)
        y = (y - item(m, (b, a)) * x) * item(pivots, b)
        z = (z - item(m, (c, a)) * x - item(m, (c, b)) * y) * item(pivots, c)
        e = (e - item(m, (d, a)) * x - item(m, (d, b)) * y - item(m, (d, c)) * z) * item(pivots, d)
        for k, value in enumerate((x, y, z, e)):
            put(move, a + k, value)
