"""Find the few points that may have the least χ², from the means of neighbouring samples.

The χ² is Σ (s0 - s)² / (noise² + p² jitter²). Its weights differ from point to point, so principal
components do not preserve it. But signals and weights change slowly with time, so a few dozen
*bins* of consecutive samples rank the points almost as the samples do.
"""

from typing import NamedTuple

from psatool.core.arrays import CACHE_LINE, Array
from psatool.kernels.runtime import shorts, simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector, single
from psatool.kernels.search.taylor import SS
from psatool.kernels.search.tree import UNUSED, Beam, Tree, narrow, score_limit, start_at

MEAN, SPREAD = range(2)
UNIT_CHARGE = 8192  # in `Bins.values`. The time goes on reading them, so they have 16 bits
_PREFETCHED_LINES = 10  # beside each sum over a node: more would stall it, and fewer come too late
# The next two are large enough to find the full scan's point in 99.5% of single interactions.
_BEAM_WIDTH = 13  # nodes kept at each level of the tree, or a few more
_SPARE_POINTS = 6  # beyond the shortlist's length, whose nodes get the second half of their sums
# Below this noise, at unit charge, the flat ends of the signals weigh most. The bins leave those
# out, so the shortlist is twice as long.
_LOW_NOISE = 7e-4


class Bins(NamedTuple):
    """The references of a `Tree`, in bins."""

    width: int  # samples in a bin
    places: Array  # (segments, bins, 2) slot and first sample; the most telling bins come first
    values: Array  # (nodes, bins, 2, LANES) the MEAN of s0, and the SPREAD that adds to the noise


class Wanted(NamedTuple):
    """References that will soon be compared on their samples, and so should be in the cache."""

    signals: Array  # (points, slots, samples)
    points: Array


@inline
def bin_event(bins: Bins, segment: int, event: Array, out: Array) -> None:
    """Write the mean of each of the segment's bins of `event` (slots, samples) to `out`."""
    places, scale = bins.places, single(UNIT_CHARGE / bins.width)
    for n in range(out.size):
        slot, first = item(places, (segment, n, 0)), item(places, (segment, n, 1))
        summed = single(0)
        for t in range(first, first + bins.width):
            summed += item(event, (slot, t))
        put(out, n, summed * scale)


@inline
def _term(
    values: Array, node: int, n: int, event: Array, scatter: float, variance: float
) -> tuple[Vector, Vector]:
    """Return the numerator and the denominator of bin `n`'s term of χ²."""
    gap = shorts.floats(shorts.load(values, (node, n, MEAN)), 0) - item(event, n)
    spread = shorts.floats(shorts.load(values, (node, n, SPREAD)), 0)
    return gap * gap + scatter, spread * spread + variance


@inline
def _binned_chi2(
    bins: Bins, node: int, event: Array, noise: float, first: int, stop: int
) -> Vector:
    """Return χ² / `bins.width` of a node's references, over an even number of bins."""
    variance = single((UNIT_CHARGE * noise) ** 2)
    scatter = single(variance * (1 - 1 / bins.width))  # of the samples round their bin's mean
    chi2 = simd.fill(0.0, LANES)
    for n in range(first, stop, 2):
        a, b = _term(bins.values, node, n, event, scatter, variance)
        c, d = _term(bins.values, node, n + 1, event, scatter, variance)
        chi2 += (a * d + c * b) / (b * d)  # a / b + c / d, in one division
    return chi2


@inline
def _prefetch_more(wanted: Wanted, n: int, at: int) -> tuple[int, int]:
    """Prefetch `wanted.points[n]` from its sample `at` on. Returns where to go on next time."""
    size, step = wanted.signals.shape[1] * wanted.signals.shape[2], CACHE_LINE // 4
    if n == wanted.points.size:
        return n, at
    for line in range(_PREFETCHED_LINES):
        simd.prefetch(wanted.signals, (item(wanted.points, n), 0, at + line * step))
    at += _PREFETCHED_LINES * step
    return (n, at) if at < size else (n + 1, 0)


@helper
def shortlist(
    tree: Tree,
    bins: Bins,
    segment: int,
    event: Array,
    noise: float,
    length: int,
    beam: Beam,
    wanted: Wanted,
) -> int:
    """Leave the `length` points of least binned χ², or a few more, in `beam.nodes`, and return
    their number. `event` is from `bin_event`. Only the best leaves need all the bins."""
    count, half = start_at(tree.roots, segment, beam), event.size // 4 * 2
    length = 2 * length if noise < _LOW_NOISE else length
    n = at = 0
    while True:
        for i in range(count):
            n, at = _prefetch_more(wanted, n, at)
            node = item(beam.nodes, i)
            norms = simd.load(tree.constants, (node, SS), LANES)
            chi2 = _binned_chi2(bins, node, event, noise, 0, half)
            simd.store(beam.scores, i, simd.if_less(norms, UNUSED, chi2, UNUSED))
        if beam.nodes[0] < tree.leaves[segment, 1]:
            break
        count = narrow(tree, beam, count, _BEAM_WIDTH)
    limit = score_limit(beam, count, length + _SPARE_POINTS)
    for i in range(count):
        chi2 = simd.load(beam.scores, i, LANES)
        if simd.at_most(chi2, limit):
            n, at = _prefetch_more(wanted, n, at)
            chi2 += _binned_chi2(bins, item(beam.nodes, i), event, noise, half, event.size)
        else:
            chi2 = simd.fill(UNUSED, LANES)
        simd.store(beam.scores, i, chi2)
    return narrow(tree, beam, count, length)
