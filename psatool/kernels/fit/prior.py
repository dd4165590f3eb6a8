"""What Compton scattering says before the signals do: hits lie near each other.

A scattered photon spreads as 1 / d² and is absorbed as exp(-d / λ), so a hit at the distance d
from the nearest earlier one costs, in χ²,

    P(d) = 2 (d / λ + 2 ln(1 + d / d0))
"""

import numpy as np

from psatool.kernels.fit import squares
from psatool.kernels.fit.eliminate import add_pull, add_square
from psatool.kernels.fit.state import Solution, Work, hit_of, squared_distance
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import single

_FREE_PATH = 10.0  # mm, λ
_NEAR = 2.0  # mm, d0


@inline
def _nearest_before(solution: Solution, hit: int) -> tuple[int, float]:
    nearest, least, at = 0, single(np.inf), hit_of(solution, hit)
    for other in range(hit):
        squared = squared_distance(at, hit_of(solution, other))
        if squared < least:
            nearest, least = other, squared
    return nearest, np.sqrt(least + single(1))


@helper
def scatter_penalty(solution: Solution) -> float:
    path, spread = 0.0, 1.0
    for hit in range(1, solution.hits):
        distance = _nearest_before(solution, hit)[1]
        path, spread = path + distance, spread * (1 + distance / _NEAR)
    return 2 * (path / _FREE_PATH + 2 * np.log(single(spread))) if path else 0.0


@helper
def add_springs(solution: Solution, strength: float, work: Work) -> None:
    """To the normal equations: springs with the same pull as `strength` times P has here."""
    for hit in range(1, solution.hits):
        other, distance = _nearest_before(solution, hit)
        beyond = single(_NEAR) + distance
        stiffness = single(strength / _FREE_PATH) * (beyond + single(2 * _FREE_PATH))
        stiffness /= beyond * distance
        spring = simd.four(1, 1, 1, 0) * stiffness
        pull = spring * (hit_of(solution, other) - hit_of(solution, hit))
        for each in (hit + 1, other + 1):
            simd.store(work.pivots, each, simd.load(work.pivots, each, 4) + spring)
        add_square(work.factor, hit + 1, other + 1, squares.of_diagonal(0.0 - spring))
        add_pull(work.factor, hit, pull)
        add_pull(work.factor, other, 0.0 - pull)
