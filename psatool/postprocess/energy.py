"""Give each event its best energy in keV, and make its hits add up to that.

The digitiser's filter runs over microseconds, so its energy beats anything that a short trace can
give. But it is used only where it agrees with the traces: it may hold a second pulse, or nonsense.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.chain import EnergyScale
from psatool.core.findings import Finding
from psatool.decomposition.locator import Located
from psatool.kernels.events.energies import TERMS, UNIT_MM, HitShares, measured_shares

_AGREEMENT, _AGREEMENT_KEV = 0.05, 10.0  # beyond this, the two did not measure the same pulse
_SCATTERS = 8.0  # median deviations of their ratio: the limit instead, where that is less
_CREDIBLE, _CREDIBLE_KEV = 3.0, 200.0  # the same for an event without hits: a factor, and a margin
_FEWEST_RESCALED = 10  # events, for the ratio of two energies
_SCALE_EVENTS = 200  # on which the traces' scale is measured against the digitiser's
_STATED_WITHIN = 0.15  # a digitiser that is further from the traces' stated keV has another unit
_CHANGED = 0.015  # of the digitiser's scale against the traces', since the energies were learnt


class Readings(NamedTuple):
    """A chunk's energies as the digitiser gave them, in keV. None is what the run lacks."""

    core: Array | None  # (events,)
    segments: Array | None  # (events, channels) in the basis's order, with anything for the core
    flagged: Array | None = None  # (events,) whether the digitiser saw a second pulse
    spare_cores: Array | None = None  # (events, copies) at other gains, in any unit

    @classmethod
    def of(cls, columns: Table, numbers: Array, core: int) -> "Readings":
        """Take the digitiser's energies from a chunk's `columns`, and put the segments' in the
        basis's order. `numbers` holds the run's number for each channel of the basis."""
        segments = columns.get("segment_energy")
        if segments is not None and segments.shape[1] < len(numbers) and core >= 0:
            numbers = (numbers - (numbers > numbers[core])).clip(max=segments.shape[1] - 1)
        fits = segments is not None and numbers.max() < segments.shape[1]
        ordered = (
            segments.take(numbers, axis=1).astype("f4") if segments is not None and fits else None
        )
        flags, cores = columns.get("pile_up_flags"), columns.get("raw_core_energies")
        flagged, spare = (
            None if flags is None else flags != 0,
            None if cores is None else cores[:, 1:],
        )
        return cls(columns.get("core_energy"), ordered, flagged, spare)


def ideal_scale(channels: int) -> EnergyScale:
    """The scale that changes nothing."""
    excess = np.zeros((channels, channels, TERMS), np.float32)
    return EnergyScale(np.ones(channels), 0.0, np.nan, False, np.zeros((channels, 3)), excess)


def hit_shares(located: Located, centres_mm: Array) -> HitShares:
    events, hits = located
    summed = np.bincount(hits["event"], hits["energy"], len(events["n_hits"])).clip(min=1e-30)
    offsets = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"]) - centres_mm[hits["segment"]]
    return HitShares(
        events["n_hits"].astype(np.int64),
        hits["segment"].astype(np.int64),
        hits["energy"] / summed[hits["event"]],
        offsets / UNIT_MM,
    )


def corrected_readings(
    located: Located, readings: Readings, scale: EnergyScale, core: int
) -> tuple[Array, Array | None, Array | None]:
    """Undo the gains, the trapping and the crosstalk of `scale`.

    Returns the share of each event's energy that the core reads; and in keV, where the run has
    them, the core's energy and the sum of the hit segments'.
    """
    is_learnt = np.isfinite(scale.gain)
    gain, segments = np.where(is_learnt, scale.gain, 1).astype(np.float32), readings.segments
    given = np.zeros((0, 0), np.float32) if segments is None else segments / gain
    hits = hit_shares(located, scale.centres_mm)
    of_core, of_segments, summed = measured_shares(hits, scale.excess, core, given)
    core_kev = readings.core
    if core_kev is not None and is_learnt[core]:
        core_kev = (core_kev - scale.offset_kev) / gain[core] / of_core
    if np.delete(is_learnt, core).any():
        summed /= of_segments
    return of_core, core_kev, None if segments is None else summed


def trace_energies(located: Located, trusts_fit: bool) -> Array:
    """Each event's energy as its traces give it: the sum of its hits, or the core's net charge.

    The fit uses every sample of every channel, and so is better, unless the basis is wrong.
    """
    events, hits = located
    if not trusts_fit:
        return events["total_energy"].astype(float)
    summed = np.bincount(hits["event"], hits["energy"], len(events["n_hits"]))
    return np.where(events["n_hits"] > 0, summed, events["total_energy"])


def agree(kev: Array, trace_kev: Array, within: float = _AGREEMENT) -> Array:
    """Whether the digitiser's energies `kev` are those of the pulses in the traces."""
    return (np.abs(trace_kev - kev) < within * trace_kev + _AGREEMENT_KEV) & (kev > 0)


