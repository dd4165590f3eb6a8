"""The signals of hits anywhere in a basis, as samples."""

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.kernels.fit.spline import signals_at

SIGNAL = 3  # after its derivatives along x, y and z


def synthesise(basis: Basis, segments: Array, positions: Array, slopes: bool = False) -> Array:
    """Of unit charges: (hits, channels, samples); with `slopes`, (hits, 4, channels, samples)."""
    coordinates = signals_at(basis.packed.lattice, segments, positions)[
        :, 0 if slopes else SIGNAL :
    ]
    count, window = coordinates.shape[1], basis.layout.window
    signals = np.zeros((len(segments), basis.channels, count, window), np.float32)
    for segment in np.unique(segments):
        rows, (channels, axes) = np.flatnonzero(segments == segment), basis.axes_of(segment)
        axes = axes.reshape(-1, coordinates.shape[2])
        own = coordinates[rows].reshape(-1, axes.shape[1]) @ axes.T
        own = own.reshape(len(rows), count, -1, window).swapaxes(1, 2)
        signals[rows[:, None], channels] = own
    return signals.swapaxes(1, 2) if slopes else signals[:, :, 0]
