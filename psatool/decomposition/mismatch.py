"""Measure how far a run is from its basis, and what that does to positions.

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
from psatool.electronics.tails import crystal_baseline

_NEAREST_MM = 3.0  # closer events share the spline's own error, which the fit allows for
_MM_PER_ROOT = 3.5  # the error of a position, over the square root of `Mismatch.size`
_NEGLIGIBLE = 0.008  # a size that the right basis may show, and that stands for 0.3 mm
_BEYOND_KNOWN = 1.3  # times the σ that a learnt basis admits to: more is a new mismatch
_GRID_NOISE = 0.015  # the size that a grid method may show with the right basis
_TAILS = 20.0  # times the noise: baselines that vary more are the tails of earlier pulses
_EVENTS = 400  # the most energetic of a chunk: about ten in each segment
_FEWEST_PAIRS, _SIGNIFICANCE = 20, 4.0  # of neighbours, and in σ, for the sign test of products
_SIGNIFICANCE_IF_POOR = 3.0  # where a high χ² already leaves only a mismatch or correlated noise
# A run that is too short for pairs is judged by its whole residuals.
_FEWEST_EVENTS = 5  # for a median
_NOISE_CHI2 = 1.5  # that correlated noise may reach
_GROSS = 0.07  # a size that correlated noise and unresolved hits do not reach


class Mismatch(NamedTuple):
    """The residual that neighbouring events share."""

    size: float  # its norm, for a unit charge
    certain: bool  # whether it differs significantly from none
    unseen: float = 0.0  # the size that so few events could hide, at 2 σ; 0 if not measured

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

    def beyond(self, known_mm: Array) -> Array:
        """The error to add to each segment's σ, which already holds `known_mm`."""
        return np.sqrt((self.sigma_mm**2 - known_mm**2).clip(min=0))

    @property
    def matters(self) -> bool:
        return self.certain and self.size > _NEGLIGIBLE


def _neighbour_products(positions: Array, residuals: Array) -> Array:
    distance = np.linalg.norm(positions[:, None] - positions, axis=2)
    distance[distance < _NEAREST_MM] = np.inf
    rows = np.flatnonzero(np.isfinite(distance).any(axis=1))
    pairs = np.unique(np.sort([rows, distance[rows].argmin(axis=1)], axis=0), axis=1)
    return (residuals[pairs[0]] * residuals[pairs[1]]).sum(axis=1)


def measure_mismatch(
    locator: Locator, waveforms: Array, most: int = _EVENTS, significance: float = _SIGNIFICANCE
) -> Mismatch:
    """Measure it on the `most` energetic single-segment events. The method must give a shift."""
    _, pulses = locator.preprocess(waveforms)
    rows = np.flatnonzero((pulses.status == Status.GOOD) & (pulses.n_segments == 1))
    rows = np.sort(rows[np.argsort(-pulses.energy[rows], kind="stable")[:most]])
    if len(rows) < _FEWEST_PAIRS or not len((events := fit_events(locator, waveforms[rows])).row):
        return Mismatch(0.0, False)
    residuals = residuals_of(locator.basis, events)
    by_channel = np.broadcast_to(pulses.baseline, waveforms.shape[:2])[rows]
    baselines = crystal_baseline(by_channel, locator.detector)
    noise = np.median(pulses.noise[rows] * pulses.energy[rows])
    on_tails = bool(np.ptp(np.percentile(baselines, [10, 90])) > _TAILS * noise)
    segments = np.unique(events.segments[:, 0])
    parts = (in_segment(locator.basis, events, residuals, k, on_tails) for k in segments)
    products = np.concatenate([_neighbour_products(p.positions[:, 0], p.residuals) for p in parts])
    if len(products) < _FEWEST_PAIRS:
        return Mismatch(0.0, False)
    certain = np.sign(products).sum() > significance * np.sqrt(len(products))
    median, upper = np.quantile(products, [0.5, 0.5 + len(products) ** -0.5]).tolist()
    return Mismatch(max(median, 0) ** 0.5, bool(certain), (upper - median) ** 0.5)


def is_unexpected(found: Mismatch, locator: Locator) -> bool:
    """Whether the mismatch is significant and exceeds the one stored in the learnt basis."""
    return found.matters and bool(found.sigma_mm > _BEYOND_KNOWN * locator.known_mismatch_mm)


def remeasured_mismatch(
    locator: Locator, waveforms: Array, known: Mismatch | None, has_high_chi2: bool
) -> Mismatch | None:
    """Return the mismatch of these events if it is unexpected, and else None. A `known` one stays
    unless they show that it has ended."""
    significance = _SIGNIFICANCE_IF_POOR if has_high_chi2 else _SIGNIFICANCE
    found = measure_mismatch(locator, waveforms[: 4 * _EVENTS], significance=significance)
    is_fit = locator.options.method == "fit"
    if not found.unseen and not known and is_fit:  # too few neighbours, so judge whole residuals
        events = locator(waveforms[:_EVENTS]).events
        excess = ((events["chi2"] - _NOISE_CHI2) / events["signal_chi2"])[events["status"] == 0]
        if len(excess) >= _FEWEST_EVENTS:
            size = float(np.sqrt(max(np.median(excess), 0) * locator.basis.layout.signal_power))
            found = Mismatch(size, size > _GROSS)
    if is_unexpected(found, locator) and (is_fit or found.size >= _GRID_NOISE):
        return found
    has_ended = known and found.unseen and np.hypot(found.size, found.unseen) < known.size / 1.5
    is_explained = found.certain  # by what a learnt basis admits to, or else it is negligible
    return None if has_ended or is_explained else known


def mismatch_finding(mismatch: Mismatch, has_sigma: bool) -> Finding:
    """Report a mismatch. `has_sigma` says that the method gives a σ, which then includes it."""
    problem = (
        f"the run does not match its basis: positions may be off by about {mismatch.sigma_mm:.1f} "
        f"mm on each axis{', and their σ includes that' * has_sigma}"
    )
    advice = "run psatool learn, or psatool calibrate if only the electronics differ"
    return Finding("basis-mismatch", problem, advice=advice)
