"""From the best fit to what is reported: the mean and spread of what the data and walls allow."""

import math

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.eliminate import eliminate
from psatool.kernels.fit.misfit import (
    COMPONENTS,
    Event,
    Model,
    Work,
    misfit,
    model_error,
    one_hit_equations,
    position,
    roughness_at,
    row,
)
from psatool.kernels.fit.refine import (
    BEST,
    EXACT_TOLERANCE,
    FIRST_DAMPING,
    PROBE,
    WALL_SLACK,
    Solutions,
    copy_solution,
    step,
    wall,
)
from psatool.kernels.fit.spline import ERROR_DIRECTIONS, region_at
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.search.found import CHARGE, SEGMENT, SIGMA_X

_ALONG_DIRECTIONS, _ELSEWHERE = 0.8, 0.2  # shares of the spline's error variance
_WALL_SIGMA = 0.3  # lattice steps
_SEGMENT_SIGMA_MM = 5.0  # what being in the segment at all says about a position


@helper
def _discount_errors(model: Model, event: Event, solutions: Solutions, work: Work) -> float:
    """Weigh a lone hit's equations against the directions in which the spline errs there.

    Leaves them in `work`, and returns their χ².
    """
    vectors, segment, best = work.vectors, event.segments[0], solutions.parameters[BEST]
    roughness = roughness_at(model, segment, best, 0)
    region = region_at(model.lattice, segment, position(best, 0))
    root = 1.0 / simd.sqrt(row(model.errors, segment) * (_ELSEWHERE * roughness) + event.noise**2)
    for i in range(5):
        simd.store(vectors, i, row(work.columns, (0, i)) * root)
    simd.store(vectors, 5, row(work.residuals, 0) * root)
    root *= np.sqrt(_ALONG_DIRECTIONS * roughness) * model.lattice.scales[segment, 1]
    for i in range(ERROR_DIRECTIONS):
        simd.store(vectors, 6 + i, row(model.lattice.directions, (region, i)) * root)
    # Whitening against a covariance I + u uᵀ shrinks the part along u by √(1 + u.u).
    for last in range(5 + ERROR_DIRECTIONS, 5, -1):
        u = row(vectors, last)
        grown = np.sqrt(1 + simd.total(u * u))
        shrink = u * (1 / (grown * (grown + 1)))
        for i in range(last):
            simd.store(vectors, i, row(vectors, i) - shrink * simd.total(u * row(vectors, i)))
    residual = row(vectors, 5)
    one_hit_equations(vectors, residual, simd.fill(1.0, COMPONENTS), work)
    return simd.total(residual * residual)


@inline
def _invert(work: Work, n: int, inflation: float) -> None:
    """Replace the normal matrix by the covariance."""
    normal, factor = work.normal, work.factor
    for a in range(n):
        for b in range(n):
            factor[a, b], factor[a, n + b] = normal[a, b] / inflation, a == b
        if a % 4:
            factor[a, a] += 1 / _SEGMENT_SIGMA_MM**2
    eliminate(factor, n, 2 * n)
    for a in range(n):
        for b in range(n):
            normal[a, b] = factor[a, n + b]


@inline
def _truncate(model: Model, segment: int, hit: int, parameters: Array, work: Work) -> None:
    """Cut the Gaussian off at the hit's nearest wall, and keep its new mean and covariance.

    The mean moves smoothly inwards, so hits do not pile up on the wall.
    """
    covariance, along, x = work.normal, work.step, 4 * hit + 1
    spacing = model.lattice.step[segment]
    room, inward = wall(model, segment, position(parameters, hit))
    variance = (_WALL_SIGMA * spacing) ** 2
    for a in range(parameters.size):
        along[a] = (
            covariance[a, x] * inward[0]
            + covariance[a, x + 1] * inward[1]
            + covariance[a, x + 2] * inward[2]
        )
    variance += along[x] * inward[0] + along[x + 1] * inward[1] + along[x + 2] * inward[2]
    z = max((room - WALL_SLACK * spacing) / np.sqrt(variance), -5.0)
    if z < 3:
        ratio = np.sqrt(2 / np.pi) * np.exp(-z * z / 2) / math.erfc(-z / np.sqrt(2))
        for a in range(parameters.size):
            parameters[a] += along[a] * ratio / np.sqrt(variance)
            for b in range(parameters.size):
                covariance[a, b] -= along[a] * along[b] * ratio * (z + ratio) / variance


@helper
def report(
    model: Model, event: Event, least: float, solutions: Solutions, work: Work, out: Array
) -> float:
    """Take a last step, write BEST's hits with their errors to `out`; return the error of Δ.

    Variances grow with the misfit per degree of freedom, and are never scaled below `least`.
    """
    hits, segments = solutions.hits[BEST], event.segments
    n = 4 * hits + 1
    parameters, owners = solutions.parameters[BEST, :n], solutions.owners[BEST, :hits]
    observed = 0.0
    for k in range(segments.size):
        observed += misfit(event, k, work)
        if segments.size > 1:  # the weights did not allow for the spline's error
            least += model_error(model, event, k, parameters, owners) / (2 * COMPONENTS)
    if hits == 1:
        observed = _discount_errors(model, event, solutions, work)
    copy_solution(solutions, BEST, PROBE)
    expected = step(model, event, solutions, BEST, FIRST_DAMPING / 100, work)
    if hits == 1 or expected < 2 * EXACT_TOLERANCE:  # else `refine` gave up, and so does this
        observed -= expected
        copy_solution(solutions, PROBE, BEST)
    _invert(work, n, max(least, observed / (segments.size * COMPONENTS - n)))
    for hit in range(hits):
        _truncate(model, segments[owners[hit]], hit, parameters, work)
    for hit in range(hits):
        x, segment = 4 * hit + 1, segments[owners[hit]]
        for _ in range(4):  # one wall's correction may cross another
            room, inward = wall(model, segment, position(parameters, hit))
            if room >= 0:
                break
            for axis in range(3):
                parameters[x + axis] -= 1.2 * room * inward[axis]
        for axis in range(3):
            out[hit, axis] = parameters[x + axis]
            out[hit, SIGMA_X + axis] = np.sqrt(work.normal[x + axis, x + axis])
        out[hit, CHARGE], out[hit, SEGMENT] = max(parameters[x + 3], 0.0), segment
    return np.sqrt(work.normal[0, 0])
