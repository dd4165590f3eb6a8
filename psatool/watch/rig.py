"""Locate events with mends, of which each event may have its own."""

import threading
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, groups
from psatool.core.chain import Readout
from psatool.core.options import LocateMethod, Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import Located, Locator, merged, with_status
from psatool.watch.censored import Censored
from psatool.watch.mends import Mend
from psatool.watch.refill import refilled
from psatool.watch.samples import Unpad, common_extent
from psatool.watch.spans import Masks

_KEPT_LOCATORS = 6
# Shares of a segment's transients on channels that are left out, beyond which a hit in it cannot
# be trusted: if the segment itself is left out too, and if it is not.
_UNSEEN = (0.15, 0.6)


class Mended(NamedTuple):
    """`located.events` also has `noise` and `imbalance`, by which a change in the run shows."""

    located: Located
    needed: Masks  # the events that each mend has changed


def alike(masks: Masks, events: int) -> Iterator[tuple[Array, list[Mend]]]:
    """The rows that have the same mends, and those in their order."""
    mends = sorted(masks, key=lambda mend: mend.rank)
    keys = np.zeros(events, np.int64)
    for mend in mends:
        keys = np.unique(2 * keys + masks[mend], return_inverse=True)[1]
    for rows in groups(keys).values() or [keys]:
        yield rows, [mend for mend in mends if masks[mend][rows].all()]


def treated(waveforms: Array, masks: Masks) -> tuple[Array, Masks]:
    """A float32 copy with the mends applied, and the events that each has changed."""
    with np.errstate(all="ignore"):
        traces, needed = waveforms.astype(np.float32), {}
        for mend in sorted(masks, key=lambda mend: mend.rank):
            rows = needed[mend] = masks[mend].copy()
            own = traces if rows.all() else traces[rows]
            changed = mend.apply(own) if len(own) else None
            if own is not traces:
                traces[rows] = own
            if changed is not None:
                rows[masks[mend]] = changed
    return traces, needed


def for_inspection(waveforms: Array, masks: Masks) -> Array:
    """`treated`, and cut to one length without padding. Without mends, `waveforms` themselves."""
    if not masks:
        return waveforms
    traces = treated(waveforms, masks)[0]
    padded = any(isinstance(mend, Unpad) for mend in masks) and len(traces)
    return np.ascontiguousarray(traces[:, :, common_extent(waveforms)]) if padded else traces


def probe_of(options: Options) -> Options:
    """The method by which a run is judged: the user's, if that measures the shift."""
    if options.method == LocateMethod.FIT:
        return replace(options, align="auto", max_shift_ns=None)
    return Options("taylor2", noise=options.noise)


class Rig:
    """A basis with a run's read-out. Threads may share it."""

    def __init__(self, basis: Basis, recording: Recording, readout: Readout) -> None:
        self.basis, self.recording, self.readout = basis, recording, readout
        self._locators: dict[object, Locator] = {}
        self._lock = threading.Lock()
        self.wary = False

    def made_wary(self) -> "Rig":
        """See `Locator.search`."""
        rig = copy(self)
        rig.wary = True
        return rig

    def locator(self, options: Options, mends: list[Mend], samples: int | None = None) -> Locator:
        changes = tuple(mend for mend in mends if mend.changes_setup)
        key = options, changes, samples or self.recording.samples
        with self._lock:
            locator = self._locators.pop(key, None)
            if locator is None:
                setup = replace(self.recording, samples=key[2]), self.readout.response
                for mend in changes:
                    setup = mend.adjust(setup)
                readout = self.readout._replace(response=setup[1])
                locator = Locator(self.basis, setup[0], options, readout)
            self._locators = dict([*self._locators.items(), (key, locator)][-_KEPT_LOCATORS:])
            return locator

    def keep_only(self, options: Options, mends: list[Mend]) -> None:
        """Release the memory of the others."""
        changes = tuple(mend for mend in mends if mend.changes_setup)
        with self._lock:
            kept = {k: v for k, v in self._locators.items() if k[:2] == (options, changes)}  # type: ignore[index]
            self._locators = kept

    def locate(self, waveforms: Array, masks: Masks, options: Options) -> Mended:
        if not masks or not len(waveforms):
            return Mended(_locate(self.locator(options, []), waveforms, self.wary), {})
        (traces, needed), parts = treated(waveforms, masks), []
        for rows, mends in alike(masks, len(waveforms)):
            first, stop = np.zeros(len(rows), int), np.full(len(rows), traces.shape[2])
            if any(isinstance(mend, Unpad) for mend in mends):
                first, stop = Unpad.extent(waveforms[rows])
            for own in groups(first * (traces.shape[2] + 1) + stop).values():
                kept = slice(first[own[0]], stop[own[0]])
                locator = self.locator(options, mends, int(kept.stop - kept.start))
                part, doubtful = traces[rows[own], :, kept], np.zeros(len(own), bool)
                if censored := [mend for mend in mends if isinstance(mend, Censored)]:
                    probe = self.locator(probe_of(options), mends, part.shape[2])
                    stored = waveforms[rows[own], :, kept].astype(np.float32)
                    part, doubtful = refilled(self.basis, probe, part, stored, censored)
                located = with_status(_locate(locator, part, self.wary), doubtful, Status.DAMAGED)
                located.events["shift_ns"] += kept.start * locator.recording.sample_period_ns
                parts.append((rows[own], located))
        return Mended(merged(parts), needed)

    def without_the_unseen(self, located: Located, masks: Masks) -> Located:
        """Flag the events whose larger hits lie among channels that are left out."""
        if not masks and np.count_nonzero(self.readout.response.dead) < 2:
            return located
        events, hits = located
        doubtful = np.zeros(len(events["status"]), bool)
        for rows, mends in alike(masks, len(doubtful)):
            setup = self.recording, self.readout.response
            for mend in mends:
                setup = mend.adjust(setup)
            if (dead := setup[1].dead).sum() > 1:
                layout = self.basis.layout
                power = layout.transients[1] * (1 - np.eye(len(dead)))
                power[:, [layout.core] * (layout.core >= 0)] = 0
                unseen = power @ dead > np.where(dead, *_UNSEEN) * power.sum(axis=1)
                large = hits["energy"] > 0.2 * events["total_energy"][hits["event"]]
                doubtful[rows] = np.isin(rows, hits["event"][large & unseen[hits["segment"]]])
        return with_status(located, doubtful, Status.DAMAGED)


def _locate(locator: Locator, waveforms: Array, wary: bool) -> Located:
    traces, pulses = locator.preprocess(waveforms)
    located = locator.search(traces, pulses, wary=wary)
    located.events["noise"] = pulses.noise * pulses.energy
    located.events["imbalance"] = np.abs(np.einsum("nk->n", pulses.charges) - 1) / (
        pulses.noise + 1e-9
    )
    return located
