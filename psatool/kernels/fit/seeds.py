"""Choose where fits start, among the seeds: up to SEEDS basis points of each segment."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.algebra import row_times, times_column
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES, Model
from psatool.kernels.fit.overlap import others_in
from psatool.kernels.fit.squares import Four
from psatool.kernels.fit.state import Event, Solution, Work, place, row, with_charge
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.pairs import FULL_SCALE, store_whole, three_dots
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.taylor import PQ, QQ, SS, B, C, change_order2
from psatool.kernels.search.tree import UNUSED, best_lane

Seed = tuple[int, int]
"""A seed's node, counted within its segment, and its lane."""

_SEED_BOUND = 2.5  # samples: the Taylor series of the shift is poor beyond
_T0_PRIOR = 0.038  # R² per sample² of the main hit's shift from t0, since radius mimics a shift
MOST_VECTORS = 21

Dots = Record
DOTS = record(
    vectors=(np.int16, (MOST_VECTORS, COMPONENTS)),
    units=(MOST_VECTORS,),  # the value of one unit of each vector
    offsets=(MOST_VECTORS,),
    products=(MOST_VECTORS, SEED_NODES, LANES),
)


@inline
def nodes_of(model: Model, segment: int) -> tuple[int, int]:
    """Return a segment's first node of seeds, and its number of nodes."""
    first = item(model.seeds.nodes, (segment, 0))
    return first, item(model.seeds.nodes, (segment, 1)) - first


@helper
def seed_position(model: Model, segment: int, seed: Seed) -> Four:
    node, lane, positions = nodes_of(model, segment)[0] + seed[0], seed[1], model.seeds.positions
    x, y = item(positions, (node, 0, lane)), item(positions, (node, 1, lane))
    return simd.four(x, y, item(positions, (node, 2, lane)), 0.0)


@helper
def exclude_seeds_near(model: Model, segment: int, at: Four, radius: float, scores: Array) -> None:
    """Add UNUSED to the scores of the seeds within `radius` mm of `at`, which rules them out."""
    (first, count), positions = nodes_of(model, segment), model.seeds.positions
    for i in range(count):
        x = simd.load(positions, (first + i, 0), LANES) - simd.lane(at, 0)
        y = simd.load(positions, (first + i, 1), LANES) - simd.lane(at, 1)
        z = simd.load(positions, (first + i, 2), LANES) - simd.lane(at, 2)
        # A choice between UNUSED and the score would become a masked store, which is slow.
        penalty = simd.if_less(x * x + y * y + z * z, radius * radius, UNUSED, 0.0)
        simd.store(scores, i, simd.load(scores, i, LANES) + penalty)


@helper
def set_vector(dots: Dots, v: int, vector: Vector, factor: float, origin: Vector) -> None:
    """Round `vector` to 16 bits, as number `v` for `multiply_seeds`. Its product with a seed will
    be factor x vector . (seed - origin)."""
    unit = np.sqrt(simd.total(vector * vector) + np.float32(1e-30)) * np.float32(1 / FULL_SCALE)
    whole = simd.floor(vector * (np.float32(1) / unit) + 0.5)
    store_whole(dots.vectors, v, simd.maximum(whole, -FULL_SCALE))  # also removes NaN
    put(dots.units, v, unit * factor)
    # Use the rounded vector here too, so that its error multiplies only seed - origin.
    put(dots.offsets, v, simd.total(whole * origin) * unit * factor)


@inline
def _four_from(node: int, last: int) -> tuple[int, ...]:
    return node, min(node + 1, last), min(node + 2, last), min(node + 3, last)


@inline
def _one(node: int, last: int) -> tuple[int, ...]:
    return (node,)


# Several nodes at once hide the latency of each sum, if there are registers for them.
_AT_ONCE, _nodes_from = (4, _four_from) if simd.MANY_REGISTERS else (1, _one)


