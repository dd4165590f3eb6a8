"""From the best fit to what is reported: the mean and spread of what the data and walls allow."""

import math

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.model import Model
from psatool.kernels.fit.state import (
    CHARGE,
    SHIFT,
    Event,
    Solution,
    Work,
    charge_of,
    first_row,
    owner_of,
    position,
    segment_of,
    squared_distance,
)
from psatool.kernels.fit.step import WALL_SLACK, wall
from psatool.kernels.runtime.access import add, item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.search import found

_WALL_SIGMA = 0.3  # lattice steps
# A factor on the variances, for deposits too small or too close to be seen, which pull at the hits.
# They move less charge than position. Measured on simulated Compton events.
_UNSEEN, _UNSEEN_PER_HIT, _MOST_HITS_COUNTED = 1.05, 0.9, 3
_LEAD_SCALE = 6.0  # in χ², over which the weight of a rival falls off
_LONGEST_LEAD = 14.0


@inline
def _covariance(stop: int, scale: float, work: Work) -> None:
    """Into `work.normal`, whole, from the factors that `solve` left."""
    factor, covariance = work.factor, work.normal
    for a in range(SHIFT, stop):
        for b in range(SHIFT, a + 1):
            value = np.float32(scale if b == a else 0.0)
            for c in range(SHIFT, a):
                value -= item(factor, (a, c)) * item(covariance, (b, c))
            put(covariance, (a, b), value * item(work.pivots, a))
            put(covariance, (b, a), value * item(work.pivots, a))


@inline
def _truncate(model: Model, segment: int, best: Solution, hit: int, work: Work) -> None:
    """Cut the Gaussian off at the hit's nearest wall, and keep its new mean and covariance.

    The mean moves smoothly inwards, so hits do not pile up on the wall.
    """
    covariance, along, x, stop = work.normal, work.move, first_row(hit), first_row(best.hits)
    spacing, (room, inward) = (
        item(model.lattice.step, segment),
        wall(model, segment, position(best, hit)),
    )
    variance = (_WALL_SIGMA * spacing) ** 2
    for a in range(SHIFT, stop):
        put(along, a, 0.0)
        for axis in range(3):
            add(along, a, item(covariance, (a, x + axis)) * inward[axis])
    for axis in range(3):
        variance += item(along, x + axis) * inward[axis]
    z = max((room - WALL_SLACK * spacing) / np.sqrt(variance), -5.0)
    if z < 3 and variance < 400:
        ratio = np.sqrt(2 / np.pi) * np.exp(-z * z / 2) / math.erfc(-z / np.sqrt(2))
        push, narrowing = ratio / np.sqrt(variance), ratio * (z + ratio) / variance
        for a in range(SHIFT, stop):
            add(best.parameters, a, item(along, a) * push)
            for b in range(SHIFT, stop):
                add(covariance, (a, b), -item(along, a) * item(along, b) * narrowing)


@inline
def _allow_for_rival(best: Solution, hit: int, rival: Solution, chance: float, work: Work) -> None:
    """Widen a hit's covariance, as far as the rival may be right, to its hits instead."""
    charge, here, x, theirs = charge_of(best, hit), position(best, hit), first_row(hit), 0.0
    for other in range(rival.hits):
        there, k = position(rival, other), owner_of(rival, other)
        nearest = k == owner_of(best, hit)
        for each in range(best.hits):
            closer = squared_distance(position(best, each), there) < squared_distance(here, there)
            nearest &= not (closer and owner_of(best, each) == k)
        if nearest:
            theirs += charge_of(rival, other)
            weight = chance * min(charge_of(rival, other) / charge, 1.0)
            for a in range(3):
                for b in range(3):
                    add(
                        work.normal,
                        (x + a, x + b),
                        weight * (there[a] - here[a]) * (there[b] - here[b]),
                    )
    add(work.normal, (x + CHARGE, x + CHARGE), chance * (theirs - charge) ** 2)


@inline
def _write(best: Solution, hit: int, covariance: Array, out: Array, to: int) -> None:
    x = first_row(hit)
    for a in range(4):
        put(out, (to, found.X + a), item(best.parameters, x + a))
        put(out, (to, found.SIGMA_X + a), np.sqrt(max(item(covariance, (x + a, x + a)), 1e-12)))
    for column, a, b in ((found.XY, 0, 1), (found.XZ, 0, 2), (found.YZ, 1, 2)):
        sigmas = item(out, (to, found.SIGMA_X + a)) * item(out, (to, found.SIGMA_X + b))
        put(out, (to, column), min(max(item(covariance, (x + a, x + b)) / sigmas, -1.0), 1.0))
    put(out, (to, found.CHARGE), max(charge_of(best, hit), 0.0))


@helper
def report(
    model: Model,
    event: Event,
    best: Solution,
    rival: Solution,
    scale: float,
    work: Work,
    out: Array,
    first: int,
) -> float:
    """Write the hits with their errors to `out[first:]`, and return the error of the shift.

    `work` is as `solve` left it, and `scale` is a factor on the variances.
    """
    unseen = _UNSEEN + _UNSEEN_PER_HIT * min(best.hits - 1, _MOST_HITS_COUNTED)
    _covariance(first_row(best.hits), scale * unseen, work)
    for hit in range(best.hits):
        _truncate(model, segment_of(event, best, hit), best, hit, work)
    chance = 2 / (1 + np.exp(event.lead / _LEAD_SCALE)) if event.lead < _LONGEST_LEAD else 0.0
    for hit in range(best.hits):
        segment = segment_of(event, best, hit)
        for _ in range(4):  # one wall's correction may cross another
            room, inward = wall(model, segment, position(best, hit))
            if room >= 0:
                break
            for axis in range(3):
                add(best.parameters, first_row(hit) + axis, -1.2 * room * inward[axis])
        charge = first_row(hit) + CHARGE
        put(work.normal, (charge, charge), item(work.normal, (charge, charge)) / np.sqrt(unseen))
        if chance:
            _allow_for_rival(best, hit, rival, chance, work)
        _write(best, hit, work.normal, out, first + hit)
        put(out, (first + hit, found.SEGMENT), segment)
    return np.sqrt(item(work.normal, (SHIFT, SHIFT)))
