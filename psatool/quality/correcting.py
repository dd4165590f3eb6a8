"""Apply the corrections that are in force to a chunk's traces, and decompose the result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, groups
from psatool.core.options import LocateMethod, Options
from psatool.core.status import Status
from psatool.decomposition.locator import Located, Locator, merged, with_status
from psatool.decomposition.pile_up import UsualEvent
from psatool.quality.clipping import Censored
from psatool.quality.corrections import Correction, LeaveOut
from psatool.quality.locators import LocatorCache
from psatool.quality.refill import refilled
from psatool.quality.samples import Unpad, common_extent
from psatool.quality.spans import Masks

# A hit cannot be trusted if this share of its image charges' power is on channels that are left
# out: the first if its own segment is left out too, the second if it is not.
_MOST_LEFT_OUT = (0.15, 0.6)
MONITORED = ("noise", "imbalance", "second_edge")  # columns of `decompose` that are not written
_LARGE_HIT = 0.2  # of the event's energy; a smaller hit does not spoil the others


class EventGroup(NamedTuple):
    """The events of a chunk that have had the same corrections, and so share a locator."""

    rows: Array  # in the chunk
    traces: Array  # (rows, channels, samples), without any padding
    locator: Locator
    first_sample: int = 0  # of `traces`, in the recorded trace
    unreliable: Array | None = None  # (rows,) whether too many samples had to be filled in


class CorrectedTraces(NamedTuple):
    """A chunk's traces, ready to be decomposed."""

    corrections: "Corrections"
    masks: Masks  # the events to which each correction was applied
    changed: Masks  # the events in which it found something to change
    groups: list[EventGroup]


class SecondFit(NamedTuple):
    """The results of a chunk's suspected events, which were fitted again for a second pulse."""

    usual: UsualEvent  # that they were compared with
    parts: list[tuple[Array, Located]]  # rows of the chunk, and their results


class Decomposed(NamedTuple):
    """A chunk's hits, with the traces that they were fitted to."""

    traces: CorrectedTraces
    located: Located
    second_fit: SecondFit | None = None


@dataclass(frozen=True, eq=False)
class Corrections:
    """The corrections that are in force for one crystal, and how its events are then fitted.

    It never changes, so any thread may use it. The monitor replaces it when the run changes.
    """

    locators: LocatorCache
    options: Options
    in_force: tuple[Correction, ...] = ()
    conservative: bool = False  # the basis fits badly: split a hit only on strong evidence

    def apply(self, waveforms: Array, masks: Masks | None = None) -> CorrectedTraces:
        """Correct (events, channels, samples). Given `masks`, apply these corrections instead."""
        if masks is None:
            masks = {correction: np.ones(len(waveforms), bool) for correction in self.in_force}
        if not masks or not len(waveforms):
            locator = self.locators.locator(self.options)
            group = EventGroup(np.arange(len(waveforms)), waveforms, locator)
            return CorrectedTraces(self, masks, {}, [group])
        (traces, changed), found = corrected_copy(waveforms, masks), []
        for rows, corrections in alike(masks, len(waveforms)):
            first, stop = np.zeros(len(rows), int), np.full(len(rows), traces.shape[2])
            if any(isinstance(correction, Unpad) for correction in corrections):
                first, stop = Unpad.extent(waveforms[rows])
            for equally_long in groups(first * (traces.shape[2] + 1) + stop).values():
                samples = slice(int(first[equally_long[0]]), int(stop[equally_long[0]]))
                found.append(
                    self._group(waveforms, traces, rows[equally_long], samples, corrections)
                )
        return CorrectedTraces(self, masks, changed, found)

    def _group(
        self, recorded: Array, traces: Array, rows: Array, samples: slice, applied: list[Correction]
    ) -> EventGroup:
        """Cut out these rows and samples, and fill in any that were clipped or suppressed."""
        traces, unreliable = traces[rows, :, samples], None
        locator = self.locators.locator(self.options, applied, traces.shape[2])
        if censored := [correction for correction in applied if isinstance(correction, Censored)]:
            probe = self.locators.locator(probe_of(self.options), applied, traces.shape[2])
            stored = recorded[rows, :, samples].astype(np.float32)
            traces, unreliable = refilled(self.locators.basis, probe, traces, stored, censored)
        return EventGroup(rows, traces, locator, samples.start, unreliable)


