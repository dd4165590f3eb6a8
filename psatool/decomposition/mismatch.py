"""How far a run is from its basis, and what that does to positions.

χ² cannot tell: correlated noise and unresolved hits raise it too. But those differ from event to
event, whereas a wrong basis leaves much the same residual in all events near one place. So the
measure is the median dot product of the residuals of neighbouring events.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.status import Status
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import in_segment, residuals_of

_NEAREST_MM = 3.0  # closer events share the spline's own error, which the fit allows for
_MM_PER_ROOT, _NEGLIGIBLE = 3.5, 0.008
_BEYOND_KNOWN = 1.3  # times the σ that a learnt basis admits to
_GRID_NOISE = 0.015  # what a grid method may show with the right basis
_FEWEST_EVENTS, _USUAL_CHANNELS, _GROSS = 5, 16, 0.1  # for `add_few`
_EVENTS, _FEWEST_PAIRS, _SIGNIFICANCE = 400, 20, 4.0


class Mismatch(NamedTuple):
    size: float  # the norm of the shared residual, for a unit charge
    certain: bool
    unseen: float = 0.0  # the size that so few events could hide, at two standard deviations

    @property
    def sigma_mm(self) -> float:
        """The error of positions, on each axis, that goes with it.

        Most of a basis's error imitates another position and leaves no residual, so this rule is
        empirical: docs/learning.md says how well it holds.
        """
        return _MM_PER_ROOT * self.size**0.5

    @property
    def possible_mm(self) -> float:
        return _MM_PER_ROOT * max(self.size, self.unseen) ** 0.5

    @property
    def matters(self) -> bool:
        return self.certain and self.size > _NEGLIGIBLE


def _neighbour_products(positions: Array, residuals: Array) -> Array:
    distance = np.linalg.norm(positions[:, None] - positions, axis=2)
    distance[distance < _NEAREST_MM] = np.inf
    rows = np.flatnonzero(np.isfinite(distance).any(axis=1))
    pairs = np.unique(np.sort([rows, distance[rows].argmin(axis=1)], axis=0), axis=1)
    return (residuals[pairs[0]] * residuals[pairs[1]]).sum(axis=1)


Residuals = list[tuple[int, Array, Array]]
"""Segments, each with positions of events and their residuals on its axes."""


def _residuals(locator: Locator, waveforms: Array, most: int) -> Residuals:
    _, pulses = locator.preprocess(waveforms)
    rows = np.flatnonzero((pulses.status == Status.GOOD) & (pulses.n_segments == 1))
    rows = np.sort(rows[np.argsort(-pulses.energy[rows], kind="stable")[:most]])
    if not len(rows) or not len((events := fit_events(locator, waveforms[rows])).row):
        return []
    residuals, segments = residuals_of(locator.basis, events), np.unique(events.segments[:, 0])
    each = (in_segment(locator.basis, events, residuals, segment) for segment in segments)
    return [(k, own.positions[:, 0], own.residuals) for k, own in zip(segments, each, strict=True)]


def _judge(residuals: Residuals) -> Mismatch:
    products = [np.zeros(0)]
    for segment in {each[0] for each in residuals}:
        _, positions, own = zip(*(each for each in residuals if each[0] == segment), strict=True)
        products.append(_neighbour_products(np.concatenate(positions), np.concatenate(own)))
    each = np.concatenate(products)
    if len(each) < _FEWEST_PAIRS:
        return Mismatch(0.0, False)
    certain = np.sign(each).sum() > _SIGNIFICANCE * np.sqrt(len(each))
    median, upper = np.quantile(each, [0.5, 0.5 + len(each) ** -0.5]).tolist()
    return Mismatch(max(median, 0) ** 0.5, bool(certain), (upper - median) ** 0.5)


def measure_mismatch(locator: Locator, waveforms: Array, most: int = _EVENTS) -> Mismatch:
    """From the `most` energetic events that hit one segment. The method must give a shift."""
    return _judge(_residuals(locator, waveforms, most))


def is_unexpected(found: Mismatch, locator: Locator) -> bool:
    """Whether it matters, and is more than a learnt basis admits to."""
    admitted = np.median(locator.unknown_mm[locator.basis.layout.points > 0])
    return found.matters and bool(found.sigma_mm > _BEYOND_KNOWN * admitted)


class MismatchTally:
    """The mismatch of a run that comes in stretches, which may each be too short to show it."""

    def __init__(self) -> None:
        self.extra_mm: Array | None = None  # by segment, to add to each σ
        self._residuals: Residuals = []
        self._worst_mm, self._on_grid = 0.0, False
        self._basis: object = None

    def afresh(self) -> "MismatchTally":
        """The run has changed. What was found stays."""
        self._residuals = []
        return self

    def add(self, locator: Locator, waveforms: Array, on_grid: bool) -> None:
        if self._basis != id(locator.basis):  # other axes
            self._basis, self._residuals = id(locator.basis), []
        self._residuals += _residuals(locator, waveforms[: 4 * _EVENTS], _EVENTS)
        found, self._on_grid = _judge(self._residuals), on_grid
        if not (on_grid and found.size < _GRID_NOISE):
            self._note(found, locator)

    def add_few(self, locator: Locator, chi2: Array, noise: Array) -> None:
        """Events too few to have neighbours show only a gross mismatch, by all that their fits
        leave. `noise` is for a unit charge."""
        known, samples = np.isfinite(chi2), _USUAL_CHANNELS * locator.basis.layout.window
        if np.count_nonzero(known) >= _FEWEST_EVENTS:
            left = np.median((chi2[known] - 1).clip(min=0) * noise[known] ** 2)
            size = float(np.sqrt(left * samples))
            self._note(Mismatch(size, size > _GROSS), locator)

    def _note(self, found: Mismatch, locator: Locator) -> None:
        if is_unexpected(found, locator):
            self._worst_mm = max(self._worst_mm, found.sigma_mm)
            self.extra_mm = np.sqrt((found.sigma_mm**2 - locator.unknown_mm**2).clip(min=0))

    def exceeds(self, size: float) -> bool:
        return self._worst_mm > Mismatch(size, True).sigma_mm

    def findings(self) -> list[Finding]:
        if not self._worst_mm:
            return []
        message = (
            f"the run does not match its basis: positions may be off by about {self._worst_mm:.1f} "
            f"mm on each axis{'' if self._on_grid else ', and their σ includes that'}; run psatool "
            "learn, or psatool calibrate if only the electronics differ"
        )
        return [Finding("basis-mismatch", message)]
