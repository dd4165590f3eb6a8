"""One Gauss-Newton step: the events' equations, and what is believed beforehand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.learning.equations import STEPS, Equations, Unknowns

# Standard deviations: of a channel about the typical one, and of crosstalk about zero.
WIDTHS = {
    "gain": 0.3,
    "delay_ns": 20.0,
    "rise_ns": 15.0,
    "decay_per_us": 0.01,
    "proportional": 3e-3,
    "differential_ns": 2.0,
}
_SHORTEST_RISE_NS = 2.0
_POLE_STEP_NS = 6.0  # damps the basis's pole, which shows only at second order and would swing


class Belief(NamedTuple):
    """About the crystal's parameters and then the basis's pole."""

    offsets: Array  # of their present values from the expected ones
    widths: Array


class Step(NamedTuple):
    response: Response
    sigma: Response  # its uncertainties, where they apply
    crystal: Array  # the change of each parameter
    covariance: Array  # of those
    gain: float  # the fall in χ² that the step promises


def _priors(unknowns: Unknowns, response: Response, belief: Belief) -> tuple[Array, Array]:
    """Their terms in the normal matrix and the gradient."""
    normal, gradient = np.zeros((unknowns.size, unknowns.size)), np.zeros(unknowns.size)
    first = np.arange(len(belief.widths))
    normal[first, first], gradient[first] = belief.widths**-2, -belief.offsets / belief.widths**2
    live = ~response.dead
    about_mean = np.eye(len(live)) - live / live.sum()
    for name, numbers in unknowns.of_response.items():
        values, width = getattr(response, name), WIDTHS[name]
        if name in STEPS:
            prior = about_mean.T @ about_mean / width**2
            gradient[numbers] = -prior @ values
            # The mean gain and delay are arbitrary, and stay; the other means are all but free.
            hold = 1e6 if name in ("gain", "delay_ns") else 0.01
            prior += hold * np.outer(live, live) / (live.sum() * width) ** 2
            normal[np.ix_(numbers, numbers)] = prior
        else:
            own = numbers[numbers >= 0]
            normal[own, own], gradient[own] = width**-2, -values[numbers >= 0] / width**2
    return normal, gradient


def _within_limits(step: Array, covariance: Array, possible: Callable[[Array], Array]) -> Array:
    """Pin each unknown that goes too far; the others follow it."""
    pinned, free_step = dict[int, float](), step
    for _ in step:
        allowed = possible(step)
        excess = np.abs(step - allowed) / np.sqrt(np.diag(covariance))
        excess[list(pinned)] = 0
        if excess.max() < 1e-3:
            break
        pinned[int(excess.argmax())] = allowed[excess.argmax()]
        k, values = list(pinned), np.array(list(pinned.values()))
        sigma = np.sqrt(np.diag(covariance)[k])
        pulls = np.linalg.solve(
            covariance[np.ix_(k, k)] / sigma / sigma[:, None], (values - free_step[k]) / sigma
        )
        step = free_step + covariance[:, k] @ (pulls / sigma)
    return step


def _with_possible_poles(step: Array, unknowns: Unknowns, response: Response) -> Array:
    """The channels' poles and the basis's all but cancel, so none may be held back alone."""
    step, own, now = step.copy(), unknowns.of_response["rise_ns"], response.rise_ns
    shortest = np.maximum(now / 2, _SHORTEST_RISE_NS)
    step[own] = (now + step[own]).clip(shortest, np.maximum(2 * now, shortest)) - now
    step[unknowns.basis_rise] = max(step[unknowns.basis_rise], -response.basis_rise_ns)
    return step


def improve(
    unknowns: Unknowns,
    equations: Equations,
    response: Response,
    belief: Belief,
    possible: Callable[[Array], Array] = np.asarray,
) -> Step:
    """`possible` gives the nearest change of the crystal's parameters that can be made."""
    normal, gradient = _priors(unknowns, response, belief)
    normal, gradient = normal + equations.normal, gradient + equations.gradients.sum(axis=0)
    scale = np.diag(normal) ** -0.5
    factor = cho_factor(normal * scale * scale[:, None] + 1e-9 * np.eye(len(scale)))
    covariance = cho_solve(factor, np.diag(scale)) * scale[:, None]
    count, errors = len(unknowns.crystal), np.sqrt(np.diag(covariance))

    def nearest(step: Array) -> Array:
        return _with_possible_poles(np.r_[possible(step[:count]), step[count:]], unknowns, response)

    step, pole = covariance @ gradient, unknowns.basis_rise
    step -= covariance[pole] * step[pole] / (covariance[pole, pole] + _POLE_STEP_NS**2)
    step = _within_limits(step, covariance, nearest)
    step = _with_possible_poles(step, unknowns, response)

    new: dict[str, Any] = response._asdict()
    sigma: dict[str, Any] = {name: np.full_like(v, np.nan, float) for name, v in new.items()}
    for name, numbers in unknowns.of_response.items():
        new[name] = new[name] + np.where(numbers >= 0, step[numbers], 0)
        sigma[name] = np.where(numbers >= 0, errors[numbers], np.nan)
    new["gain"] = new["gain"].clip(min=response.gain / 2)
    new["basis_rise_ns"] = response.basis_rise_ns + step[pole]
    sigma["basis_rise_ns"] = errors[pole]
    # What the model lacks pulls each segment's events its own way. That scatter, and not the noise,
    # sets the uncertainty of the crystal's parameters (a sandwich estimate).
    own = unknowns.crystal
    pulls = (equations.gradients - equations.gradients.mean(axis=0)) @ covariance[:, own]
    of_crystal = covariance[np.ix_(own, own)] + pulls.T @ pulls
    return Step(Response(**new), Response(**sigma), step[own], of_crystal, step @ gradient)
