"""One Gauss-Newton step on the crystal and the read-out, from normal equations and priors."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.learning.equations import Equations, Unknowns
from psatool.learning.priors import Priors, prior_equations
from psatool.learning.shapes import MODES

_SHORTEST_RISE_NS = 2.0


class FitStep(NamedTuple):
    response: Response
    sigma: Response  # the response's uncertainties; NaN for what is not fitted
    crystal: Array  # the change of each of the crystal's parameters
    covariance: Array  # of the crystal's parameters
    chi2_drop: float  # the fall in χ² that the step predicts


def scaled_cholesky(normal: Array) -> tuple[Any, Array]:
    """Scale a normal matrix to a unit diagonal, since the unknowns have very different units.
    Returns its Cholesky factor for `cho_solve`, and each unknown's scale."""
    scale = np.diag(normal) ** -0.5
    return cho_factor(normal * scale * scale[:, None] + 1e-9 * np.eye(len(scale))), scale


def _within_limits(step: Array, covariance: Array, lowest: Array, highest: Array) -> Array:
    """Pin each unknown that exceeds its limit, and adjust the others through their covariance."""
    pinned, free_step = dict[int, float](), step
    for _ in step:
        allowed = step.clip(lowest, highest)
        excess = np.abs(step - allowed) / np.sqrt(np.diag(covariance))
        excess[list(pinned)] = 0
        if excess.max() < 1e-3:
            break
        pinned[int(excess.argmax())] = allowed[excess.argmax()]
        k, values = list(pinned), np.array(list(pinned.values()))
        sigma = np.sqrt(np.diag(covariance)[k])
        correlation = covariance[np.ix_(k, k)] / sigma / sigma[:, None]
        pulls = np.linalg.solve(correlation, (values - free_step[k]) / sigma)
        step = free_step + covariance[:, k] @ (pulls / sigma)
    return step.clip(lowest, highest)


def improve(
    unknowns: Unknowns, equations: Equations, response: Response, priors: Priors
) -> FitStep:
    """Solve for one step, and apply it to the response."""
    normal, gradient = prior_equations(unknowns, response, priors)
    gradients = equations.gradients / priors.overdispersion
    normal += equations.normal / priors.overdispersion
    gradient += gradients.sum(axis=0)
    factor, scale = scaled_cholesky(normal)
    covariance = cho_solve(factor, np.diag(scale)) * scale[:, None]
    errors = np.sqrt(np.diag(covariance))

    # A rise time stays positive, and changes at most twofold. The rise times and the modes nearly
    # cancel, so none may be clipped alone.
    limits = np.tile([-np.inf, np.inf], (unknowns.size, 1))
    limits[unknowns.crystal] = priors.limits
    rises = np.outer(response.rise_ns, [0.5, 2]).clip(min=_SHORTEST_RISE_NS)
    limits[unknowns.of_response["rise_ns"]] = rises - response.rise_ns[:, None]
    step = _within_limits(covariance @ gradient, covariance, *limits.T)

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
