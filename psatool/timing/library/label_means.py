"""Average the rows of each label of a measured library.

A measured row has noise and photon statistics of its own, so the nearest row is often of another
label. A label's mean has little of either. Weighted by how the rows scatter about it, χ² is
Fisher's linear discriminant, with weights that follow the event's amplitude.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.search.library import Rows
from psatool.timing.library.scatter import Scatter, measure_scatter
from psatool.timing.library.templates import BinnedEvents, Method, TemplateIndex
from psatool.timing.library.windows import many_probes

_FEWEST_ROWS = 3  # of a label, for a mean that does better than its rows
_ROUNDS = 3  # of averaging the rows and aligning them to their mean
_OUTLIER = 4.0  # times the median χ²; such a row is left out of its label's mean
_SCATTER_VALUES = 1 << 18  # bins of the rows on which the scatter is measured; more only take time
# A row's squared distance to the nearest row, over that to its label's mean. By chance alone it is
# 0.4 to 1. If it is less than this, a label's rows are different shapes, as on a grid of positions.
_DISTINCT_SHAPES = 0.15
_SIGMAS = 2.0  # by which the nearest row must do better than the means, to be used in their place


class LabelMeans(NamedTuple):
    templates: TemplateIndex  # one for each class
    scatter: Scatter  # of the rows about them


def has_repeated_labels(classes: Array) -> bool:
    """Whether most rows share their labels with enough others to be averaged."""
    return bool(np.median(np.bincount(classes)[classes]) >= _FEWEST_ROWS)


def label_means(
    rows: TemplateIndex, rows_moved: Callable[[Array], BinnedEvents], offsets: Array, method: Method
) -> LabelMeans | None:
    """Average the rows of each class. Returns None if the nearest row classifies better.

    `rows_moved` gives the rows moved back by so many samples each. `offsets` are the directions of
    the channels' baselines.
    """
    classes = rows.rows.classes
    every, own = np.arange(classes.max() + 1), classes[:, None]
    shifts, weights = np.zeros(len(classes)), np.ones(len(classes))
    fit = method._replace(name="fit")
    sample = np.arange(len(classes))[:: -(-rows.signals.size // _SCATTER_VALUES)]
    # Each label's clearest row decides which way up the others are averaged.
    by_clarity = np.argsort(-rows_moved(shifts).snr, kind="stable")
    leaders = rows.signals[by_clarity[np.unique(classes[by_clarity], return_index=True)[1]]]
    for _ in range(_ROUNDS):
        events = rows_moved(shifts)
        signs = np.sign(np.einsum("nct,nct->n", events.bins, leaders[classes]))
        events.bins[:] *= signs[:, None, None]
        shares = weights / np.bincount(classes, weights)[classes]
        leaders = np.zeros_like(leaders)
        np.add.at(leaders, classes, events.bins * shares[:, None, None].astype(np.float32))
        leaders /= np.sqrt(np.mean(leaders**2, axis=(1, 2), keepdims=True)).clip(min=1e-30)
        means = TemplateIndex(leaders, Rows(every, 0 * every), fit, 0 * every)
        deltas = means.candidates(events, classes).deltas[:, :1]
        shifts -= deltas[:, 0]
        residuals = means.chi2(events, own, deltas)[1]
        fitted = means.terms(classes[sample], 1).swapaxes(0, 1)
        scatter = measure_scatter(residuals[sample], events.snr[sample], fitted, offsets)
        chi2 = means.chi2(events, own, deltas, [scatter])[0][:, 0]
        weights = events.snr**2 / (1 + events.snr**scatter.exponent * np.median(scatter.variances))
        weights *= np.where(chi2 > _OUTLIER * np.median(chi2), 1e-6, 1)

    # Try both ways on some of the rows, each of which is left out of the library.
    probes = many_probes(np.flatnonzero(shares < 0.9))
    trial = BinnedEvents(events.bins[probes], events.snr[probes])
    found = means.candidates(trial)
    chi2 = means.chi2(trial, found.rows, found.deltas, [scatter])[0]
    chi2 /= np.where(found.rows == own[probes], 1 - shares[probes, None], 1) ** 2
    by_means = found.rows[np.arange(len(probes)), chi2.argmin(axis=1)]
    neighbours = rows.candidates(trial._replace(bins=rows.signals[probes]))
    by_rows = classes[neighbours.rows[:, 1]]
    wrong_means, wrong_rows = (np.sum(each != classes[probes]) for each in (by_means, by_rows))
    to_means = np.mean(residuals[probes] ** 2, axis=1) / (1 - shares[probes]) ** 2
    has_shapes = np.median(neighbours.scores[:, 1] / to_means) < _DISTINCT_SHAPES
    if has_shapes or wrong_means - wrong_rows > _SIGMAS * np.sqrt(wrong_means + wrong_rows):
        return None
    return LabelMeans(TemplateIndex(leaders, means.rows, method, 0 * every), scatter)
