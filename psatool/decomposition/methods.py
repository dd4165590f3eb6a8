"""Choose and set up the kernel for a `--method`."""

from collections.abc import Callable

import numpy as np

from psatool.basis.index import nodes_of
from psatool.basis.model import Basis
from psatool.basis.space import compress_operators
from psatool.basis.transform import less_offset
from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.core.filters import advance
from psatool.core.options import Align, Options, Search
from psatool.kernels.fit.decompose import FitSettings, fit_block
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import grid
from psatool.kernels.search.found import Found
from psatool.kernels.search.tree import UNUSED
from psatool.kernels.search.window import Block

BEAM_WIDTH = 5  # nodes kept at each level of the index: nearly as accurate as a full scan
TAYLOR_BOUND = 2.5  # samples; the expansion is poor beyond

_GRID_METHODS = {
    "residue": grid.RESIDUE,
    "taylor2": grid.TAYLOR2,
    "taylor3": grid.TAYLOR3,
    "scalar": grid.SCALAR,
    "exhaustive": grid.EXHAUSTIVE,
    "chi2": grid.CHI2,
}


def fit_settings(options: Options, period_ns: float) -> FitSettings:
    bound, full = (options.max_shift_ns or np.inf) / period_ns, options.search == Search.FULL
    return FitSettings(options.align == Align.AUTO, options.max_hits_per_segment, bound, full)


def searcher(basis: Basis, options: Options, offset_share: float) -> Callable[[Block, bool], Found]:
    """Return a function `search(block, conservative)` that locates a block's events.

    With `conservative`, the fit splits a hit only on strong evidence; the grid methods ignore it.
    `offset_share` is the share of each channel's mean that noise whitening subtracts.
    """
    layout, aligns = basis.layout, options.align == Align.AUTO
    full = options.search == Search.FULL
    if options.method == "fit":
        model, fitting = basis.packed, fit_settings(options, layout.sample_period_ns)
        return lambda block, conservative: fit_block(
            block, model, fitting._replace(conservative=conservative)
        )
    code, period = _GRID_METHODS[options.method], layout.sample_period_ns
    trials = np.array(options.trial_shifts(period))
    on_samples = code == grid.CHI2 or (full and code not in (grid.SCALAR, grid.EXHAUSTIVE))
    method = grid.GridSettings(
        code,
        aligns,
        options.max_shift_ns / period if options.max_shift_ns else TAYLOR_BOUND,
        0 if full else BEAM_WIDTH,
        options.jitter_ns / period,
        basis.signals if on_samples else np.zeros((0, 0, 0), np.float32),
        aligned(basis.grid.space.derivatives.swapaxes(2, 3)),
        trials.astype(np.float32),
        *_shifted_references(basis, trials, offset_share),
    )
    return lambda block, conservative: grid.search_grid(block, basis.grid, method)


def _shifted_references(basis: Basis, trials: Array, offset_share: float) -> tuple[Array, Array]:
    """Compute `GridSettings.shifters` and `norms` for the trial shifts, in samples."""
    space, tree = basis.grid[:2]
    shifts = np.array([advance(basis.layout.window, delta) for delta in trials])
    shifts = shifts.reshape(-1, basis.layout.window, basis.layout.window)
    identity = np.eye(basis.layout.window)
    shifters = compress_operators(
        space.axes, identity + less_offset(shifts - identity, offset_share)
    )
    norms = aligned_zeros((len(tree.points), len(trials), LANES))
    for segment in range(basis.channels):
        nodes = nodes_of(tree, segment)
        for trial, shifter in enumerate(shifters[segment]):
            squares = ((shifter.T @ tree.points[nodes]) ** 2).sum(axis=1)
            norms[nodes, trial] = np.where(tree.children[nodes] >= 0, squares, UNUSED)
    return shifters, norms