@helper
def multiply_seeds(model: Model, segment: int, count: int, dots: Dots) -> None:
    """Put the dot products of every seed of a segment with the first `count` vectors, rounded up to
    a multiple of three, in `dots.products`."""
    (first, nodes), scale = nodes_of(model, segment), item(model.seeds.scales, segment)
    for i in range(0, nodes, _AT_ONCE):
        chosen = _nodes_from(first + i, first + nodes - 1)
        for v in range(0, count, 3):
            wholes = three_dots(model.seeds.signals, chosen, dots.vectors, v)
            for k in range(3):
                unit, offset = scale * item(dots.units, v + k), item(dots.offsets, v + k)
                for n in range(_AT_ONCE):
                    simd.store(dots.products, (v + k, i + n), wholes[n][k] * unit - offset)


@inline
def _constant(model: Model, node: int, which: int) -> Vector:
    return simd.load(model.seeds.constants, (node, which), LANES)


@inline
def _best_seed(model: Model, event: Event, k: int, work: Work, dots: Dots) -> tuple[Seed, float]:
    """Return the seed that best matches the unit-charge signal in `work.residuals[k]`, and its
    second-order analytic shift in samples."""
    segment, signal = item(event.segments, k), row(work.residuals, k)
    set_vector(dots, 0, signal, 1.0, simd.fill(0.0, COMPONENTS))
    for order in range(2):
        times_column(model.derivatives, 2 * segment + order, work.residuals, k, work.spare, 0)
        set_vector(dots, order + 1, row(work.spare, 0), 1.0, simd.fill(0.0, COMPONENTS))
    multiply_seeds(model, segment, 3, dots)
    (first, nodes), norm = nodes_of(model, segment), simd.total(signal * signal)
    for i in range(nodes):
        node, bound = first + i, min(_SEED_BOUND, event.bound)
        c = _constant(model, node, C) - simd.load(dots.products, (1, i), LANES)
        b = _constant(model, node, B) - simd.load(dots.products, (2, i), LANES)
        pq, qq = _constant(model, node, PQ), _constant(model, node, QQ)
        change, delta = change_order2(c, b + _T0_PRIOR * (k == 0), pq, qq, bound)
        change -= simd.load(dots.products, (0, i), LANES) * 2.0
        simd.store(event.first_scores, i, _constant(model, node, SS) + norm + change)
        simd.store(dots.products, (1, i), delta)
    seed = best_lane(event.first_scores, nodes)
    return seed, item(dots.products, (1, seed[0], seed[1]))


@helper
def first_guess(
    model: Model, event: Event, charges: Array, best: Solution, dots: Dots, work: Work
) -> None:
    """Start `best` with one hit in each hit segment, at the seed that matches best once the other
    segments' signals are subtracted."""
    count, others, signals = event.count, work.differences, work.residuals
    for k in range(count):
        simd.store(others, k, row(model.typical, item(event.segments, k)) * -charges[k])
    shift = weight = 0.0
    for k in range(count):
        segment, charge = item(event.segments, k), np.float64(charges[k])
        alone = row(event.coordinates, k) + others_in(model, event, others, k, work)
        simd.store(signals, k, alone * (1 / charge))
        seed, delta = _best_seed(model, event, k, work, dots)
        place(best, k, k, with_charge(seed_position(model, segment, seed), charge))
        shift, weight = shift + delta * charge * charge, weight + charge * charge
        if k + 1 < count:
            node = nodes_of(model, segment)[0] + seed[0]
            factor = -charge * item(model.seeds.scales, segment)
            for j in range(COMPONENTS):
                stored = item(model.seeds.signals, (node, j >> 1, seed[1], j & 1))
                put(others, (k, j), factor * stored)
            row_times(model.derivatives, 2 * segment, others, k, work.spare, 0)
            simd.store(others, k, row(others, k) + row(work.spare, 0) * delta)
    best.hits, best.shift, event.linearisation.shift = count, shift / weight, 0.0
    simd.store(event.axis_weights, 0, simd.fill(1.0, COMPONENTS))
