"""Residuals of fitted events: their traces minus the signals of their hits."""

from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import SIGNAL, synthesise
from psatool.core.arrays import Array
from psatool.decomposition.fitted import Fitted
from psatool.kernels.fit.spline import signals_at
from psatool.kernels.timing.interpolate import move_back


def residuals_of(basis: Basis, events: Fitted) -> Array:
    """Return the residuals (events, channels, samples), shifted back to the basis's time. `basis`
    must be the one that the search used."""
    used = events.charges > 0
    signals = synthesise(basis, events.segments[used], events.positions[used])
    signals *= events.charges[used].astype(np.float32)[:, None, None]
    firsts = np.cumsum(events.n_hits) - events.n_hits
    model = signals[firsts]
    for hit in range(1, used.shape[1]):
        model[used[:, hit]] += signals[firsts[used[:, hit]] + hit]
    moved = move_back(model, -events.lateness)
    late = events.windows - moved
    late += np.einsum("nct->nc", moved - model)[:, :, None] * (basis.offset_share / late.shape[2])
    return move_back(late, events.lateness)


class InSegment(NamedTuple):
    """The events that have hits in one segment, on that segment's axes."""

    rows: Array
    charges: Array  # (rows, hits), 0 for hits elsewhere
    positions: Array
    outside: Array  # (rows, components, components) projects out what refitting would absorb
    residuals: Array  # (rows, components), after `outside`


def in_segment(
    basis: Basis, events: Fitted, residuals: Array, segment: int, on_tails: bool = False
) -> InSegment:
    """Project `residuals` onto one segment's axes, for the events with a hit there. Whatever a
    change of those hits' positions, charges or shift could explain is removed. If the events
    ride `on_tails` of earlier pulses, so is any sloping baseline of the segment and of the core."""
    lattice, derivative = basis.packed.lattice, basis.packed.derivatives[2 * segment]
    charges = events.charges * (events.segments == segment)
    rows = np.flatnonzero(charges.any(axis=1))
    order = np.argsort(-charges[rows], axis=1)[:, : (charges > 0).sum(axis=1).max(initial=1)]
    charges, positions = charges[rows[:, None], order], events.positions[rows[:, None], order]

    columns = signals_at(lattice, np.full(charges.size, segment), positions.reshape(-1, 3))
    columns = columns.reshape(*charges.shape, *columns.shape[1:]) * charges[:, :, None, None]
    slope = columns[:, :, SIGNAL].sum(axis=1, keepdims=True) @ derivative
    free = np.concatenate([*columns.swapaxes(0, 1), slope], axis=1)
    channels, axes = basis.axes_of(segment)
    if on_tails:
        lines = np.vander(np.linspace(-1, 1, axes.shape[1]), 2).T
        tails = (lines @ axes[np.isin(channels, [segment, basis.layout.core])]).reshape(
            -1, axes.shape[2]
        )
        free = np.concatenate([free, np.broadcast_to(tails, (len(free), *tails.shape))], axis=1)
    gram = free @ free.swapaxes(1, 2) + 1e-9 * np.eye(free.shape[1])
    outside = np.eye(free.shape[2]) - free.swapaxes(1, 2) @ np.linalg.solve(gram, free)

    coordinates = np.tensordot(residuals[rows[:, None], channels], axes, 2)
    return InSegment(
        rows, charges, positions, outside, (outside @ coordinates[:, :, None])[:, :, 0]
    )
