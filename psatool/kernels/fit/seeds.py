"""Where fits start: at seeds, a hundred or so of each segment's points."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.algebra import add_product, times
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.overlap import add_others
from psatool.kernels.fit.spline import Triple
from psatool.kernels.fit.state import SHIFT, Event, Solution, Work, place, row
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.tree import UNUSED, Beam, best_lane, descend

Seed = tuple[int, int]
"""Its node, counted within its segment, and its lane."""

_SEED_BOUND = 2.5  # samples


@inline
def nodes_of(model: Model, segment: int) -> tuple[int, int]:
    """The first, and how many."""
    first = item(model.seeds.leaves, (segment, 0))
    return first, item(model.seeds.leaves, (segment, 1)) - first


@helper
def seed_position(model: Model, segment: int, seed: Seed) -> Triple:
    node, lane, places = nodes_of(model, segment)[0] + seed[0], seed[1], model.seed_places
    x, y, z = (
        item(places, (node, 0, lane)),
        item(places, (node, 1, lane)),
        item(places, (node, 2, lane)),
    )
    return np.float64(x), np.float64(y), np.float64(z)


@helper
def strike_off(model: Model, segment: int, at: Triple, radius: float, scores: Array) -> None:
    """The seeds within `radius` of a place."""
    (first, count), places = nodes_of(model, segment), model.seed_places
    for i in range(count):
        x = simd.load(places, (first + i, 0), LANES) - at[0]
        y = simd.load(places, (first + i, 1), LANES) - at[1]
        z = simd.load(places, (first + i, 2), LANES) - at[2]
        # A choice between UNUSED and the score would become a masked store, which is slow.
        struck = simd.if_less(x * x + y * y + z * z, radius * radius, UNUSED, 0.0)
        simd.store(scores, i, simd.load(scores, i, LANES) + struck)


@helper
def first_guess(
    model: Model, event: Event, charges: Array, best: Solution, beam: Beam, work: Work
) -> None:
    """One hit in each segment, at the seed that the analytic search finds once the other segments'
    signals are taken off."""
    count, others, own = event.count, work.gaps, work.residuals
    for k in range(count):
        simd.store(others, k, row(model.typical, item(event.segments, k)) * -charges[k])
    shift = weight = 0.0
    for k in range(count):
        segment, charge = item(event.segments, k), np.float64(charges[k])
        simd.store(own, k, row(event.coordinates, k))
        if count > 1:
            add_others(model, event, others, own, k)
        simd.store(beam.event, 0, row(own, k) * (1 / charge))
        for order in range(2):
            simd.store(beam.event, order + 1, simd.fill(0.0, COMPONENTS))
            add_product(
                model.derivatives, (segment, order), beam.event, 0, 1.0, beam.event, order + 1
            )
        nodes = descend(model.seeds, segment, beam, 2, min(_SEED_BOUND, event.bound), 0)
        seed = best_lane(beam.scores, nodes)
        delta = item(beam.deltas, seed)
        place(best, k, k, seed_position(model, segment, seed), charge)
        shift, weight = shift + delta * charge * charge, weight + charge * charge
        if k + 1 < count:
            node = nodes_of(model, segment)[0] + seed[0]
            for j in range(COMPONENTS):
                put(others, (k, j), -charge * item(model.seeds.points, (node, j, seed[1])))
            slope = times(model.derivatives, segment, 0, others, k)
            simd.store(others, k, row(others, k) + slope * delta)
    best.hits, event.anchor.shift = count, 0.0
    put(best.parameters, SHIFT, shift / weight)
    simd.store(event.trust, 0, simd.fill(1.0, COMPONENTS))
