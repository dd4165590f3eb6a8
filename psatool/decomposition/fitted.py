"""Fitted events together with their traces: the input of learning and of a run's checks."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.filters import advances
from psatool.core.status import Status
from psatool.decomposition.locator import Locator
from psatool.kernels.search.window import Block, cut_windows


class Fitted(NamedTuple):
    """One row per good event. Hits are sorted by falling charge, and padded with charges of 0."""

    row: Array  # in the input
    windows: Array  # (events, channels, samples) baseline subtracted, scaled to unit charge
    lateness: Array  # the event's shift within its window, in samples; positive if late
    energy: Array  # counts
    noise: Array  # σ of a sample of `windows`, from preprocessing
    chi2: Array
    segments: Array  # (events, hits)
    positions: Array  # (events, hits, 3) mm
    charges: Array  # (events, hits) shares of the event's charge

    @property
    def n_hits(self) -> Array:
        return (self.charges > 0).sum(axis=1)

    @property
    def in_one_segment(self) -> Array:
        return ((self.segments == self.segments[:, :1]) | (self.charges == 0)).all(axis=1)

    def take(self, rows: Array) -> "Fitted":
        most = self.n_hits[rows].max(initial=1)
        *plain, segments, positions, charges = (column[rows] for column in self)
        hits = (segments[:, :most], positions[:, :most], charges[:, :most])
        return Fitted._make([*plain, *hits])

    def delays(self) -> Array:
        """Return matrices (events, samples, samples) that delay a signal by each event's shift."""
        return advances(self.windows.shape[2], -self.lateness).swapaxes(1, 2)


def fit_events(locator: Locator, waveforms: Array, raw: bool = False) -> Fitted:
    """Locate `waveforms` (rows, channels, samples) conservatively, and keep the good events. The
    windows are as the search saw them or, with `raw`, before gains and whitening."""
    layout, (traces, pulses) = locator.basis.layout, locator.preprocess(waveforms)
    events, hits = locator.search(traces, pulses, conservative=True)
    rows = np.flatnonzero(events["status"] == Status.GOOD)
    shift = events["shift_ns"][rows] / layout.sample_period_ns + layout.first_sample
    starts, detector = np.zeros(len(waveforms), np.int32), locator.detector
    starts[rows] = np.round(shift)
    if raw:
        ones, unchanged = np.ones_like(detector.gain), np.array([1, 0, 0, 0], np.float32)
        detector = detector._replace(gain=ones, weight=ones, whitening=unchanged)
    windows = cut_windows(Block(traces, detector, pulses, rows, starts))

    order, counts = np.lexsort((-hits["energy"], hits["event"])), events["n_hits"][rows]
    used = np.arange(counts.max(initial=1)) < counts[:, None]
    segments, positions = np.zeros(used.shape, np.int64), np.zeros((*used.shape, 3))
    charges, energy = np.zeros(used.shape), pulses.energy[rows].astype(float)
    segments[used], charges[used] = hits["segment"][order], hits["energy"][order]
    positions[used] = np.column_stack([hits[f"{axis}_mm"][order] for axis in "xyz"])
    charges /= energy[:, None] * locator.energy_unit
    lateness, noise, chi2 = shift - starts[rows], pulses.noise[rows], events["chi2"][rows]
    return Fitted(rows, windows, lateness, energy, noise, chi2, segments, positions, charges)