class Energies:
    """Converts one crystal's energies to keV. Give it the chunks in the run's order.

    `scale` is what `learn` or `calibrate` found with a source, if anything. `is_in_kev` says
    whether the run states what a count is.
    """

    def __init__(
        self, scale: EnergyScale | None, channels: int, core: int, is_in_kev: bool
    ) -> None:
        self._scale, self._core, self._is_in_kev = scale or ideal_scale(channels), core, is_in_kev
        self._has_scale = scale is not None
        self._learnt = 1 / scale.trace_gain if scale and scale.traces_in_kev == is_in_kev else None
        self._ratios = np.zeros(0)  # of the digitiser's energies to the traces'
        self._measured: float | None = None
        self._within = _AGREEMENT  # the share by which the two may differ
        self.left_in_counts = False  # whether any hits were written without a scale in keV

    def __call__(
        self,
        located: Located,
        readings: Readings,
        trusts_fit: bool,
        nominal: float | None,
        rescaled: Sequence[Array] = (),
    ) -> Located:
        """`nominal` is the detmap's keV for a fitted count, which is used if nothing is better.
        `rescaled` are masks of events whose core trace has had its gain corrected."""
        (events, hits), total = located, trace_energies(located, trusts_fit)
        has_hits, core_kev, segment_kev = events["n_hits"] > 0, readings.core, None
        if self._has_scale or readings.segments is not None:
            share, core_kev, segment_kev = corrected_readings(
                located, readings, self._scale, self._core
            )
            total /= share
        if core_kev is not None and len(self._ratios) < _SCALE_EVENTS:
            usable = has_hits & (core_kev > 0) & (total > 0) & np.isnan(events["pile_up_ns"])
            usable &= True if readings.flagged is None else ~readings.flagged
            steady = usable & ~np.any([~usable, *rescaled], axis=0)
            usable = steady if steady.sum() >= _FEWEST_RESCALED else usable
            self._measure(core_kev[usable] / total[usable])
        kev_per_unit = self._measured or self._learnt or (1.0 if self._is_in_kev else nominal)
        self.left_in_counts |= kev_per_unit is None and bool(has_hits.any())
        total *= kev_per_unit or 1.0

        other = events["pile_up_energy"] * np.float32(kev_per_unit or 1.0)
        new: Table = {"pile_up_energy": other}
        if segment_kev is not None:
            is_known = has_hits & agree(segment_kev, total) & ~(segment_kev - total > other / 2)
            new["segment_sum_energy"] = np.where(is_known, segment_kev, np.nan).astype(np.float32)
        if core_kev is not None:
            core_kev = self._from_best_core(core_kev, total, readings.spare_cores)
            for rows in rescaled:  # a change of the preamplifier's gain is in this energy too
                if (known := rows & has_hits & (total > 0)).any():
                    change = np.median(core_kev[known] / total[known])
                    core_kev[rows] /= change if abs(change - 1) > _CHANGED else 1
            # The digitiser's sum also holds what the trace's end has cut off a second pulse.
            holds_both = has_hits & (core_kev - total > other / 2)
            other[holds_both] = (core_kev - total)[holds_both]
            is_own = agree(core_kev, total, self._within) & ~holds_both
            is_own &= True if readings.flagged is None else ~readings.flagged
            is_credible = (core_kev > 0) & ~(core_kev > _CREDIBLE * total + _CREDIBLE_KEV)
            total = np.where(np.where(has_hits, is_own, is_credible), core_kev, total)
        summed = np.bincount(hits["event"], hits["energy"], len(total))
        factors = np.divide(total, summed, out=np.ones(len(total)), where=summed > 0)
        factor = factors.astype(np.float32)[hits["event"]]
        scaled = {name: hits[name] * factor for name in ("energy", "sigma_energy")}
        return Located(events | {"total_energy": total.astype(np.float32)} | new, hits | scaled)

    def _from_best_core(self, core_kev: Array, total: Array, spare: Array | None) -> Array:
        """Where the core's energy is out of range, take that of a copy with a lower gain."""
        is_own, best = agree(core_kev, total, self._within), core_kev.copy()
        if spare is None or is_own.all() or is_own.sum() < _FEWEST_RESCALED:
            return best
        with np.errstate(all="ignore"):
            copies = spare * np.median(core_kev[is_own, None] / spare[is_own], axis=0)
            for kev in copies.T:
                best = np.where(~is_own & agree(kev, total, self._within), kev, best)
        return best

    def _measure(self, ratios: Array) -> None:
        """Take the traces' scale from the digitiser's energies, if most events agree on it."""
        self._ratios = np.r_[self._ratios, ratios]
        if len(ratios):
            ratio = float(np.median(self._ratios))
            scatter = float(np.median(np.abs(self._ratios / ratio - 1)))
            is_valid = scatter < _AGREEMENT
            is_valid &= not self._is_in_kev or abs(ratio / (self._learnt or 1) - 1) < _STATED_WITHIN
            self._measured = ratio if is_valid else None
            if len(self._ratios) >= _SCALE_EVENTS:
                self._within = min(_SCATTERS * scatter, _AGREEMENT)

    def findings(self) -> list[Finding]:
        """Warn if the digitiser is no longer scaled as it was when its energies were learnt."""
        if not (self._learnt and self._measured and len(self._ratios) >= _SCALE_EVENTS):
            return []
        if abs(change := self._measured / self._learnt - 1) < _CHANGED:
            return []
        problem = (
            f"the digitiser's energies are {change:+.1%} off the traces', compared with the run "
            "that the energy scale was learnt from, so one of the two has changed"
        )
        return [Finding("energy-scale", problem, advice="run psatool calibrate --source again")]
