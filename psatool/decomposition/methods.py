"""Choose and set up the kernel for a `--method`."""

from collections.abc import Callable

import numpy as np

from psatool.basis.bins import NO_BINS, bin_references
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
from psatool.kernels.search.chi2 import Chi2Settings, search_chi2
from psatool.kernels.search.found import Found
from psatool.kernels.search.tree import UNUSED
from psatool.kernels.search.window import Block

BEAM_WIDTH = 5  # nodes kept at each level of the index: nearly as accurate as a full scan
TAYLOR_BOUND = 2.5  # samples; the expansion is poor beyond
# The points that "chi2" compares on the samples: enough to choose as a full scan does in 99% of
# events. A large jitter needs more, since the weights then vary more within a bin.
_FINALISTS = 5
_SMALL_JITTER = 0.25  # in bins
_FINALISTS_PER_BIN = 6  # of any further jitter

_GRID_METHODS = {
    "residue": grid.RESIDUE,
    "taylor2": grid.TAYLOR2,
    "taylor3": grid.TAYLOR3,
    "scalar": grid.SCALAR,
    "exhaustive": grid.EXHAUSTIVE,
    "chi2": grid.TAYLOR2,  # for the signals of an event's other hit segments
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
    is_chi2 = options.method == "chi2"
    on_samples = is_chi2 or (full and code not in (grid.SCALAR, grid.EXHAUSTIVE))
    method = grid.GridSettings(
        code,
        aligns,
        options.max_shift_ns / period if options.max_shift_ns else TAYLOR_BOUND,
        0 if full else BEAM_WIDTH,
        basis.signals if on_samples else np.zeros((0, 0, 0), np.float32),
        aligned(basis.grid.space.derivatives.swapaxes(2, 3)),
        trials.astype(np.float32),
        *_shifted_references(basis, trials, offset_share),
    )
    if is_chi2:
        chi2 = _chi2_settings(basis, options.jitter_ns / period, full)
        return lambda block, conservative: search_chi2(block, basis.grid, method, chi2)
    return lambda block, conservative: grid.search_grid(block, basis.grid, method)


def _chi2_settings(basis: Basis, jitter: float, full: bool) -> Chi2Settings:
    """Set up the method "chi2" for a time jitter whose σ is `jitter` samples."""
    bins = NO_BINS if full else bin_references(basis, jitter)
    beyond = max(jitter / bins.width - _SMALL_JITTER, 0)
    return Chi2Settings(jitter, bins, min(_FINALISTS + round(_FINALISTS_PER_BIN * beyond), LANES))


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
