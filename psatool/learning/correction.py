"""A smooth correction to a basis, from the residuals that the physical model leaves.

The correction is a Gaussian process over position in each segment. Residuals show only the part of
an error that moving a hit cannot imitate. The rest stays at its prior of zero, so the physical
model, or the given basis, still fixes the positions.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from psatool.basis.build import rebuild
from psatool.basis.model import Basis
from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import Array
from psatool.core.recording import blocks
from psatool.core.threads import ordered_map
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import InSegment, in_segment, residuals_of
from psatool.electronics.readout import transform_for
from psatool.kernels.fit.spline import signals_at
from psatool.learning.crystal_model import NO_BORDER, BorderPoints

_LENGTH_MM = 8.0  # correlation length: the correction is smooth on shorter scales
_MODES, _DIRECTIONS = 24, 28  # eigenvectors kept of the prior: over position, and over signals
_KNOTS = 150  # about so many of a segment's points define the modes, which bounds the cost
_DISPLACEMENT_MM = 0.3  # the size of the part of the prior that looks like a displacement
_MISFIT_DIRECTIONS = 20  # dimensions over which an event's misfit is taken to be spread
_MOST_HITS = 4  # in an event that is used; more hits absorb too much of the residual
_FEWEST_EVENTS = 10  # a segment with fewer hits is left uncorrected


def _square_root(covariance: Array, kept: int) -> tuple[Array, Array]:
    """The leading eigenvectors, and the roots of their eigenvalues."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, -kept:], np.sqrt(values[-kept:].clip(min=1e-9 * values[-1]))


def _correlation(points: Array, knots: Array) -> Array:
    return np.exp(-0.5 * ((points[..., None, :] - knots) ** 2).sum(axis=-1) / _LENGTH_MM**2)


def _correct_segment(
    basis: Basis, response: Array, segment: int, points: Array, observed: InSegment, noise: Array
) -> Array:
    """Fit one segment's correction. Returns it at `points`, on the segment's axes.

    `response` maps such coordinates through the read-out, to those of `observed.residuals`.
    """
    knots = basis.grid.positions[basis.points_of(segment)].astype(float)
    knots = knots[:: max(len(knots) // _KNOTS, 1)]
    ideal = signals_at(basis.packed.lattice, np.full(len(knots), segment), knots)
    components = ideal.shape[2]

    # The prior over signals: like the residuals themselves, or like a small move.
    variance, charge = noise.astype(float) ** 2, observed.charges.sum(axis=1)
    excess = ((observed.residuals**2).sum(axis=1) - (components - 5) * variance).clip(min=0)
    left = observed.residuals @ np.linalg.pinv(response, 1e-2)
    precision = charge**2 / (components * variance + excess)
    moves = ideal[:, :SIGNAL].reshape(-1, components) * _DISPLACEMENT_MM
    sizes = np.linalg.norm(moves, axis=1, keepdims=True) + 1e-12
    moves = moves * np.minimum(1, 1.5 * np.median(sizes) / sizes)  # they are huge at borders
    prior = (left.T * precision) @ left / (precision @ charge**2) + moves.T @ moves / len(moves)
    directions = np.multiply(*_square_root(prior, _DIRECTIONS)).T
    modes = np.divide(*_square_root(_correlation(knots, knots), _MODES))

    # Least squares for the weight of each mode in each direction, under a unit prior.
    by_hit = _correlation(observed.positions, knots) @ modes * observed.charges[:, :, None]
    shapes = by_hit.sum(axis=1)
    effects, count = directions @ response, len(shapes)
    weighted = shapes / (variance + (excess + np.median(excess) / 2) / _MISFIT_DIRECTIONS)[:, None]
    over_position = (weighted[:, :, None] * shapes[:, None]).reshape(count, -1)
    over_signals = (effects @ observed.outside @ effects.T).reshape(count, -1)
    m, d = shapes.shape[1], len(directions)
    normal = (over_position.T @ over_signals).reshape(m, m, d, d).swapaxes(1, 2).reshape(m * d, -1)
    gradient = weighted.T @ observed.residuals @ effects.T
    weights = cho_solve(cho_factor(normal + np.eye(m * d)), gradient.ravel()).reshape(m, d)
    return _correlation(points, knots) @ modes @ weights @ directions


def corrected(
    basis: Basis,
    locator: Locator,
    waveforms: Array,
    threads: int | None,
    border: BorderPoints = NO_BORDER,
) -> Basis:
    """The basis plus a smooth correction fitted to `waveforms`. `locator` adds the read-out."""
    seen, layout, lattice = locator.basis, basis.layout, basis.packed.lattice
    transform = transform_for(layout, locator.resampled, locator.readout)
    events = fit_events(locator, waveforms)
    events = events.take(np.flatnonzero(events.n_hits <= _MOST_HITS))
    for rows in blocks(len(events.row), 2000):
        events.windows[rows] = residuals_of(seen, events.take(np.arange(len(events.row))[rows]))
    positions = np.concatenate([basis.grid.positions, border.positions], dtype=np.float32)
    segments = np.r_[np.repeat(np.arange(basis.channels), layout.points), border.segments]
    signals = np.zeros((len(positions), basis.channels, layout.window), np.float32)

    def fill(segment: int) -> None:
        rows, (channels, axes) = np.flatnonzero(segments == segment), basis.axes_of(segment)
        coordinates = signals_at(lattice, segments[rows], positions[rows])[:, SIGNAL]
        if np.count_nonzero(events.charges * (events.segments == segment)) >= _FEWEST_EVENTS:
            observed = in_segment(seen, events, events.windows, segment)
            read, seen_axes = transform(channels, axes).astype(float), seen.axes_of(segment)[1]
            response = np.tensordot(read, seen_axes, ((0, 1), (0, 1)))
            coordinates += _correct_segment(
                basis, response, segment, positions[rows], observed, events.noise[observed.rows]
            )
        signals[rows[:, None], channels] = np.tensordot(coordinates, axes, (1, 2))

    list(ordered_map(fill, np.flatnonzero(layout.points).tolist(), threads))
    return rebuild(layout, signals, positions, segments, threads, len(border.segments))
