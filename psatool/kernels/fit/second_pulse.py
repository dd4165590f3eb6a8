"""Test a fit's residual for a second pulse, without a second fit.

For a trial signal u, take away what the hit segment's own parameters can absorb. The significance
of the rest is z = u.r / (σ |u|), where r is the residual. Two kinds of signal are tried in each hit
segment: the time derivative of its fitted signal, which gives the segment an analytic shift of its
own; and its mean signal at each of DELAYS, which is a matched filter for a delayed pulse.

The other segments' hits are taken as fixed, although they absorb some of u through the core. A
shift therefore comes out at about half its size, and z is on the low side.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS, DELAYS, Model
from psatool.kernels.fit.state import MAX_HITS, Event, Solution, Work, rank_of, row
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.runtime.simd import LANES, Vector, single
from psatool.kernels.search.found import SHIFT, SHIFT_CHI2

_PRIOR = 0.06  # as 1 / σ², per mm²: keeps a faint hit from absorbing a signal by moving far
_CHARGE_ERROR = 0.0015  # share of the event's: the systematic σ of a delayed pulse's charge
_ROUNDING = 1e-4  # of a squared norm: a smaller rest is lost in float32
# Factors on z² at each of DELAYS. Small delays overlap the pulse's rise, where the basis errs most.
_DELAY_WEIGHTS = np.array([1.0 if d >= 9 else 0.5 if d <= -18 else 0.1 for d in DELAYS], "f4")

Test = Record
TEST = record(
    vectors=(4 * MAX_HITS + 2, COMPONENTS),  # a segment's columns, its slope and its residual
    gradients=(MAX_SEGMENTS,),  # of χ² / 2 with each segment's shift
    curvatures=(MAX_SEGMENTS,),
)


@inline
def _gather(event: Event, best: Solution, k: int, work: Work, test: Test) -> int:
    """Copy the columns of the hits of rank `k`, that segment's slope and its residual into
    `test.vectors`. Returns the number of columns."""
    count = 0
    for hit in range(best.hits):
        if rank_of(best, hit) == k:
            for i in range(4):
                simd.store(test.vectors, count + i, row(work.columns, (hit, i)))
            count += 4
    simd.store(test.vectors, count, row(event.linearisation.slope, k))
    simd.store(test.vectors, count + 1, row(work.residuals, k))
    return count


@inline
def _orthogonalise(index: int, count: int, test: Test) -> tuple[Vector, float]:
    """Return one of `test.vectors` less its parts along the first `count`, which are orthonormal,
    and the squared norm of that rest. This is a step of Gram and Schmidt's method."""
    vector = rest = row(test.vectors, index)
    norm = simd.total(vector * vector) * single(1 + _ROUNDING)
    for earlier in range(count):
        product = simd.total(vector * row(test.vectors, earlier))
        rest -= row(test.vectors, earlier) * product
        norm -= product * product
    return rest, max(norm, single(0))


@inline
def _delayed_chi2(model: Model, event: Event, segment: int, count: int, test: Test) -> Vector:
    """Return the weighted z² at each of DELAYS, or 0 where the pulse would be negative. The first
    `count` of `test.vectors` are orthonormal, and the next is the residual."""
    signals, weights = model.delayed, event.axis_weights
    norm = along = simd.fill(0.0, LANES)
    for v in range(0, count, 4):  # the last of them is the slope, so `count` is 4 n + 1
        a = b = c = d = simd.fill(0.0, LANES)
        is_last = v + 4 > count
        for j in range(COMPONENTS):
            signal = simd.load(signals, (segment, j), LANES) * item(weights, j)
            a += signal * item(test.vectors, (v, j))
            b += signal * item(test.vectors, (v + 1, j))
            if is_last:
                c += signal * signal
            else:
                c += signal * item(test.vectors, (v + 2, j))
                d += signal * item(test.vectors, (v + 3, j))
        if is_last:
            norm, along = simd.maximum(c - a * a - norm, c * _ROUNDING + 1e-9), b
        else:
            norm += a * a + b * b + c * c + d * d
    along, norm = simd.maximum(along, 0.0), norm + norm * norm * (_CHARGE_ERROR**2 * event.weight)
    return along * along / norm * simd.load(_DELAY_WEIGHTS, 0, LANES) * event.weight


@helper
def examine_residual(
    model: Model, event: Event, best: Solution, work: Work, test: Test, out: Array
) -> None:
    """Test the solution `best`, which `work` describes, and fill `out`: a row of `Found.tests`."""
    ridge, gradient, curvature = single(_PRIOR / event.weight), 0.0, 0.0
    for k in range(event.count):
        count = _gather(event, best, k, work, test)
        for index in range(count + 1):
            rest, norm = _orthogonalise(index, index, test)
            simd.store(test.vectors, index, rest * (1 / np.sqrt(norm + ridge)))
        put(test.gradients, k, simd.total(rest * row(test.vectors, count + 1)) * event.weight)
        put(test.curvatures, k, (norm + ridge) * event.weight)
        gradient += item(test.gradients, k)
        curvature += item(test.curvatures, k)
        simd.store(test.vectors, count + 1, _orthogonalise(count + 1, count + 1, test)[0])
        chi2 = _delayed_chi2(model, event, item(event.segments, k), count + 1, test)
        largest = simd.greatest(chi2)
        lane = simd.first_lane(simd.at_most(0.0 - chi2, -largest) | 1 << LANES - 1)
        simd.store(out, k, simd.four(0.0, 0.0, largest, DELAYS[lane]))
    for k in range(event.count if event.count > 1 else 0):
        own, others = item(test.curvatures, k), max(curvature - item(test.curvatures, k), _PRIOR)
        shift = (gradient - item(test.gradients, k)) / others - item(test.gradients, k) / own
        put(out, (k, SHIFT_CHI2), shift * shift / (1 / own + 1 / others))
        put(out, (k, SHIFT), shift)
