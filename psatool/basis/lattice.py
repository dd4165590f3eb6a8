"""Fit a spline to one segment's points, and estimate its error and the segment's boundary."""

import itertools
from collections.abc import Iterator
from math import factorial, prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse
from scipy.linalg import solveh_banded
from scipy.spatial import KDTree

from psatool.basis.packing import Lattice
from psatool.core.arrays import Array
from psatool.kernels.fit.spline import ERROR_DIRECTIONS

# A segment is taken to end this far beyond its points on the border, which is a little too far. The
# fit reports the mean of the positions inside, and would else leave a gap along each border.
_BEYOND_BORDER_MM = 0.75
_MARGIN = 2  # nodes beyond the outermost points
_MOST_NODES = 12_000  # for one segment: bounds the time and memory of the spline's fit
_REACH = 2.7  # steps from the nearest point, up to which nodes are fitted
_SMOOTHING = {4: 1e-6, 3: 1e-7, 1: 1e-10}  # the weight of the penalty on each order of difference
_PREDICTORS = 32  # neighbours from which a left-out point is predicted
_MOST_LEFT_OUT = 3000  # points of one segment: bounds the time of the error estimate
# The spline's error variance over that of leaving a point out, by depth in steps. Beyond the
# outermost points it extrapolates. Measured on simulated hits.
_DEPTHS, _ERROR_RATIOS = (-0.5, 0, 0.5, 1, 1.5), (12, 7.5, 1.8, 0.75, 0.45)


