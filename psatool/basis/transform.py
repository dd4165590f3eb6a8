"""Pass a whole basis through a linear change of its signals, such as a read-out's response.

The signals are axes times coordinates, so only the few axes need to pass through it.
"""

from collections.abc import Callable

import numpy as np

from psatool.basis import index
from psatool.basis.model import Basis
from psatool.basis.packing import StoredModel, pack
from psatool.basis.space import make_space, moving_samples
from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.core.filters import accurate_derivatives, paper_derivatives
from psatool.kernels.fit.model import Model
from psatool.kernels.search.grid import Grid
from psatool.kernels.search.project import Space
from psatool.kernels.search.tree import Tree

Transform = Callable[[Array, Array], Array]
"""Takes channel numbers (slots,) and signals (slots, samples, n); returns the signals changed."""

_WEAKEST_AXIS = 1e-3  # the largest coordinate of a unit signal, below which an axis is dropped
_LEAST_ERROR = 1e-6  # of the largest variance: keeps the axes' eigenproblem well conditioned


def less_offset(operators: Array, share: float) -> Array:
    """Adapt derivatives (n, samples, samples) to signals that have lost a share of their mean.

    Taking off the mean is the one change that a shift in time does not commute with.
    """
    return operators - share * operators.mean(axis=1, keepdims=True)


def apply_response(basis: Basis, transform: Transform, offset_share: float = 0.0) -> Basis:
    """Return a basis whose signals have passed through `transform`. `offset_share` is the share of
    each channel's mean that `transform` subtracts as its last step."""

    def derivatives(rule: Callable[[int], Array]) -> Array:
        return less_offset(rule(basis.layout.window), offset_share)

    def fetch(part: str) -> object:
        if part == "signals":
            return _apply_to_signals(basis, transform)
        if part == "grid":
            return _apply_to_grid(basis, transform, derivatives(paper_derivatives))
        return _with_new_knots(*_apply_to_fit(basis, transform, derivatives(accurate_derivatives)))

    def fetch_packed() -> Model:
        """Skip the third derivative, and the knots in float32, which the fit does not use."""
        model, changes = _apply_to_fit(basis, transform, derivatives(accurate_derivatives)[:2])
        return pack(model, offset_share, changes)

    return Basis(basis.layout, fetch, offset_share=offset_share, fetch_packed=fetch_packed)


def _orthonormalise(axes: Array, errors: Array) -> tuple[Array, Array]:
    """Make `axes` (samples, components) orthonormal, so that errors with the variances `errors` on
    the old axes are uncorrelated on the new ones too. Returns the new axes, in the order of their
    errors, and the matrix M for which new coordinates = old @ M. Any lost axes are zero.

    With E = diag(errors) and √E axes' axes √E = V Λ V', the new axes are axes √E V / √Λ.
    """
    axes = axes.astype(np.float64)
    sigma = np.sqrt(errors.astype(np.float64).clip(min=_LEAST_ERROR * errors.max() + 1e-30))
    variances, rotation = np.linalg.eigh(sigma[:, None] * (axes.T @ axes) * sigma)
    root = np.sqrt(variances.clip(min=0))
    change = rotation * root / sigma[:, None]
    kept = np.linalg.norm(change, axis=0) > _WEAKEST_AXIS
    return axes @ (sigma[:, None] * rotation / np.where(kept, root, np.inf)), change * kept


def _apply_to_space(
    space: Space, tree: Tree, transform: Transform, derivatives: Array, errors: Array
) -> tuple[Space, Tree, Array]:
    """Transform the axes, and orthonormalise them again. Returns the new space, the new tree, and
    each segment's matrix M for which new coordinates = old @ M. Errors with the variances `errors`,
    (segments, components), stay uncorrelated."""
    axes, changes = aligned_zeros(space.axes.shape), np.zeros_like(space.derivatives[:, 0])
    points = aligned(tree.points)
    for segment, channels in enumerate(space.channels):
        used, nodes = np.count_nonzero(channels >= 0), index.nodes_of(tree, segment)
        if not used:
            continue
        changed = transform(channels[:used], space.axes[segment, :used])
        flat = changed.reshape(-1, changed.shape[2])
        everywhere = tree.points[nodes].transpose(1, 0, 2).reshape(flat.shape[1], -1)
        moments = everywhere @ everywhere.T / everywhere.shape[1]
        power = np.einsum("tk,tk->t", flat @ moments, flat).reshape(changed.shape[:2])
        rows = np.flatnonzero(moving_samples(power, margin=1))
        new_axes = axes[segment].reshape(-1, flat.shape[1])
        new_axes[rows], changes[segment] = _orthonormalise(flat.take(rows, 0), errors[segment])
        points[nodes] = changes[segment].T @ tree.points[nodes]
    changed_space = make_space(space.channels, axes, derivatives)
    tree = tree._replace(points=points, constants=aligned(tree.constants))
    index.fill_constants(tree, changed_space.derivatives)
    return changed_space, tree, changes


def _apply_to_grid(basis: Basis, transform: Transform, derivatives: Array) -> Grid:
    grid = basis.borrow("grid")
    equal = np.ones_like(grid.typical)
    space, tree, changes = _apply_to_space(grid.space, grid.tree, transform, derivatives, equal)
    typical = aligned(np.einsum("sk,skj->sj", grid.typical, changes))
    return Grid(space, tree, typical, grid.positions)


def _apply_to_fit(
    basis: Basis, transform: Transform, derivatives: Array
) -> tuple[StoredModel, Array]:
    """Transform all of the fit's model but the spline's coefficients, which are most of it. Also
    returns the matrices by which those are still to be multiplied, one for each segment."""
    model = basis.borrow("fit")
    space, seeds, changes = _apply_to_space(
        model.space, model.seeds, transform, derivatives, model.errors
    )
    errors = aligned(np.einsum("sk,skj->sj", model.errors, changes**2))
    lattice = model.lattice._replace(directions=model.lattice.directions.copy())
    for segment in np.flatnonzero(basis.layout.points):
        regions = np.flatnonzero(np.bincount(lattice.region[lattice.nodes_of(segment)]))
        lattice.directions[regions] = np.tensordot(lattice.directions[regions], changes[segment], 1)
    positions, reach, typical = model.seed_positions, model.seed_reach, index.mean_signals(seeds)
    return StoredModel(space, lattice, errors, seeds, positions, reach, typical), changes


def _with_new_knots(model: StoredModel, changes: Array) -> StoredModel:
    """Finish what `_apply_to_fit` returns."""
    lattice, coefficients = model.lattice, np.empty_like(model.lattice.coefficients)
    for segment, change in enumerate(changes):
        nodes = lattice.nodes_of(segment)
        np.matmul(lattice.coefficients[nodes], change, out=coefficients[nodes])
    return model._replace(lattice=lattice._replace(coefficients=coefficients))


def _apply_to_signals(basis: Basis, transform: Transform) -> Array:
    signals = np.empty_like(basis.signals)
    for segment in np.flatnonzero(basis.layout.points).tolist():
        rows = basis.points_of(segment)
        changed = transform(
            basis.grid.space.channels[segment], basis.signals[rows].transpose(1, 2, 0)
        )
        signals[rows] = changed.transpose(2, 0, 1)
    return signals
