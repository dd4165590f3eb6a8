"""Give each event its best energy in keV, and make its hits add up to that.

The digitiser's filter runs over microseconds, so its energy beats anything that a short trace can
give. It stands unless there is evidence against it: a second pulse, its own flag, or its range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, positions
from psatool.core.chain import EnergyScale
from psatool.core.located import Located
from psatool.kernels.events.energies import TERMS, UNIT_MM, HitShares, measured_shares

_SEGMENTS_WITHIN = 0.05  # of the energy: beyond this, the segments did not measure the same pulse
# The digitiser and the traces may differ by this share, these keV, and so many σ of the run's own
# scatter. The share allows for traces that are not quite linear.
_WITHIN, _WITHIN_KEV, _WITHIN_SIGMAS = 0.02, 10.0, 5.0
_CREDIBLE, _CREDIBLE_KEV = 3.0, 200.0  # a factor and a margin, beyond which a value has overflowed
FEWEST_EVENTS = 10  # for a ratio of two energies that replaces a known one
WORST_SCATTER = 0.1  # of that ratio; if it is larger, the digitiser's values are not these events'


class DigitiserEnergies(NamedTuple):
    """A chunk's energies as the digitiser gave them, in keV. None is what the run lacks."""

    core: Array | None = None  # (events,)
    segments: Array | None = None  # (events, channels) in the basis's order; anything for the core
    flagged: Array | None = None  # (events,) whether the digitiser saw a second pulse
    spare_cores: Array | None = None  # (events, copies) at other gains, in any unit

    @classmethod
    def of(cls, columns: Table, numbers: Array, core: int) -> "DigitiserEnergies":
        """Take the digitiser's energies from a chunk's `columns`, and put the segments' in the
        basis's order. `numbers` holds the run's number for each channel of the basis."""
        segments = columns.get("segment_energy")
        if segments is not None and segments.shape[1] < len(numbers) and core >= 0:
            numbers = (numbers - (numbers > numbers[core])).clip(max=segments.shape[1] - 1)
        if segments is not None:
            fits = numbers.max() < segments.shape[1]
            segments = segments.take(numbers, axis=1).astype("f4") if fits else None
        flags, cores = columns.get("pile_up_flags"), columns.get("raw_core_energies")
        flagged = None if flags is None else flags != 0
        return cls(
            columns.get("core_energy"), segments, flagged, None if cores is None else cores[:, 1:]
        )

    @classmethod
    def joined(cls, parts: Sequence["DigitiserEnergies"]) -> "DigitiserEnergies":
        """Join consecutive chunks' energies. Those that any chunk lacks become None."""
        return cls._make(
            None if any(part is None for part in column) else np.concatenate(column)
            for column in zip(*parts, strict=True)
        )

    def select(self, rows: Array | slice) -> "DigitiserEnergies":
        return DigitiserEnergies(*(None if column is None else column[rows] for column in self))


class EnergyConversion(NamedTuple):
    """How one crystal's measured energies become keV. The first four fields are given."""

    core: int  # its channel in the basis
    learnt: EnergyScale | None = None  # by `learn` or `calibrate`, with a source
    is_in_kev: bool = False  # whether the run states what a count is
    nominal: float | None = None  # the detmap's keV for a count of the core, without its gain
    ratio: float | None = None  # of the digitiser's energies to the traces'
    scatter: float = 0.0  # the relative σ of that ratio
    first_ratio: float | None = None  # to the core's net charge, at the start of the run
    gain: float = 1.0  # by which a fault of the core's preamplifier has raised the digitiser's
    ceiling: float = np.inf  # the value that the digitiser gives for a pulse beyond its range

    @property
    def stated(self) -> float | None:
        """The keV for one unit of the traces' energies, as far as the user's files say."""
        if self.learnt and self.learnt.traces_in_kev == self.is_in_kev:
            return 1 / self.learnt.trace_gain
        return 1.0 if self.is_in_kev else self.nominal

    @property
    def kev_per_unit(self) -> float | None:
        return self.ratio if self.ratio and self.scatter < WORST_SCATTER else self.stated


class MeasuredEnergies(NamedTuple):
    """The measures of each event's energy, with the learnt gains, trapping and crosstalk undone."""

    traces: Array  # in the traces' own unit
    core: Array | None  # the digitiser's, in keV
    segments: Array | None  # the sum of the digitiser's energies of the hit segments


def ideal_scale(channels: int) -> EnergyScale:
    """The scale that changes nothing."""
    excess = np.zeros((channels, channels, TERMS), np.float32)
    return EnergyScale(np.ones(channels), 0.0, np.nan, False, np.zeros((channels, 3)), excess)


def hit_shares(located: Located, centres_mm: Array) -> HitShares:
    events, hits = located
    offsets = positions(hits) - centres_mm[hits["segment"]]
    return HitShares(
        events["n_hits"].astype(np.int64),
        hits["segment"].astype(np.int64),
        hits["energy"] / located.hit_sums.clip(min=1e-30)[hits["event"]],
        offsets / UNIT_MM,
    )