def make_lattice(
    positions: Array, values: Array, centres: Array, on_border: int = 0
) -> tuple[Lattice, Array]:
    """Fit a spline to `values` (points, components) at `positions` (points, 3) in mm. The error's
    main directions are kept for one region around each of `centres`. Returns this segment's
    lattice, and the mean covariance of its interpolation error, estimated by leaving points out.

    The last `on_border` points lie just inside the segment's border, between the others' rows. They
    tell the spline what it would otherwise extrapolate, and where the segment ends.
    """
    every_position, every_value = positions.astype(np.float64), values
    positions, values = (a[: len(a) - on_border] for a in (every_position, every_value))
    tree = KDTree(positions)
    origin, step, shape = _choose_lattice(positions, tree)
    nodes = origin + step * np.argwhere(np.ones(shape, bool))
    clearance, nearest = tree.query(nodes)
    needed = clearance <= _REACH * step
    coefficients = values[nearest].astype(np.float64)
    where = (every_position - origin) / step
    coefficients[needed] = _fit_spline(where, every_value, needed.reshape(shape), len(positions))
    if on_border:
        every_tree = KDTree(every_position)
        clearance = every_tree.query(nodes)[0].reshape(shape)
        inside_points = _depth(every_position, every_tree, origin, step, clearance)
        depth = inside_points + _BEYOND_BORDER_MM
    else:
        inside_points = _depth(positions, tree, origin, step, clearance.reshape(shape))
        depth = inside_points + step / 2

    left_out = slice(None, None, -(-len(positions) // _MOST_LEFT_OUT))
    errors = _leave_one_out(positions, values, tree, left_out, step)
    sites = KDTree(positions[left_out])
    covariance, sizes = errors.T @ errors / len(errors), (errors**2).sum(axis=1)
    near, weights = _neighbourhood(sites, nodes, 16, 0.7 * step)
    roughness = (weights * sizes[near]).sum(axis=1) / (sizes.mean() or 1)
    roughness *= np.interp(inside_points / step + 0.5, _DEPTHS, _ERROR_RATIOS)
    near, weights = _neighbourhood(sites, centres, 96, 1.5 * step)
    variances, axes = np.linalg.eigh(
        (errors[near] * weights[:, :, None]).swapaxes(1, 2) @ errors[near]
    )
    variances = (
        variances.clip(min=0) * sizes.mean() / (variances.sum(axis=1, keepdims=True) + 1e-30)
    )
    directions = (axes * np.sqrt(variances)[:, None]).swapaxes(1, 2)[:, -ERROR_DIRECTIONS:]
    region = KDTree(centres).query(nodes)[1]
    frame = origin, np.array(step), shape, np.array(0)
    return Lattice(*frame, coefficients, depth, roughness, region, directions), covariance


def _neighbourhood(tree: KDTree, places: Array, count: int, width: float) -> tuple[Array, Array]:
    """Return each place's `count` nearest points, and Gaussian weights that add up to 1."""
    distance, near = tree.query(places, range(1, min(count, tree.n) + 1))
    weights = np.exp(-0.5 * (distance**2 - distance[:, :1] ** 2) / width**2)
    return near, weights / weights.sum(axis=1, keepdims=True)


def _choose_lattice(positions: Array, tree: KDTree) -> tuple[Array, float, Array]:
    """Return the origin, step and shape of a lattice as fine as the points, within _MOST_NODES. If
    the points form a cubic grid, they are nodes."""
    step = float(np.median(tree.query(positions, [min(4, len(positions))])[0])) or 1.0
    while True:
        shape = np.ceil(np.ptp(positions, axis=0) / step - 1e-3).astype(int) + 1 + 2 * _MARGIN
        if np.prod(shape.astype(float)) <= _MOST_NODES:
            return positions.min(axis=0) - _MARGIN * step, step, shape
        step *= 1.05


def _fit_spline(where: Array, values: Array, needed: Array, regular: int) -> Array:
    """Fit a P-spline (Eilers and Marx 1996), and return its coefficients on the `needed` nodes. The
    slight penalty decides what the points leave open, between them and beyond. Only the first
    `regular` points are expected on the nodes."""
    count, slow_first = int(needed.sum()), np.argsort(needed.shape)[::-1]
    number = np.full(needed.shape, -1)
    number.transpose(slow_first)[needed.transpose(slow_first)] = np.arange(count)  # a narrow band

    nearest = np.floor(where + 0.5).astype(int)
    t = (where - nearest).T
    wx, wy, wz = np.stack([0.5 * (0.5 - t) ** 2, 0.75 - t**2, 0.5 * (0.5 + t) ** 2], axis=2)
    columns = sliding_window_view(number, (3, 3, 3))[tuple(nearest.T - 1)]
    design = _rows(np.einsum("ni,nj,nk->nijk", wx, wy, wz), columns, count)
    # Points that lie off the nodes may be closer than the lattice can follow: it would ring.
    strength = 100 if np.mean(t[:, :regular] ** 2) > 1e-4 else 1
    system = sparse.vstack([design, *_differences(number, strength)], "csr")
    lower = sparse.tril(system.T @ system).tocoo()
    band = np.zeros(((lower.row - lower.col).max() + 1, count), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    mean = values.mean(axis=0, dtype=np.float64)
    solution = solveh_banded(band, design.T @ (values - mean), True, lower=True, check_finite=False)
    return solution[number[needed]] + mean


def _rows(weights: Array, columns: Array, count: int) -> sparse.csr_matrix:
    """A sparse matrix with one row for each block of `columns`."""
    ends = np.arange(len(columns) + 1) * np.prod(columns.shape[1:])
    values = np.broadcast_to(weights, columns.shape).ravel()
    return sparse.csr_matrix((values, np.maximum(columns.ravel(), 0), ends), (len(columns), count))


def _differences(number: Array, strength: float) -> Iterator[sparse.csr_matrix]:
    """Every mixed difference of the penalised orders, weighted to be isotropic."""
    for orders in itertools.product(range(max(_SMOOTHING) + 1), repeat=3):
        if sum(orders) in _SMOOTHING:
            steps = (np.diff(np.eye(k + 1), k)[:, 0] for k in orders)
            stencil = np.einsum("i,j,k->ijk", *steps)
            share = factorial(sum(orders)) / prod(map(factorial, orders))
            columns = sliding_window_view(number, stencil.shape).reshape(-1, *stencil.shape)
            columns = columns[(columns >= 0).all(axis=(1, 2, 3))]
            weight = np.sqrt(strength * share * _SMOOTHING[sum(orders)])
            yield _rows(weight * stencil, columns, number.max() + 1)


def _leave_one_out(
    positions: Array, values: Array, tree: KDTree, rows: slice, step: float
) -> Array:
    """Return the error of predicting each of `rows` from its neighbours, by cubic radial basis
    functions."""
    k = min(_PREDICTORS, len(positions) - 1)
    if k < 1:
        return np.zeros_like(values)
    near = tree.query(positions[rows], range(2, k + 2))[1]
    offsets = (positions[near] - positions[rows, None]) / step
    squares = (offsets**2).sum(axis=2)
    gaps = squares[:, :, None] + squares[:, None] - 2 * offsets @ offsets.swapaxes(1, 2)
    system = np.zeros((len(near), k + 4, k + 4))
    system[:, :k, :k] = gaps.clip(min=0) ** 1.5
    system[:, :k, k] = system[:, k, :k] = 1
    system[:, :k, k + 1 :], system[:, k + 1 :, :k] = offsets, offsets.swapaxes(1, 2)
    system += np.diag(np.r_[np.full(k, 1e-3), 0, np.full(3, -1e-3)])  # for flat or repeated points
    target = np.zeros((len(near), k + 4, 1))
    target[:, :k, 0], target[:, k] = squares**1.5, 1
    weights = np.linalg.solve(system, target)[:, :k, 0]
    return values[rows] - np.einsum("nk,nkj->nj", weights, values[near])


def _depth(positions: Array, tree: KDTree, origin: Array, step: float, to_point: Array) -> Array:
    """Return each node's depth in mm inside the body that the points fill.
    The outside is wherever a ball can roll that is too large for the gaps between points."""
    shape = np.array(to_point.shape)
    sample = positions[:: -(-len(positions) // 500)]
    others = positions[tree.query(sample, range(1, min(80, len(positions)) + 1))[1]]
    gap = np.percentile(tree.query((others + sample[:, None]).reshape(-1, 3) / 2)[0], 90)
    radius = max(2 * gap, 1.5 * step)
    pad = 2 * int(np.ceil(radius / step))
    fine_shape = 2 * shape + 2 * pad
    fine = origin + (np.argwhere(np.ones(fine_shape, bool)) - pad) * step / 2
    clearance = (
        tree.query(fine, distance_upper_bound=radius + step)[0]
        .clip(max=radius + step)
        .reshape(fine_shape)
    )
    to_ball, centre = ndimage.distance_transform_edt(
        clearance < radius, step / 2, return_indices=True
    )
    on_nodes = tuple(slice(pad, pad + 2 * n, 2) for n in shape)
    depth = (to_ball - clearance[tuple(centre)])[on_nodes].ravel()
    return np.where(to_ball[on_nodes].ravel() > 0, depth, -to_point.ravel())
