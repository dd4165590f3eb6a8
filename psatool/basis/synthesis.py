"""Compute the pulses of interactions anywhere in a basis."""

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.kernels.fit.spline import signals_at

SIGNAL = 3  # index of the signal, after its derivatives along x, y and z


def synthesise(basis: Basis, segments: Array, positions: Array, slopes: bool = False) -> Array:
    """Return the pulses (hits, channels, samples) of unit charges at `positions` (hits, 3) in mm.
    With `slopes`, return (hits, 4, channels, samples): d/dx, d/dy, d/dz, then the pulses."""
    coordinates = signals_at(basis.packed.lattice, segments, positions)
    coordinates = coordinates[:, 0 if slopes else SIGNAL :]
    count, window = coordinates.shape[1], basis.layout.window
    signals = np.zeros((len(segments), basis.channels, count, window), np.float32)
    for segment in np.unique(segments):
        rows, (channels, axes) = np.flatnonzero(segments == segment), basis.axes_of(segment)
        axes = axes.reshape(-1, coordinates.shape[2])
        pulses = coordinates[rows].reshape(-1, axes.shape[1]) @ axes.T
        pulses = pulses.reshape(len(rows), count, -1, window).swapaxes(1, 2)
        signals[rows[:, None], channels] = pulses
    return signals.swapaxes(1, 2) if slopes else signals[:, :, 0]
