"""How far a run is from its basis, and what that does to positions.

χ² cannot tell: correlated noise and unresolved hits raise it too. But those differ from event to
event, whereas a wrong basis leaves much the same residual in all events near one place. So the
measure is the median dot product of the residuals of neighbouring events.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.options import LocateMethod, Options
from psatool.core.status import Status
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import in_segment, residuals_of

_NEAREST_MM = 3.0  # closer events share the spline's own error, which the fit allows for
_MM_PER_ROOT, _NEGLIGIBLE = 3.5, 0.008
_BEYOND_KNOWN = 1.3  # times the σ that a learnt basis admits to
_GRID_NOISE = 0.015  # what a grid method may show with the right basis
_FEWEST_PAIRS, _SIGNIFICANCE = 20, 4.0


class Mismatch(NamedTuple):
    size: float  # the norm of the shared residual, for a unit charge
    certain: bool

    @property
    def sigma_mm(self) -> float:
        """The error of positions, on each axis, that goes with it.

        Most of a basis's error imitates another position and leaves no residual, so this rule is
        empirical: docs/learning.md says how well it holds.
        """
        return _MM_PER_ROOT * self.size**0.5

    @property
    def matters(self) -> bool:
        return self.certain and self.size > _NEGLIGIBLE


def _neighbour_products(positions: Array, residuals: Array) -> Array:
    distance = np.linalg.norm(positions[:, None] - positions, axis=2)
    distance[distance < _NEAREST_MM] = np.inf
    rows = np.flatnonzero(np.isfinite(distance).any(axis=1))
    pairs = np.unique(np.sort([rows, distance[rows].argmin(axis=1)], axis=0), axis=1)
    return (residuals[pairs[0]] * residuals[pairs[1]]).sum(axis=1)


def measure_mismatch(locator: Locator, waveforms: Array, most: int = 400) -> Mismatch:
    """From the `most` energetic events that hit one segment. The method must give a shift."""
    _, pulses = locator.preprocess(waveforms)
    rows = np.flatnonzero((pulses.status == Status.GOOD) & (pulses.n_segments == 1))
    rows = np.sort(rows[np.argsort(-pulses.energy[rows], kind="stable")[:most]])
    if len(rows) < 2 * _FEWEST_PAIRS:
        return Mismatch(0.0, False)
    events = fit_events(locator, waveforms[rows])
    residuals, products = residuals_of(locator.basis, events), [np.zeros(0)]
    for segment in np.unique(events.segments[:, 0]):
        own = in_segment(locator.basis, events, residuals, segment)
        products.append(_neighbour_products(own.positions[:, 0], own.residuals))
    each = np.concatenate(products)
    if len(each) < _FEWEST_PAIRS:
        return Mismatch(0.0, False)
    certain = np.sign(each).sum() > _SIGNIFICANCE * np.sqrt(len(each))
    return Mismatch(float(np.sqrt(max(np.median(each), 0))), bool(certain))


def is_unexpected(found: Mismatch, locator: Locator) -> bool:
    """Whether it matters, and is more than a learnt basis admits to."""
    admitted = np.median(locator.unknown_mm[locator.basis.layout.points > 0])
    return found.matters and bool(found.sigma_mm > _BEYOND_KNOWN * admitted)


def allow_for_mismatch(locator: Locator, options: Options, waveforms: Array) -> list[Finding]:
    """If these events do not match the basis, widen the locator's σ and say so."""
    on_grid = options.method != LocateMethod.FIT
    probe = locator.with_method(Options("taylor2") if on_grid else Options(noise=options.noise))
    probe.aligns = True
    found = measure_mismatch(probe, waveforms)
    if not is_unexpected(found, locator) or (on_grid and found.size < _GRID_NOISE):
        return []
    locator.unknown_mm = np.maximum(locator.unknown_mm, found.sigma_mm)
    message = (
        f"the run does not match its basis: positions may be off by about {found.sigma_mm:.1f} mm "
        f"on each axis{'' if on_grid else ', and their σ now includes that'}; run psatool learn, "
        "or psatool calibrate if only the electronics differ"
    )
    return [Finding("basis-mismatch", message)]
