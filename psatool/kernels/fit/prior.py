"""The prior from Compton scattering: an event's hits lie near each other.

A scattered photon spreads as 1 / d² and is absorbed as exp(-d / λ), so a hit at the distance d
from the nearest earlier one costs, in χ²,

    P(d) = 2 (d / λ + 2 ln(1 + d / d0))
"""

import numpy as np

from psatool.kernels.fit import squares
from psatool.kernels.fit.eliminate import add_rhs, add_square
from psatool.kernels.fit.state import Solution, Work, hit_of, squared_distance
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import single

_FREE_PATH = 10.0  # mm, λ: of the order of a scattered photon's mean free path in germanium
_NEAR = 2.0  # mm, d0: keeps the 1 / d² law finite


@inline
def _nearest_before(solution: Solution, hit: int) -> tuple[int, float]:
    """Return the nearest earlier hit, and its distance in mm, softened to √(d² + 1)."""
    nearest, least, at = 0, single(np.inf), hit_of(solution, hit)
    for other in range(hit):
        squared = squared_distance(at, hit_of(solution, other))
        if squared < least:
            nearest, least = other, squared
    return nearest, np.sqrt(least + single(1))


@helper
def scatter_penalty(solution: Solution) -> float:
    """Sum P(d) over the hits after the first."""
    path, spread = 0.0, 1.0
    for hit in range(1, solution.hits):
        distance = _nearest_before(solution, hit)[1]
        path, spread = path + distance, spread * (1 + distance / _NEAR)
    return 2 * (path / _FREE_PATH + 2 * np.log(single(spread))) if path else 0.0


@helper
def add_springs(solution: Solution, strength: float, work: Work) -> None:
    """Add the prior to the normal equations, as springs with the gradient of `strength` x P."""
    for hit in range(1, solution.hits):
        other, distance = _nearest_before(solution, hit)
        beyond = single(_NEAR) + distance
        spring_constant = single(strength / _FREE_PATH) * (beyond + single(2 * _FREE_PATH))
        spring_constant /= beyond * distance
        spring = simd.four(1, 1, 1, 0) * spring_constant
        force = spring * (hit_of(solution, other) - hit_of(solution, hit))
        for group in (hit + 1, other + 1):
            simd.store(work.pivots, group, simd.load(work.pivots, group, 4) + spring)
        add_square(work.factor, hit + 1, other + 1, squares.of_diagonal(0.0 - spring))
        add_rhs(work.factor, hit, force)
        add_rhs(work.factor, other, 0.0 - force)
