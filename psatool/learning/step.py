"""One Gauss-Newton step on the crystal and the read-out, from normal equations and priors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.learning.equations import Equations, Unknowns
from psatool.learning.priors import Priors, prior_equations
from psatool.learning.shapes import MODES

_SHORTEST_RISE_NS = 2.0  # keeps a rise time positive


class FitStep(NamedTuple):
    response: Response
    sigma: Response  # the response's uncertainties; NaN for what is not fitted
    crystal: Array  # the change of each of the crystal's parameters
    covariance: Array  # of the crystal's parameters
    chi2_drop: float  # the fall in χ² that the step predicts


def _within_limits(step: Array, covariance: Array, possible: Callable[[Array], Array]) -> Array:
    """Pin each unknown that exceeds its limit, and adjust the others through their covariance."""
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
    """Clip a step so that rise times stay positive, and a channel's changes at most twofold."""
    step, rises, now = step.copy(), unknowns.of_response["rise_ns"], response.rise_ns
    shortest = np.maximum(now / 2, _SHORTEST_RISE_NS)
    step[rises] = (now + step[rises]).clip(shortest, np.maximum(2 * now, shortest)) - now
    return step


def improve(
    unknowns: Unknowns,
    equations: Equations,
    response: Response,
    priors: Priors,
    possible: Callable[[Array], Array] = np.asarray,
) -> FitStep:
    """Solve for one step, and apply it to the response.

    `possible` maps a change of the crystal's parameters to the nearest allowed one.
    """
    normal, gradient = prior_equations(unknowns, response, priors)
    gradients = equations.gradients / priors.overdispersion
    normal += equations.normal / priors.overdispersion
    gradient += gradients.sum(axis=0)
    scale = np.diag(normal) ** -0.5
    factor = cho_factor(normal * scale * scale[:, None] + 1e-9 * np.eye(len(scale)))
    covariance = cho_solve(factor, np.diag(scale)) * scale[:, None]
    count, errors = len(unknowns.crystal), np.sqrt(np.diag(covariance))

    def nearest(step: Array) -> Array:
        return _with_possible_poles(np.r_[possible(step[:count]), step[count:]], unknowns, response)

    # The rise times and the modes nearly cancel, so none may be clipped alone.
    step = _within_limits(covariance @ gradient, covariance, nearest)
    step = _with_possible_poles(step, unknowns, response)

    new: dict[str, Any] = response._asdict()
    sigma: dict[str, Any] = {name: np.full_like(v, np.nan, float) for name, v in new.items()}
    for name, numbers in unknowns.of_response.items():
        new[name] = new[name] + np.where(numbers >= 0, step[numbers], 0)
        sigma[name] = np.where(numbers >= 0, errors[numbers], np.nan)
    new["gain"] = new["gain"].clip(min=response.gain / 2)
    new["step_shape"] = response.step_shape + step[unknowns.of_modes] @ MODES
    of_modes = covariance[unknowns.of_modes[:, :, None], unknowns.of_modes[:, None]]
    sigma["step_shape"] = np.sqrt(((of_modes @ MODES) * MODES).sum(axis=1).clip(min=0))
    # What the model lacks pulls each segment's events its own way. That scatter, and not the noise,
    # sets the uncertainty of the crystal's parameters (a sandwich estimate).
    physics = unknowns.crystal
    pulls = (gradients - gradients.mean(axis=0)) @ covariance[:, physics]
    of_crystal = covariance[np.ix_(physics, physics)] + pulls.T @ pulls
    drop = step @ gradient * priors.overdispersion
    return FitStep(Response(**new), Response(**sigma), step[physics], of_crystal, drop)
