"""Located events beside their traces: what learning and the checks of a run start from."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.filters import advances
from psatool.core.status import Status
from psatool.decomposition.locator import Locator
from psatool.kernels.search.window import Block, cut_windows


class Fitted(NamedTuple):
    """One row per good event. Its hits are padded with charges of 0, the largest first."""

    row: Array  # in the input
    windows: Array  # (events, channels, samples) less the baseline, over the energy
    lateness: Array  # samples, relative to the window
    energy: Array  # counts
    noise: Array  # of a sample of `windows`, as preprocessing has it
    chi2: Array
    segments: Array  # (events, hits)
    positions: Array  # (events, hits, 3)
    charges: Array  # (events, hits)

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
        """For each event, the matrix (samples, samples) that makes a signal as late as it is."""
        return advances(self.windows.shape[2], -self.lateness).swapaxes(1, 2)


def fit_events(locator: Locator, waveforms: Array, raw: bool = False) -> Fitted:
    """The windows are as the search saw them; or `raw`, before gains and whitening."""
    layout, (traces, pulses) = locator.basis.layout, locator.preprocess(waveforms)
    events, hits = locator.search(traces, pulses, wary=True)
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
