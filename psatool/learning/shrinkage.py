"""Find how far a few events may be trusted against the priors, by cross-validation.

Hits that the fit has not resolved leave residuals which a change of the read-out partly imitates.
Many events average that out. A few would give a read-out that is worse than the typical one.
"""

import numpy as np
from scipy.linalg import cho_solve

from psatool.core.chain import Response
from psatool.decomposition.fitted import Fitted
from psatool.learning.equations import Linearised
from psatool.learning.priors import Priors, prior_equations
from psatool.learning.step import scaled_cholesky

_FOLDS = 3  # each is predicted by a fit to the others
_FACTORS = (1.0, 10.0, 100.0, 1e3, 1e6)  # tried as the overdispersion; the last holds the priors
_LEAST_GAIN = 0.5  # in χ² for each event; less may be chance, and would not move a hit


def overdispersion(
    linearised: Linearised, events: Fitted, response: Response, priors: Priors, threads: int | None
) -> float:
    """Return the factor by which the events' χ² is to be divided, so that a step of the read-out
    best predicts events that it was not fitted to."""
    rows = np.argsort(events.segments[:, 0], kind="stable")
    folds = [
        linearised.equations(events.take(np.sort(rows[k::_FOLDS])), threads) for k in range(_FOLDS)
    ]
    normals, gradients = [f.normal for f in folds], [f.gradients.sum(axis=0) for f in folds]
    of_priors, pull = prior_equations(linearised.unknowns, response, priors)
    gains = np.zeros((len(_FACTORS), _FOLDS))
    for k, factor in enumerate(_FACTORS[:-1]):
        for fold, (normal, gradient) in enumerate(zip(normals, gradients, strict=True)):
            cholesky, scale = scaled_cholesky(of_priors + (sum(normals) - normal) / factor)
            slope = pull + (sum(gradients) - gradient) / factor
            step = scale * cho_solve(cholesky, scale * slope)
            gains[k, fold] = 2 * step @ gradient - step @ normal @ step
    gains[-1] = _LEAST_GAIN * len(rows) / _FOLDS
    return _FACTORS[gains.sum(axis=1).argmax()]
