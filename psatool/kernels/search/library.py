"""Find the rows of a labelled library that are nearest to each event, in its one tree."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, kernel
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.tree import UNUSED, Beam, Tree, best_lane, descend

NEAREST, WITH_OTHER_LABELS = 4, 2  # the candidates that are kept of each kind
_UNLIKELY = 12.0  # a row whose χ² exceeds the best by more has no say in the spread of the shifts
_EXCESS_SIGMAS = 1.0  # by which the residual must exceed that of the noise to count as a mismatch
_MISMATCH_AXES = 3.0  # a mismatch of shapes lies along few axes, unlike noise


class Rows(NamedTuple):
    classes: Array  # a number for each combination of labels
    centres: Array  # the sample of the row at which its window is centred


class Queries(NamedTuple):
    """One row per event."""

    vectors: Array  # its `Beam.event`
    variance: Array  # of its noise, on each axis
    mismatch: float  # the variance that is added to that, if the events lie between the rows
    wanted: Array  # the only class that it may match, or -1 for any


class Candidates(NamedTuple):
    """(events, NEAREST + WITH_OTHER_LABELS). The last ones have another class than the first."""

    rows: Array  # -1 where there is none
    scores: Array  # R² less s.s
    deltas: Array
    spreads: Array  # the rms, in samples, by which the likely rows' shifts differ from this one's


@helper
def _drop_rows(
    tree: Tree, classes: Array, beam: Beam, count: int, label: int, is_wanted: bool
) -> None:
    """Drop from the beam the rows of the class `label`, or all others if that `is_wanted`."""
    for i in range(count):
        for lane in range(LANES):
            if (classes[tree.children[beam.nodes[i], lane]] == label) != is_wanted:
                beam.scores[i, lane] = UNUSED


@helper
def _likely_time(
    tree: Tree, centres: Array, beam: Beam, count: int, variance: float, mismatch: float
) -> tuple[float, float]:
    """The mean and the variance of the time, centre + Δ, at which the beam's rows match the event.

    Each row is weighted by its likelihood. What the noise does not explain of the best row's
    residual counts as further noise, since the true shape is then in none of them. At least
    the variance `mismatch` does.
    """
    i, lane = best_lane(beam.scores, count)
    least, axes = beam.scores[i, lane], beam.event.shape[1]
    excess = least - variance * (axes + _EXCESS_SIGMAS * np.sqrt(2 * axes))
    for k in range(axes):
        excess += np.float64(beam.event[0, k]) ** 2
    variance += max(excess / _MISMATCH_AXES, mismatch)
    total = first = second = 0.0
    for i in range(count):
        likely = simd.at_most(simd.load(beam.scores, i, LANES), least + _UNLIKELY * variance)
        while likely:
            lane = simd.first_lane(likely)
            likely &= likely - 1
            weight = np.exp((least - beam.scores[i, lane]) / (2 * variance))
            time = centres[tree.children[beam.nodes[i], lane]] + np.float64(beam.deltas[i, lane])
            total += weight
            first += weight * time
            second += weight * time**2
    return first / total, max(second / total - (first / total) ** 2, 0.0)


@kernel
def nearest_rows(
    tree: Tree,
    library: Rows,
    queries: Queries,
    settings: tuple[int, float, int],
    beam: Beam,
    out: Candidates,
) -> None:
    """Fill `out` for each of `queries`. `settings` are the order, bound and width of `descend`."""
    vectors = queries.vectors
    for event in range(vectors.shape[0]):
        for order in range(vectors.shape[1]):
            for k in range(0, vectors.shape[2], LANES):
                simd.store(beam.event, (order, k), simd.load(vectors, (event, order, k), LANES))
        count = descend(tree, 0, beam, settings[0], settings[1], settings[2])
        if queries.wanted[event] >= 0:
            _drop_rows(tree, library.classes, beam, count, queries.wanted[event], True)
        time, variance = _likely_time(
            tree, library.centres, beam, count, queries.variance[event], queries.mismatch
        )
        for rank in range(out.rows.shape[1]):
            if rank == NEAREST:
                label = library.classes[out.rows[event, 0]]
                _drop_rows(tree, library.classes, beam, count, label, False)
            i, lane = best_lane(beam.scores, count)
            row, delta = tree.children[beam.nodes[i], lane], beam.deltas[i, lane]
            out.rows[event, rank] = row if beam.scores[i, lane] < UNUSED / 2 else -1
            out.scores[event, rank] = beam.scores[i, lane]
            out.deltas[event, rank] = delta
            out.spreads[event, rank] = np.sqrt(
                variance + (library.centres[row] + np.float64(delta) - time) ** 2
            )
            beam.scores[i, lane] = UNUSED
