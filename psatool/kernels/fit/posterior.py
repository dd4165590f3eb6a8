"""Turn the best fit into the reported hits: the posterior's mean and covariance."""

import math

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit import squares
from psatool.kernels.fit.eliminate import HEAD, SHIFT, SHIFT_CURVATURE, square, square_at
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.squares import Square
from psatool.kernels.fit.state import (
    CHARGE,
    MAX_HITS,
    Event,
    Solution,
    Work,
    charge_of,
    hit_of,
    rank_of,
    segment_of,
    squared_distance,
)
from psatool.kernels.fit.step import BOUNDARY_SLACK, boundary
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import found

_BOUNDARY_SIGMA = 0.3  # lattice steps: how well the basis points locate a segment's boundary
# Deposits too small or too close to be resolved displace the hits, so the variances are multiplied
# by a factor, measured on simulated Compton events. The charge's gets only its square root.
_UNSEEN = 1.05  # for one hit
_UNSEEN_PER_HIT = 0.9  # added for each further hit
_MOST_HITS_COUNTED = 3  # further hits, after which the factor stops growing
_LEAD_SCALE = 6.0  # -2 ln p over which the runner-up's weight falls off
_LONGEST_LEAD = 14.0  # -2 ln p: a runner-up farther behind is almost never right
_ASTRAY = 3.0  # mm: a hit this far outside its segment means that the fit has failed
_OVERSHOOT = 1.2  # factor on a step back inside, since the boundary is curved

COVARIANCE = (MAX_HITS + 1, MAX_HITS + 1, LANES)  # in squares, numbered as in `eliminate`


@inline
def _covariance(hits: int, scale: float, work: Work, out: Array) -> None:
    """Invert the normal equations that `solve` has factorised, times `scale`, into `out`."""
    factor, zeros, shift = work.factor, simd.fill(0.0, LANES), squares.unit(SHIFT)
    of_shift = shift * (item(work.pivots, (HEAD, SHIFT)) * scale)
    simd.store(out, (HEAD, HEAD), squares.outer(of_shift, shift))
    for down in range(1, hits + 1):
        diagonal = square_at(down, down)
        for k in range(down):  # how the hit follows each earlier group
            follows = squares.less_product(zeros, square(factor, down, k), factor, diagonal)
            simd.store(work.transformed, k, 0.0 - follows)
        variances = squares.as_every_column(simd.load(work.pivots, down, 4) * -scale, 0)
        for across in range(down + 1):
            summed = zeros
            if across == down:
                scaled = square(factor, down, down) * variances
                summed = squares.less_product(zeros, scaled, factor, diagonal)
            for k in range(down):
                follows = simd.load(work.transformed, k, LANES)
                summed = squares.less_product(summed, follows, out[k], across)
            simd.store(out, (across, down), squares.transposed(summed))
            simd.store(out, (down, across), summed)


@inline
def _truncate(
    model: Model, segment: int, best: Solution, hit: int, covariance: Array, along: Array
) -> None:
    """Truncate the Gaussian at the hit's nearest boundary, and update `best` and `covariance`. The
    mean moves smoothly inwards, so hits do not pile up on the boundary."""
    spacing = item(model.lattice.step, segment)
    room, inward = boundary(model, segment, hit_of(best, hit))
    for group in range(best.hits + 1):
        terms = simd.load(covariance, (hit + 1, group), LANES) * squares.as_every_column(inward, 0)
        simd.store(along, group, squares.sum_of_rows(terms))
    variance = (_BOUNDARY_SIGMA * spacing) ** 2 + simd.total(simd.load(along, hit + 1, 4) * inward)
    z = max((room - BOUNDARY_SLACK * spacing) / np.sqrt(variance), -5.0)
    if z < 3 and variance < 400:
        ratio = np.sqrt(2 / np.pi) * np.exp(-z * z / 2) / math.erfc(-z / np.sqrt(2))
        push, narrowing = ratio / np.sqrt(variance), ratio * (z + ratio) / variance
        best.shift += item(along, (HEAD, SHIFT)) * push
        for moved in range(best.hits):
            simd.store(
                best.parameters, moved, hit_of(best, moved) + simd.load(along, moved + 1, 4) * push
            )
        for a in range(best.hits + 1):
            for b in range(best.hits + 1):
                less = squares.outer(simd.load(along, a, 4) * narrowing, simd.load(along, b, 4))
                simd.store(covariance, (a, b), simd.load(covariance, (a, b), LANES) - less)