def measure_energies(
    located: Located, given: DigitiserEnergies, conversion: EnergyConversion, trusts_fit: bool
) -> MeasuredEnergies:
    """Collect the measures of each event's energy. That of the traces is the sum of its hits if
    `trusts_fit`, since the fit uses every sample, and otherwise the core's net charge."""
    traces, core = located.events["total_energy"].astype(float), conversion.core
    if trusts_fit:
        traces = np.where(located.events["n_hits"] > 0, located.hit_sums, traces)
    if conversion.learnt:
        scale = conversion.learnt
    elif given.segments is not None:
        scale = ideal_scale(given.segments.shape[1])
    else:
        return MeasuredEnergies(traces, given.core, None)
    is_learnt = np.isfinite(scale.gain)
    gain = np.where(is_learnt, scale.gain, 1).astype(np.float32)
    segments = np.zeros((0, 0), np.float32) if given.segments is None else given.segments / gain
    hits = hit_shares(located, scale.centres_mm)
    of_core, of_segments, summed = measured_shares(hits, scale.excess, core, segments)
    core_kev = given.core
    if core_kev is not None and is_learnt[core]:
        core_kev = (core_kev - scale.offset_kev) / gain[core] / of_core
    if np.delete(is_learnt, core).any():
        summed /= of_segments
    return MeasuredEnergies(traces / of_core, core_kev, None if given.segments is None else summed)


def agree(kev: Array, trace_kev: Array, within: float = _SEGMENTS_WITHIN) -> Array:
    """Whether the digitiser's energies `kev` are those of the pulses in the traces."""
    return (np.abs(trace_kev - kev) < within * trace_kev + _WITHIN_KEV) & (kev > 0)


def in_kev(
    located: Located,
    measured: MeasuredEnergies,
    given: DigitiserEnergies,
    conversion: EnergyConversion,
) -> tuple[Located, Array]:
    """Choose each event's `total_energy`, and scale its hits to that. Also returns a mask of the
    events whose traces disagree with the digitiser for no known reason."""
    (events, hits), kev_per_unit = located, conversion.kev_per_unit or 1.0
    total, has_hits = measured.traces * kev_per_unit, events["n_hits"] > 0
    other = events["pile_up_energy"] * np.float32(kev_per_unit)
    stands, is_contradicted = np.zeros((2, located.size), bool)
    new: Table = {"pile_up_energy": other}
    if measured.segments is not None:
        is_known = agree(measured.segments, total) & ~(measured.segments - total > other / 2)
        new["segment_sum_energy"] = np.where(is_known & has_hits, measured.segments, np.nan)
    if measured.core is not None and conversion.scatter < WORST_SCATTER:
        within = _WITHIN + _WITHIN_SIGMAS * conversion.scatter
        own = measured.core / conversion.gain
        kev = _from_best_core(own, total, given.spare_cores, within)
        agrees = agree(kev, total, within)
        in_range = (kev > 0) & ~(kev > _CREDIBLE * total + _CREDIBLE_KEV)
        in_range &= (kev != own) | (np.asarray(given.core) < conversion.ceiling)
        # The digitiser's sum also holds what the trace's end has cut off a second pulse.
        holds_both = has_hits & in_range & (kev - total > other / 2)
        other[holds_both] = (kev - total)[holds_both]
        is_piled_up = holds_both | (np.isfinite(other) & ~agrees)
        is_piled_up |= False if given.flagged is None else given.flagged
        if given.segments is not None:  # a pulse beyond the trace shows in a segment without a hit
            rows = np.flatnonzero(kev - total > _WITHIN_KEV)
            stray_kev = _elsewhere(located.select(rows), given.segments[rows], conversion.core)
            is_piled_up[rows] |= stray_kev > _WITHIN_KEV
        stands = in_range & ~(is_piled_up & has_hits)
        is_contradicted = stands & has_hits & ~agrees
        total = np.where(stands, kev, total)
    new = {k: v.astype(np.float32) for k, v in (new | {"total_energy": total}).items()}
    factor = (total / located.hit_sums.clip(min=1e-30))[hits["event"]].astype(np.float32)
    scaled = {name: hits[name] * factor for name in ("energy", "sigma_energy")}
    new["energy_source"] = stands.view(np.uint8)
    return Located(events | new, hits | scaled), is_contradicted


def _elsewhere(located: Located, segments: Array, core: int) -> Array:
    """Return the digitiser's largest energy in any segment in which an event has no hit."""
    others = np.where(np.arange(segments.shape[1]) == core, 0, segments)
    others[located.hits["event"], located.hits["segment"]] = 0
    return np.nan_to_num(others).max(axis=1)


def _from_best_core(core_kev: Array, total: Array, spare: Array | None, within: float) -> Array:
    """Where the core's energy is out of range, take that of a copy with a lower gain."""
    agrees, best = agree(core_kev, total, within), core_kev
    if spare is None or agrees.all() or agrees.sum() < FEWEST_EVENTS:
        return best
    with np.errstate(all="ignore"):
        for kev in (spare * np.median(core_kev[agrees, None] / spare[agrees], axis=0)).T:
            best = np.where(~agrees & agree(kev, total, within), kev, best)
    return best
