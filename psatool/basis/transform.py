"""Pass a whole basis through a linear change of its signals, such as a read-out's response.

The signals are axes times coordinates, so only the few axes need to pass through it.
"""

from collections.abc import Callable

import numpy as np

from psatool.basis import index
from psatool.basis.model import Basis
from psatool.basis.packing import StoredModel
from psatool.basis.space import independent_errors, make_space, moving_samples
from psatool.core.arrays import Array, aligned
from psatool.core.filters import accurate_derivatives, paper_derivatives
from psatool.kernels.search.grid import Grid
from psatool.kernels.search.project import Space
from psatool.kernels.search.tree import Tree

Transform = Callable[[Array, Array], Array]
"""Takes channel numbers (slots,) and signals (slots, samples, n); returns the signals changed."""


def less_offset(operators: Array, share: float) -> Array:
    """Adapt derivatives (n, samples, samples) to signals that have lost a share of their mean.

    Taking off the mean is the one change that a shift in time does not commute with.
    """
    return operators - share * operators.mean(axis=1, keepdims=True)


def apply_response(basis: Basis, transform: Transform, offset_share: float = 0.0) -> Basis:
    """Return a basis whose signals have passed through `transform`. `offset_share` is the share of
    each channel's mean that `transform` subtracts as its last step."""

    def fetch(part: str) -> object:
        if part == "signals":
            return _apply_to_signals(basis, transform)
        rule = paper_derivatives if part == "grid" else accurate_derivatives
        derivatives = less_offset(rule(basis.layout.window), offset_share)
        return (_apply_to_grid if part == "grid" else _apply_to_fit)(basis, transform, derivatives)

    return Basis(basis.layout, fetch, offset_share=offset_share)


def _apply_to_space(
    space: Space, tree: Tree, transform: Transform, derivatives: Array, errors: Array | None = None
) -> tuple[Space, Tree, Array]:
    """Transform the axes, and orthonormalise them again. Returns the new space, the new tree, and
    each segment's matrix M for which new coordinates = old @ M.

    The spline's `errors`, if given, are updated in place, and stay uncorrelated on the new axes.
    """
    axes, changes = np.zeros_like(space.axes), np.zeros_like(space.derivatives[:, 0])
    points = aligned(tree.points)
    for segment, channels in enumerate(space.channels):
        used, nodes = channels >= 0, index.nodes_of(tree, segment)
        if not used.any():
            continue
        changed = transform(channels[used], space.axes[segment, used])
        everywhere = tree.points[nodes].transpose(1, 0, 2).reshape(changed.shape[2], -1)
        moments = everywhere @ everywhere.T / everywhere.shape[1]
        power = np.einsum("ctk,ctk->ct", np.tensordot(changed, moments, 1), changed)
        slots, samples = np.nonzero(moving_samples(power, margin=1))
        flat = changed[slots, samples].astype(np.float64)
        strength, rotation = np.linalg.eigh(flat.T @ flat)
        kept = np.flatnonzero(strength > 1e-6)[::-1]
        root = np.sqrt(strength[kept])
        turn = np.eye(len(kept), changed.shape[2])
        if errors is not None:
            change = rotation[:, kept] * root @ turn
            errors[segment], second_turn = independent_errors(change.T * errors[segment] @ change)
            turn = turn @ second_turn
        axes[segment, np.flatnonzero(used)[slots], samples] = flat @ (
            rotation[:, kept] / root @ turn
        )
        changes[segment] = rotation[:, kept] * root @ turn
        points[nodes] = changes[segment].T @ tree.points[nodes]
    changed_space = make_space(space.channels, axes, derivatives)
    tree = tree._replace(points=points, constants=aligned(tree.constants))
    index.fill_constants(tree, changed_space.derivatives)
    return changed_space, tree, changes


def _apply_to_grid(basis: Basis, transform: Transform, derivatives: Array) -> Grid:
    grid = basis.borrow("grid")
    space, tree, changes = _apply_to_space(grid.space, grid.tree, transform, derivatives)
    typical = aligned(np.einsum("sk,skj->sj", grid.typical, changes))
    return Grid(space, tree, typical, grid.positions)


def _apply_to_fit(basis: Basis, transform: Transform, derivatives: Array) -> StoredModel:
    model = basis.borrow("fit")
    lattice, errors = model.lattice, model.errors.copy()
    space, seeds, changes = _apply_to_space(
        model.space, model.seeds, transform, derivatives, errors
    )
    coefficients, directions = np.empty_like(lattice.coefficients), lattice.directions.copy()
    for segment in np.flatnonzero(basis.layout.points):
        nodes = lattice.nodes_of(segment)
        np.matmul(lattice.coefficients[nodes], changes[segment], out=coefficients[nodes])
        regions = np.flatnonzero(np.bincount(lattice.region[nodes]))
        directions[regions] = np.tensordot(directions[regions], changes[segment], 1)
    lattice = lattice._replace(coefficients=coefficients, directions=directions)
    positions, reach, typical = model.seed_positions, model.seed_reach, index.mean_signals(seeds)
    return StoredModel(space, lattice, aligned(errors), seeds, positions, reach, typical)


def _apply_to_signals(basis: Basis, transform: Transform) -> Array:
    signals = np.empty_like(basis.signals)
    for segment in np.flatnonzero(basis.layout.points).tolist():
        rows = basis.points_of(segment)
        changed = transform(
            basis.grid.space.channels[segment], basis.signals[rows].transpose(1, 2, 0)
        )
        signals[rows] = changed.transpose(2, 0, 1)
    return signals
