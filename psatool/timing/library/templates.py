"""Pulses in whitened bins, indexed as one segment of a crystal is, and compared with events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psatool.basis import index
from psatool.basis.space import compress_operators, coordinates, principal_axes
from psatool.core.arrays import Array, aligned
from psatool.core.recording import blocks
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.library import (
    NEAREST,
    WITH_OTHER_LABELS,
    Candidates,
    Queries,
    Rows,
    nearest_rows,
)
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import new_beam
from psatool.kernels.timing.compare import sums_of_squares
from psatool.timing.library.scatter import Scatter

_MOST_COMPONENTS = 96
# Pulses of few bins tell less, so that more rows are likely and have a say in the shift's error.
_BEAM_WIDTH, _WIDE_BEAM = 12, 15
# Nodes that are always scanned. Unlike one segment's signals, a library's may have nothing in
# common, and a few of them would not stand for the rest.
_MOST_ROOTS = 160
_ORDERS = {"residue": 0, "exhaustive": 0, "taylor3": 3}  # of the expansion; else 2
_DISCOUNT = 0.5  # of a row's noise; with all of it, a very noisy row would often win by chance
_BLOCK_VALUES = 1 << 18  # samples of the pulses that are handled at once, which bounds the memory
_CACHED_VALUES = 1 << 14  # bins of the events whose candidates fit in the processor's cache
_FURTHEST = 0.995  # the quantile of the rows' distances to their nearest that sets the spacing
_WIDEST_SPACING = 0.05  # of the power; templates that differ by more have no pulses between them


def block_size(pulses: Array) -> int:
    """How many pulses like these (rows, channels, samples) to handle at once."""
    return max(_BLOCK_VALUES // (pulses.shape[1] * pulses.shape[2]), 1)


class Method(NamedTuple):
    """How a shift is allowed for. Times are in samples."""

    name: str
    derivatives: Array  # (3, bins, bins)
    bound: float
    jitter: float  # the σ that "chi2" allows for
    is_full_scan: bool


class BinnedEvents(NamedTuple):
    """Pulses as they are compared."""

    bins: Array  # (events, channels, bins), whitened and with an rms of 1
    snr: Array  # the rms that they had, over that of their noise


class Spacings(NamedTuple):
    """Mean squares of the differences from each row."""

    nearest: Array  # to its nearest neighbour
    widest: Array  # to any pulse that lies between it and other rows


class TemplateIndex:
    """`signals` (rows, channels, bins) with an rms of 1, and their index.

    `noise` is the mean square of each one's own noise. It is discounted in every comparison, which
    would otherwise favour the cleanest.
    """

    def __init__(self, signals: Array, rows: Rows, method: Method, noise: Array) -> None:
        self._discounts = _DISCOUNT * noise * signals[0].size
        self.signals, self.rows, self._method = signals, rows, method
        self._order = _ORDERS.get(method.name, 2)
        self._derivatives = method.derivatives.swapaxes(1, 2).astype(np.float32)
        size = min(-(-min(signals[0].size, 4 * len(signals)) // LANES) * LANES, _MOST_COMPONENTS)
        self._axes = principal_axes(signals, method.derivatives[:2], size)
        self._compressed = compress_operators(self._axes[None], method.derivatives)
        points = coordinates(signals, self._axes)
        self._tree = index.make_tree(
            [points], [index.grow_levels(points, _MOST_ROOTS, at_gaps=True)], self._compressed
        )
        leaves = slice(*self._tree.leaves[0])
        on_axes = min(size / signals[0].size, 1)  # the share of the noise that the index sees
        self._tree.constants[leaves, SS] -= on_axes * self._discounts[self._tree.children[leaves]]

    def candidates(
        self, events: BinnedEvents, wanted: Array | None = None, mismatch: float = 0.0
    ) -> Candidates:
        """Search the index, or all the rows of each event's `wanted` class.

        A score is the mean square of the residual. `mismatch` is the mean square by which the
        events are known to differ from every row; it widens the spread of the shifts.
        """
        points, count = coordinates(events.bins, self._axes), len(events.bins)
        vectors = aligned(np.stack([points, *(points @ m.T for m in self._compressed[0])], axis=1))
        variance = events.snr**-2
        queries = Queries(
            vectors,
            variance,
            mismatch * self.signals[0].size,
            np.full(count, -1) if wanted is None else wanted,
        )
        shape = count, NEAREST + WITH_OTHER_LABELS
        found = Candidates(np.empty(shape, np.int64), *np.empty((3, *shape), np.float32))
        width = _BEAM_WIDTH if self.signals[0].size > _MOST_COMPONENTS else _WIDE_BEAM
        width = 0 if self._method.is_full_scan or wanted is not None else width
        settings = self._order, self._method.bound, width
        nearest_rows(self._tree, self.rows, queries, settings, new_beam(self._tree), found)
        found.scores[:] = found.scores / self.signals[0].size + 1
        return found

    def terms(self, rows: Array, order: int) -> Array:
        """The signals of `rows` and their derivatives: (order + 1, *rows.shape, all bins)."""
        terms = np.empty((1 + order, *rows.shape, self.signals[0].size), np.float32)
        self.signals.reshape(len(self.signals), -1).take(rows, 0, terms[0], "clip")
        bins = self.signals.shape[2]
        for matrix, term in zip(self._derivatives, terms[1:], strict=False):
            np.matmul(terms[0].reshape(-1, bins), matrix, out=term.reshape(-1, bins))
        return terms

    def chi2(
        self, events: BinnedEvents, rows: Array, deltas: Array, scatters: Sequence[Scatter] = ()
    ) -> tuple[Array, Array]:
        """Compare events with their candidates `rows` and `deltas`, with the amplitude fitted.

        Returns χ² (events, candidates), and the best one's residual (events, all bins).
        """
        parts = [
            self._chi2(BinnedEvents(events.bins[k], events.snr[k]), rows[k], deltas[k], scatters)
            for k in blocks(len(rows), max(_CACHED_VALUES // self.signals[0].size, 1))
        ]
        chi2, residuals = map(np.concatenate, zip(*parts, strict=True))
        return chi2, residuals

    def _chi2(
        self, events: BinnedEvents, rows: Array, deltas: Array, scatters: Sequence[Scatter]
    ) -> tuple[Array, Array]:
        name, terms = self._method.name, self.terms(rows, self._order)
        flat = events.bins.reshape(len(rows), 1, self.signals[0].size)
        for scatter in scatters:
            flat, terms = scatter.whiten(flat, events.snr), scatter.whiten(terms, events.snr)
        is_chi2, sums = name == "chi2", np.empty(rows.shape, np.float32)
        deltas = aligned(np.where(is_chi2, 0, deltas))
        jitter = aligned(is_chi2 * (self._method.jitter * events.snr) ** 2)
        sums_of_squares(aligned(flat[:, 0]), terms, deltas, name == "fit", jitter, sums)
        chi2 = np.where(
            rows >= 0, (sums - self._discounts[rows]) * events.snr[:, None] ** 2, np.inf
        )
        return chi2, terms[0, np.arange(len(rows)), chi2.argmin(axis=1)]

    def chi2_of_trials(
        self, trials: BinnedEvents, rows: Array, scatters: Sequence[Scatter], reach: float
    ) -> Array:
        """χ² (events, trials) of each event at several times (events, trials, channels, bins),
        against its one of `rows`. The amplitude is fitted, and a shift of up to `reach` samples."""
        flat = trials.bins.reshape(*trials.bins.shape[:2], -1)
        terms = self.terms(rows, 1).swapaxes(0, 1)
        for scatter in scatters:
            flat, terms = scatter.whiten(flat, trials.snr), scatter.whiten(terms, trials.snr)
        axes, triangle = np.linalg.qr(terms.swapaxes(1, 2))
        along, across = np.moveaxis(flat @ axes, 2, 0)
        allowed = np.abs(along * reach * triangle[:, 1, 1:] / triangle[:, 0, :1])
        left = np.sum(flat**2, axis=2) - along**2 - across**2
        return (left + (np.abs(across) - allowed).clip(min=0) ** 2) * trials.snr[:, None] ** 2

    def spacings(self) -> Spacings:
        """Measure how far the rows are apart.

        The widest gap is the usual distance to the third neighbour thereabouts, times a factor
        that the rows set, each taken as an event. It is large for a random sample of shapes.
        """
        parts = (self.signals[k] for k in blocks(len(self.signals), block_size(self.signals)))
        searches = [self.candidates(BinnedEvents(each, np.full(len(each), 1e3))) for each in parts]
        rows = np.concatenate([found.rows[:, :NEAREST] for found in searches])
        scores = np.concatenate([found.scores[:, :NEAREST] for found in searches])
        rows, scores = np.where(rows >= 0, rows, rows[:, :1]), np.where(rows >= 0, scores, 0)
        local = np.median(scores.max(axis=1)[rows], axis=1)
        local = np.maximum(local, max(np.median(local), 1e-12))
        factor = max(np.quantile(scores[:, 1] / local[rows[:, 1]], _FURTHEST), 1)
        widest = np.minimum(factor * local, _WIDEST_SPACING)
        return Spacings(scores[:, 1].clip(min=1e-12), widest)