@inline
def _runner_up_covariance(best: Solution, hit: int, runner_up: Solution) -> Square:
    """The 4 x 4 covariance that a hit would gain if the runner-up were the true solution."""
    charge, here, matched_charge = charge_of(best, hit), hit_of(best, hit), 0.0
    scatter = simd.fill(0.0, LANES)
    for other in range(runner_up.hits):
        there, k = hit_of(runner_up, other), rank_of(runner_up, other)
        nearest = k == rank_of(best, hit)
        for neighbour in range(best.hits):
            closer = squared_distance(hit_of(best, neighbour), there) < squared_distance(
                here, there
            )
            nearest &= not (closer and rank_of(best, neighbour) == k)
        if nearest:
            matched_charge += charge_of(runner_up, other)
            apart = (there - here) * simd.four(1, 1, 1, 0)
            scatter += squares.outer(apart, apart) * min(charge_of(runner_up, other) / charge, 1.0)
    return scatter + squares.of_diagonal(squares.unit(CHARGE) * (matched_charge - charge) ** 2)


@inline
def _write(best: Solution, hit: int, covariance: Square, out: Array, to: int) -> None:
    sigmas = simd.sqrt(squares.diagonal(covariance))
    simd.store(out, (to, found.X), hit_of(best, hit))
    simd.store(out, (to, found.SIGMA_X), sigmas)
    correlations = simd.minimum(1.0, simd.maximum(-1.0, covariance / squares.outer(sigmas, sigmas)))
    for column, lane in ((found.XY, 1), (found.XZ, 2), (found.YZ, 6)):
        put(out, (to, column), simd.lane(correlations, lane))
    put(out, (to, found.CHARGE), max(charge_of(best, hit), 0.0))


@helper
def report(
    model: Model,
    event: Event,
    best: Solution,
    runner_up: Solution,
    scale: float,
    work: Work,
    covariance: Array,
    out: Array,
    first: int,
) -> float:
    """Write the hits and their errors to `out[first:]`, and return the shift's σ in samples.

    The σ is NaN if rounding has spoilt the covariance, or a hit is far outside its segment. `work`
    must be as `solve` left it. `scale` multiplies the variances.
    """
    unseen = _UNSEEN + _UNSEEN_PER_HIT * min(best.hits - 1, _MOST_HITS_COUNTED)
    _covariance(best.hits, scale * unseen, work, covariance)
    for hit in range(best.hits):
        _truncate(model, segment_of(event, best, hit), best, hit, covariance, work.move)
    weight = 2 / (1 + np.exp(event.lead / _LEAD_SCALE)) if event.lead < _LONGEST_LEAD else 0.0
    valid = True
    for hit in range(best.hits):
        segment = segment_of(event, best, hit)
        for _ in range(4):  # a step back from one boundary may cross another
            room, inward = boundary(model, segment, hit_of(best, hit))
            if room >= 0:
                break
            simd.store(best.parameters, hit, hit_of(best, hit) - inward * (_OVERSHOOT * room))
        of_hit = simd.load(covariance, (hit + 1, hit + 1), LANES)
        variances = squares.diagonal(of_hit)
        valid &= room > -_ASTRAY and simd.least(variances) > 0 and simd.total(variances) < np.inf
        of_hit *= 1.0 + squares.of_diagonal(squares.unit(CHARGE) * (1 / np.sqrt(unseen) - 1))
        if weight:
            of_hit += _runner_up_covariance(best, hit, runner_up) * weight
        _write(best, hit, of_hit, out, first + hit)
        put(out, (first + hit, found.SEGMENT), segment)
    return np.sqrt(item(covariance, (HEAD, HEAD, SHIFT_CURVATURE))) if valid else np.nan
