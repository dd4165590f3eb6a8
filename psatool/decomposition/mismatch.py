"""Measure how far a run is from its basis, and what that does to positions.

χ² cannot tell: correlated noise and unresolved hits raise it too. But those differ from event to
event, whereas a wrong basis leaves much the same residual in all events near one place. So the
measure is the median dot product of the residuals of neighbouring events.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.status import Status
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import in_segment, residuals_of
from psatool.electronics.tails import crystal_baseline

_NEAREST_MM = 3.0  # closer events share the spline's own error, which the fit allows for
_MM_PER_ROOT = 3.5  # the error of a position, over the square root of `Mismatch.size`
_NEGLIGIBLE = 0.008  # a size that the right basis may show, and that stands for 0.3 mm
_BEYOND_KNOWN = 1.3  # times the σ that a learnt basis admits to: more is a new mismatch
_GRID_NOISE = 0.015  # the size that a grid method may show with the right basis
_TAILS = 20.0  # times the noise: baselines that vary more are the tails of earlier pulses
_EVENTS = 400  # the most energetic of a chunk: about ten in each segment
_FEWEST_PAIRS, _SIGNIFICANCE = 20, 4.0  # of neighbours, and in σ, for the sign test of products
# A run that is too short for pairs is judged by its whole residuals.
_FEWEST_EVENTS = 5  # for a median
_USUAL_CHANNELS = 16  # that the fit of one hit uses
_GROSS = 0.1  # a size that correlated noise and unresolved hits do not reach


class Mismatch(NamedTuple):
    """The residual that neighbouring events share."""

    size: float  # its norm, for a unit charge
    certain: bool  # whether it differs significantly from none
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
        """The same error, allowing for a mismatch that these events could hide."""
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
"""A list of (segment, its events' positions, their residuals on that segment's principal axes)."""


def _residuals(locator: Locator, waveforms: Array, most: int) -> Residuals:
    _, pulses = locator.preprocess(waveforms)
    rows = np.flatnonzero((pulses.status == Status.GOOD) & (pulses.n_segments == 1))
    rows = np.sort(rows[np.argsort(-pulses.energy[rows], kind="stable")[:most]])
    if not len(rows) or not len((events := fit_events(locator, waveforms[rows])).row):
        return []
    residuals, segments = residuals_of(locator.basis, events), np.unique(events.segments[:, 0])
    by_channel = np.broadcast_to(pulses.baseline, waveforms.shape[:2])[rows]
    baselines = crystal_baseline(by_channel, locator.detector)
    noise = np.median(pulses.noise[rows] * pulses.energy[rows])
    on_tails = bool(np.ptp(np.percentile(baselines, [10, 90])) > _TAILS * noise)
    parts = {k: in_segment(locator.basis, events, residuals, k, on_tails) for k in segments}
    return [(k, part.positions[:, 0], part.residuals) for k, part in parts.items()]


def _judge(residuals: Residuals) -> Mismatch:
    parts = [np.zeros(0)]
    for segment in {entry[0] for entry in residuals}:
        _, positions, values = zip(*(e for e in residuals if e[0] == segment), strict=True)
        parts.append(_neighbour_products(np.concatenate(positions), np.concatenate(values)))
    products = np.concatenate(parts)
    if len(products) < _FEWEST_PAIRS:
        return Mismatch(0.0, False)
    certain = np.sign(products).sum() > _SIGNIFICANCE * np.sqrt(len(products))
    median, upper = np.quantile(products, [0.5, 0.5 + len(products) ** -0.5]).tolist()
    return Mismatch(max(median, 0) ** 0.5, bool(certain), (upper - median) ** 0.5)


def measure_mismatch(locator: Locator, waveforms: Array, most: int = _EVENTS) -> Mismatch:
    """Measure it on the `most` energetic single-segment events. The method must give a shift."""
    return _judge(_residuals(locator, waveforms, most))


def is_unexpected(found: Mismatch, locator: Locator) -> bool:
    """Whether a mismatch matters, and is more than a learnt basis admits to."""
    return found.matters and bool(found.sigma_mm > _BEYOND_KNOWN * locator.known_mismatch_mm)


class MismatchTally:
    """Accumulates a run's mismatch over chunks, which may each be too short to show it."""

    def __init__(self) -> None:
        self.extra_mm: Array | None = None  # by segment, to add to each σ
        self._residuals: Residuals = []
        self._worst_mm, self._on_grid = 0.0, False
        self._basis: Callable[[], object] = lambda: None  # weak, as a basis is large

    def forget_events(self) -> None:
        """Start again after the run has changed. A mismatch that was found stays reported."""
        self._residuals = []

    def add(self, locator: Locator, waveforms: Array, on_grid: bool) -> None:
        """Add a chunk's traces. `on_grid` says that the run is located by a grid method."""
        if self._basis() is not locator.basis:  # residuals on other axes cannot be compared
            self._basis, self._residuals = weakref.ref(locator.basis), []
        self._residuals += _residuals(locator, waveforms[: 4 * _EVENTS], _EVENTS)
        found, self._on_grid = _judge(self._residuals), on_grid
        if not (on_grid and found.size < _GRID_NOISE):
            self._note(found, locator)

    def add_few(self, locator: Locator, chi2: Array, noise: Array) -> None:
        """Judge events that are too few to have neighbours, which shows only a gross mismatch.

        `chi2` and `noise` are by event, the latter as a share of the event's charge.
        """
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
        """Whether a mismatch larger than this `Mismatch.size` has been found."""
        return self._worst_mm > Mismatch(size, True).sigma_mm

    def findings(self) -> list[Finding]:
        if not self._worst_mm:
            return []
        problem = (
            f"the run does not match its basis: positions may be off by about {self._worst_mm:.1f} "
            f"mm on each axis{'' if self._on_grid else ', and their σ includes that'}"
        )
        advice = "run psatool learn, or psatool calibrate if only the electronics differ"
        return [Finding("basis-mismatch", problem, advice=advice)]
