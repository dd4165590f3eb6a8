"""Describe each segment's signals by their mean and principal axes, for the timing of pile-up."""

from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psatool.basis.model import Basis
from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.fit.spline import signals_at
from psatool.kernels.pile_up.parts import ENDS
from psatool.kernels.pile_up.state import MEAN, NEIGHBOURHOOD, Shapes
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import UNUSED

_KNOWN: "WeakKeyDictionary[Basis, tuple[Shapes, set[int], Lock]]" = WeakKeyDictionary()


def shapes_of(basis: Basis, segments: Array) -> Shapes:
    """Return what the timing of piled-up pulses needs of a basis, at least for these `segments`.

    Each segment is measured once, when it is first asked for, since a quiet run needs few.
    """
    known = _KNOWN.get(basis) or _KNOWN.setdefault(basis, (_blank(basis), set(), Lock()))
    shapes, measured, lock = known
    with lock:
        for segment in set(segments.tolist()) - measured:
            if basis.layout.points[segment]:
                _measure(basis, segment, shapes)
            measured.add(segment)
    return shapes


def _blank(basis: Basis) -> Shapes:
    window, count = basis.layout.window, basis.channels
    return Shapes(
        np.zeros((count, NEIGHBOURHOOD), np.int64),
        aligned_zeros((count, NEIGHBOURHOOD, window, LANES)),
        aligned_zeros((count, LANES)),
        np.zeros(count),
        aligned_zeros((count, 2 * window + 1, LANES)),
        np.zeros((count, window + 1)),
    )


def _measure(basis: Basis, segment: int, shapes: Shapes) -> None:
    """Fill in a segment's rows of `shapes` from the fit's seeds, which cover it evenly."""
    model, window = basis.packed, basis.layout.window
    nodes = slice(*model.seeds.nodes[segment])
    exists = model.seeds.constants[nodes, SS] < UNUSED
    seeds = model.seeds.positions[nodes].swapaxes(1, 2)[exists]
    points = signals_at(model.lattice, np.full(len(seeds), segment), seeds)[:, SIGNAL]
    channels, axes = basis.axes_of(segment)
    axes = axes - axes[:, :ENDS].mean(axis=1, keepdims=True)
    power = np.einsum("ctk,ctk->c", np.tensordot(axes, points.T @ points, 1), axes)
    power[channels == segment], power[channels == basis.layout.core] = np.inf, -1
    chosen = np.argsort(-power)[: min(NEIGHBOURHOOD, np.count_nonzero(power >= 0))]
    shapes.channels[segment, : len(chosen)], table = channels[chosen], shapes.table[segment]
    flat = axes[chosen].reshape(-1, axes.shape[2])
    spread = (points - points.mean(axis=0)) / np.sqrt(len(points))
    spread = np.linalg.qr(spread).R  # the same covariance, in fewer rows
    variances, turn = np.linalg.eigh(spread @ (flat.T @ flat) @ spread.T)
    variances, turn = variances[::-1].clip(min=1e-9), turn[:, ::-1][:, :MEAN]
    kept, mean = turn.shape[1], axes[chosen] @ points.mean(axis=0)
    principal = flat @ (spread.T @ turn / np.sqrt(variances[:kept]))
    table[: len(chosen), :, :kept] = principal.reshape(len(chosen), window, kept)
    table[: len(chosen), :, MEAN] = mean
    shapes.variances[segment, :kept] = variances[:kept]
    shapes.variances[segment, MEAN] = variances[kept:].sum()

    extended = np.zeros((len(chosen), 3 * window), np.float32)  # 0 before, and flat after
    extended[:, window : 2 * window] = mean
    extended[0, 2 * window :] = shapes.final[segment] = mean[0, -ENDS:].mean()
    delayed = np.arange(window) - np.arange(-window, window + 1)[:, None]  # (lags, samples)
    moved = extended[:, window + delayed].swapaxes(0, 1).reshape(len(delayed), -1)
    shapes.lagged[segment] = moved @ table[: len(chosen)].reshape(-1, LANES)
    later = sliding_window_view(extended, 2 * window, axis=1)[:, ::-1]
    change = later - later[:, :1]
    shapes.apart[segment] = np.einsum("clt,clt->l", change, change)
