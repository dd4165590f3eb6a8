"""From the best fit to what is reported: the mean and spread of what the data and walls allow."""

import math

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit import squares
from psatool.kernels.fit.eliminate import HEAD, SHIFT, SHIFT_STIFFNESS, square, square_at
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
    owner_of,
    segment_of,
    squared_distance,
)
from psatool.kernels.fit.step import WALL_SLACK, wall
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import found

_WALL_SIGMA = 0.3  # lattice steps
# A factor on the variances, for deposits too small or too close to be seen, which pull at the hits.
# They move less charge than position. Measured on simulated Compton events.
_UNSEEN, _UNSEEN_PER_HIT, _MOST_HITS_COUNTED = 1.05, 0.9, 3
_LEAD_SCALE = 6.0  # in χ², over which the weight of a rival falls off
_LONGEST_LEAD = 14.0
_ASTRAY = 3.0  # mm beyond a wall

COVARIANCE = (MAX_HITS + 1, MAX_HITS + 1, LANES)  # in squares, numbered as in `eliminate`


@inline
def _covariance(hits: int, scale: float, work: Work, out: Array) -> None:
    """From the factors that `solve` left."""
    factor, zeros, shift = work.factor, simd.fill(0.0, LANES), squares.unit(SHIFT)
    of_shift = shift * (item(work.pivots, (HEAD, SHIFT)) * scale)
    simd.store(out, (HEAD, HEAD), squares.outer(of_shift, shift))
    for down in range(1, hits + 1):
        own = square_at(down, down)
        for k in range(down):  # how the hit follows each earlier group
            follows = squares.less_product(zeros, square(factor, down, k), factor, own)
            simd.store(work.turned, k, 0.0 - follows)
        variances = squares.as_every_column(simd.load(work.pivots, down, 4) * -scale, 0)
        for across in range(down + 1):
            summed = zeros
            if across == down:
                scaled = square(factor, down, down) * variances
                summed = squares.less_product(zeros, scaled, factor, own)
            for k in range(down):
                follows = simd.load(work.turned, k, LANES)
                summed = squares.less_product(summed, follows, out[k], across)
            simd.store(out, (across, down), squares.transposed(summed))
            simd.store(out, (down, across), summed)


@inline
def _truncate(
    model: Model, segment: int, best: Solution, hit: int, covariance: Array, along: Array
) -> None:
    """Cut the Gaussian off at the hit's nearest wall, and keep its new mean and covariance.

    The mean moves smoothly inwards, so hits do not pile up on the wall.
    """
    spacing = item(model.lattice.step, segment)
    room, inward = wall(model, segment, hit_of(best, hit))
    for group in range(best.hits + 1):
        terms = simd.load(covariance, (hit + 1, group), LANES) * squares.as_every_column(inward, 0)
        simd.store(along, group, squares.sum_of_rows(terms))
    variance = (_WALL_SIGMA * spacing) ** 2 + simd.total(simd.load(along, hit + 1, 4) * inward)
    z = max((room - WALL_SLACK * spacing) / np.sqrt(variance), -5.0)
    if z < 3 and variance < 400:
        ratio = np.sqrt(2 / np.pi) * np.exp(-z * z / 2) / math.erfc(-z / np.sqrt(2))
        push, narrowing = ratio / np.sqrt(variance), ratio * (z + ratio) / variance
        best.shift += item(along, (HEAD, SHIFT)) * push
        for each in range(best.hits):
            simd.store(best.places, each, hit_of(best, each) + simd.load(along, each + 1, 4) * push)
        for a in range(best.hits + 1):
            for b in range(best.hits + 1):
                less = squares.outer(simd.load(along, a, 4) * narrowing, simd.load(along, b, 4))
                simd.store(covariance, (a, b), simd.load(covariance, (a, b), LANES) - less)


@inline
def _scatter_of_rival(best: Solution, hit: int, rival: Solution) -> Square:
    """What a hit's covariance would gain if the rival were right."""
    charge, here, theirs = charge_of(best, hit), hit_of(best, hit), 0.0
    scatter = simd.fill(0.0, LANES)
    for other in range(rival.hits):
        there, k = hit_of(rival, other), owner_of(rival, other)
        nearest = k == owner_of(best, hit)
        for each in range(best.hits):
            closer = squared_distance(hit_of(best, each), there) < squared_distance(here, there)
            nearest &= not (closer and owner_of(best, each) == k)
        if nearest:
            theirs += charge_of(rival, other)
            apart = (there - here) * simd.four(1, 1, 1, 0)
            scatter += squares.outer(apart, apart) * min(charge_of(rival, other) / charge, 1.0)
    return scatter + squares.of_diagonal(squares.unit(CHARGE) * (theirs - charge) ** 2)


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
    rival: Solution,
    scale: float,
    work: Work,
    covariance: Array,
    out: Array,
    first: int,
) -> float:
    """Write the hits with their errors to `out[first:]`, and return the error of the shift:
    NaN if rounding has spoilt the covariance, or a hit is far outside its segment.

    `work` is as `solve` left it, and `scale` is a factor on the variances.
    """
    unseen = _UNSEEN + _UNSEEN_PER_HIT * min(best.hits - 1, _MOST_HITS_COUNTED)
    _covariance(best.hits, scale * unseen, work, covariance)
    for hit in range(best.hits):
        _truncate(model, segment_of(event, best, hit), best, hit, covariance, work.move)
    chance = 2 / (1 + np.exp(event.lead / _LEAD_SCALE)) if event.lead < _LONGEST_LEAD else 0.0
    sound = True
    for hit in range(best.hits):
        segment = segment_of(event, best, hit)
        for _ in range(4):  # one wall's correction may cross another
            room, inward = wall(model, segment, hit_of(best, hit))
            if room >= 0:
                break
            simd.store(best.places, hit, hit_of(best, hit) - inward * (1.2 * room))
        own = simd.load(covariance, (hit + 1, hit + 1), LANES)
        variances = squares.diagonal(own)
        sound &= room > -_ASTRAY and simd.least(variances) > 0 and simd.total(variances) < np.inf
        own *= 1.0 + squares.of_diagonal(squares.unit(CHARGE) * (1 / np.sqrt(unseen) - 1))
        if chance:
            own += _scatter_of_rival(best, hit, rival) * chance
        _write(best, hit, own, out, first + hit)
        put(out, (first + hit, found.SEGMENT), segment)
    return np.sqrt(item(covariance, (HEAD, HEAD, SHIFT_STIFFNESS))) if sound else np.nan