def decompose(traces: CorrectedTraces) -> Decomposed:
    """Find each event's hits and time shift."""
    parts = []
    for group in traces.groups:
        prepared, pulses = group.locator.preprocess(group.traces)
        located = group.locator.search(prepared, pulses, 0, traces.corrections.conservative)
        located.events["second_edge"] = pulses.second_edge
        # The monitor follows these two columns, to notice when the run changes.
        located.events["noise"] = pulses.noise * pulses.energy
        surplus = np.abs(np.einsum("nk->n", pulses.charges) - 1)
        located.events["imbalance"] = surplus / (pulses.noise + 1e-9)
        if group.unreliable is not None:
            located = with_status(located, group.unreliable, Status.DAMAGED)
        located.events["shift_ns"] += group.first_sample * group.locator.recording.sample_period_ns
        parts.append((group.rows, located))
    return Decomposed(traces, merged(parts))


def alike(masks: Masks, events: int) -> Iterator[tuple[Array, list[Correction]]]:
    """Group a chunk's events by their corrections: yields rows, and the corrections in order."""
    corrections = sorted(masks, key=lambda correction: correction.step)
    keys = np.zeros(events, np.int64)
    for correction in corrections:
        keys = np.unique(2 * keys + masks[correction], return_inverse=True)[1]
    for rows in groups(keys).values() or [keys]:
        yield rows, [correction for correction in corrections if masks[correction][rows].all()]


def corrected_copy(waveforms: Array, masks: Masks) -> tuple[Array, Masks]:
    """A float32 copy with the corrections applied, and the events that each has changed."""
    with np.errstate(all="ignore"):
        traces, changed = waveforms.astype(np.float32), {}
        for correction in sorted(masks, key=lambda correction: correction.step):
            rows = changed[correction] = masks[correction].copy()
            selected = traces if rows.all() else traces[rows]
            needed = correction.apply(selected) if len(selected) else None
            if selected is not traces:
                traces[rows] = selected
            if needed is not None:
                rows[masks[correction]] = needed
    return traces, changed


def for_inspection(waveforms: Array, masks: Masks) -> Array:
    """The corrected traces as one array, cut to a length at which none has padding."""
    if not masks:
        return waveforms
    traces = corrected_copy(waveforms, masks)[0]
    padded = any(isinstance(correction, Unpad) for correction in masks) and len(traces)
    return np.ascontiguousarray(traces[:, :, common_extent(waveforms)]) if padded else traces


def for_output(waveforms: Array, traces: CorrectedTraces) -> tuple[Array, Array]:
    """The corrected traces that `correct` writes, and each event's true sample period in ns.

    A channel that the fit leaves out, or a clipped sample that it fills in, stays as recorded.
    """
    masks = {c: mask for c, mask in traces.masks.items() if not isinstance(c, LeaveOut)}
    written = corrected_copy(waveforms, masks)[0] if masks else waveforms
    censored = [correction for correction in masks if isinstance(correction, Censored)]
    period_ns = np.empty(len(waveforms), np.float32)
    for rows, fitted, locator, first, _ in traces.groups:
        period_ns[rows] = locator.recording.sample_period_ns
        if any(correction.restores for correction in censored):  # the fit has subtracted a tone
            samples = slice(first, first + fitted.shape[2])
            keep = np.zeros(fitted.shape, bool) | locator.readout.response.dead[:, None]
            for correction in (c for c in censored if not c.restores):
                keep |= correction.missing(waveforms[rows, :, samples].astype(np.float32))
            written[rows, :, samples] = np.where(keep, written[rows, :, samples], fitted)
    return written, period_ns


def probe_of(options: Options) -> Options:
    """Return the options with which the monitor judges a run: a method that measures the shift."""
    if options.method == LocateMethod.FIT:
        return replace(options, align="auto", max_shift_ns=None)
    return Options("taylor2", noise=options.noise)


def flag_hits_among_dead_channels(result: Decomposed) -> Located:
    """Mark an event as damaged if too much of a large hit's image charge was left out."""
    locators, masks = result.traces.corrections.locators, result.traces.masks
    if not masks and np.count_nonzero(locators.readout.response.dead) < 2:
        return result.located
    (events, hits), layout = result.located, locators.basis.layout
    unreliable = np.zeros(len(events["status"]), bool)
    for group in result.traces.groups:
        if (dead := group.locator.readout.response.dead).sum() > 1:
            power = layout.image_power.astype(float)
            blind = power @ dead > np.where(dead, *_MOST_LEFT_OUT) * power.sum(axis=1)
            large = hits["energy"] > _LARGE_HIT * events["total_energy"][hits["event"]]
            affected = hits["event"][large & blind[hits["segment"]]]
            unreliable[group.rows] = np.isin(group.rows, affected)
    return with_status(result.located, unreliable, Status.DAMAGED)
