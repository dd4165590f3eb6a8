"""Describe each segment's signals by their mean and principal axes, for the timing of pile-up."""

from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psatool.basis.model import Basis
from psatool.basis.pages import from_block
from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import aligned_zeros
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.spline import signals_at
from psatool.kernels.pile_up.parts import ENDS
from psatool.kernels.pile_up.state import MEAN, NEIGHBOURHOOD, STRIDE, Shapes
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import UNUSED

_KNOWN: "WeakKeyDictionary[Basis, Shapes]" = WeakKeyDictionary()
_MEASURING = Lock()


def shapes_of(basis: Basis) -> Shapes:
    """Return what the timing of piled-up pulses needs of a basis. It is measured once."""
    with _MEASURING:
        if basis not in _KNOWN and basis.read_prepared:
            _KNOWN[basis] = from_block(Shapes, *basis.read_prepared("shapes"))
        if basis not in _KNOWN:
            shapes = _blank(basis)
            for segment in np.flatnonzero(basis.layout.points).tolist():
                _measure(basis, segment, shapes)
            _KNOWN[basis] = shapes
        return _KNOWN[basis]


def _blank(basis: Basis) -> Shapes:
    steps, count = basis.layout.window // STRIDE, basis.channels
    return Shapes(
        np.full((count, count), -1),
        np.zeros((count, NEIGHBOURHOOD), np.int64),
        aligned_zeros((count, NEIGHBOURHOOD, steps, LANES)),
        aligned_zeros((count, LANES, COMPONENTS)),
        aligned_zeros((count, LANES)),
        np.zeros(count, np.float32),
        aligned_zeros((count, 2 * steps + 1, LANES)),
        np.zeros((count, steps + 1)),
    )


def _measure(basis: Basis, segment: int, shapes: Shapes) -> None:
    """Fill in a segment's rows of `shapes` from the fit's seeds, which cover it evenly."""
    model, steps = basis.packed, shapes.table.shape[2]
    nodes = slice(*model.seeds.nodes[segment])
    exists = model.seeds.constants[nodes, SS] < UNUSED
    seeds = model.seeds.positions[nodes].swapaxes(1, 2)[exists]
    points = signals_at(model.lattice, np.full(len(seeds), segment), seeds)[:, SIGNAL]
    channels, axes = basis.axes_of(segment)
    shapes.slots[segment, channels] = np.arange(len(channels))
    power = basis.layout.image_power[segment, channels]
    power[channels == segment], power[channels == basis.layout.core] = np.inf, -1
    chosen = np.argsort(-power)[: min(NEIGHBOURHOOD, np.count_nonzero(power >= 0))]
    axes = axes[chosen] - axes[chosen, :ENDS].mean(axis=1, keepdims=True)
    axes = (axes[:, 0 : STRIDE * steps : 2] + axes[:, 1 : STRIDE * steps : 2]) / STRIDE**0.5
    shapes.channels[segment, : len(chosen)], table = channels[chosen], shapes.table[segment]
    flat = axes.reshape(-1, COMPONENTS)
    spread = (points - points.mean(axis=0)) / np.sqrt(len(points))
    spread = np.linalg.qr(spread).R  # the same covariance, in fewer rows
    variances, turn = np.linalg.eigh(spread @ (flat.T @ flat) @ spread.T)
    variances, turn = variances[::-1].clip(min=1e-9), turn[:, ::-1][:, :MEAN]
    kept, coordinates = turn.shape[1], shapes.coordinates[segment]
    coordinates[:kept] = (spread.T @ turn / np.sqrt(variances[:kept])).T
    coordinates[MEAN] = points.mean(axis=0)
    table[: len(chosen)] = axes @ coordinates.T
    shapes.variances[segment, :kept] = variances[:kept]
    shapes.variances[segment, MEAN] = variances[kept:].sum()

    extended = np.zeros((NEIGHBOURHOOD, 3 * steps), np.float32)  # 0 before, and flat after
    extended[:, steps : 2 * steps] = table[:, :, MEAN]
    extended[0, 2 * steps :] = shapes.final[segment] = table[0, -ENDS // STRIDE :, MEAN].mean()
    moved = sliding_window_view(extended, steps, axis=1)[:, ::-1].swapaxes(0, 1)
    shapes.lagged[segment] = moved.reshape(len(moved), -1) @ table.reshape(-1, LANES)
    later = sliding_window_view(extended, 2 * steps, axis=1)[:, ::-1]
    change = later - later[:, :1]
    shapes.apart[segment] = np.einsum("clt,clt->l", change, change)
