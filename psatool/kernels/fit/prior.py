"""What Compton scattering says before the signals do: hits lie near each other.

A scattered photon spreads as 1 / d² and is absorbed as exp(-d / λ), so a hit at the distance d
from the nearest earlier one costs, in χ²,

    P(d) = 2 (d / λ + 2 ln(1 + d / d0))
"""

import numpy as np

from psatool.kernels.fit.state import (
    RESIDUAL,
    Solution,
    Work,
    first_row,
    position,
    squared_distance,
)
from psatool.kernels.runtime.access import add, item
from psatool.kernels.runtime.jit import helper, inline

_FREE_PATH = 10.0  # mm, λ
_NEAR = 2.0  # mm, d0


@inline
def _nearest_before(solution: Solution, hit: int) -> tuple[int, float]:
    nearest, least, at = 0, np.inf, position(solution, hit)
    for other in range(hit):
        squared = squared_distance(at, position(solution, other))
        if squared < least:
            nearest, least = other, squared
    return nearest, np.sqrt(least + 1.0)


@helper
def scatter_penalty(solution: Solution) -> float:
    path, spread = 0.0, 1.0
    for hit in range(1, solution.hits):
        distance = _nearest_before(solution, hit)[1]
        path, spread = path + distance, spread * (1 + distance / _NEAR)
    return 2 * (path / _FREE_PATH + 2 * np.log(spread)) if path else 0.0


@helper
def add_springs(solution: Solution, strength: float, work: Work) -> None:
    """To the normal equations: springs with the same pull as `strength` times P has here."""
    for hit in range(1, solution.hits):
        other, distance = _nearest_before(solution, hit)
        spring = strength * (1 / _FREE_PATH + 2 / (_NEAR + distance)) / distance
        for axis in range(3):
            a, b = first_row(hit) + axis, first_row(other) + axis
            pull = spring * (item(solution.parameters, b) - item(solution.parameters, a))
            add(work.pivots, a, spring)
            add(work.pivots, b, spring)
            add(work.factor, (a, b), -spring)
            add(work.factor, (a, RESIDUAL), pull)
            add(work.factor, (b, RESIDUAL), -pull)
