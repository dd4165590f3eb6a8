"""The continuous fit's χ², gradient and normal matrix, in the compressed space.

A hit of charge E at x gives E (c + Δ p + Δ² q / 2 + Δ³ r / 6), where c is the spline at x and
p, q, r are its time derivatives. Hits in different segments have different axes, and overlap
through `Space.overlaps`.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.fit.spline import Spline, Triple, interpolate, scalar_field
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.project import Space, combine
from psatool.kernels.search.tree import Tree

COMPONENTS = 48
MAX_HITS = 16
MAX_PARAMETERS = 1 + 4 * MAX_HITS  # Δ, then x, y, z and E of each hit
CHARGE, TIME = 3, 4  # a hit's Jacobian columns after x, y and z


class Model(NamedTuple):
    """`basis.packing.StoredModel`, with its axes, overlaps and spline in 16 bits."""

    space: Space
    lattice: Spline
    errors: Array  # (segments, COMPONENTS) the interpolation's mean error variance on each axis
    seeds: Tree  # a few points of each segment, from which fits start
    seed_positions: Array
    seed_gaps: Array  # (segments, seeds, seeds) squared distances between their signals
    seed_reach: Array  # (nodes, LANES) the residual of the farthest point that a seed stands for
    typical: Array  # (segments, COMPONENTS) each segment's mean signal
    transposed: Array  # `space.derivatives`, each matrix transposed


class Event(NamedTuple):
    """The event being fitted. Arrays over its hit segments have MAX_SEGMENTS rows."""

    segments: Array
    noise: float
    bound: float  # the user's, on the size of Δ; else infinite
    coordinates: Array
    weights: Array  # (COMPONENTS,) inverse variances; all equal if several segments are hit
    # χ² is measured from this model and its residual, because in float32 the usual
    # s.s - 2 s.m + m.m would lose it to rounding.
    anchor: Array
    anchor_residual: Array


class Work(NamedTuple):
    """What `evaluate` leaves behind."""

    columns: Array  # (MAX_HITS, 5, COMPONENTS)
    models: Array  # (MAX_SEGMENTS, COMPONENTS) the sum of each segment's hits
    residuals: Array  # likewise: the event less all hits
    normal: Array
    gradient: Array
    factor: Array  # scratch, as are the rest
    step: Array
    vectors: Array


def new_work() -> Work:
    wide = (MAX_PARAMETERS + 1, (2 * MAX_PARAMETERS // LANES + 1) * LANES)  # see `eliminate`
    return Work(
        aligned_zeros((MAX_HITS, 5, COMPONENTS)),
        aligned_zeros((MAX_SEGMENTS, COMPONENTS)),
        aligned_zeros((MAX_SEGMENTS, COMPONENTS)),
        aligned_zeros(wide),
        aligned_zeros((MAX_PARAMETERS,)),
        aligned_zeros(wide),
        np.zeros(MAX_PARAMETERS),
        aligned_zeros((16, COMPONENTS)),
    )


@inline
def row(array: Array, index: int | tuple[int, int]) -> Vector:
    return simd.load(array, index, COMPONENTS)


@inline
def position(parameters: Array, hit: int) -> Triple:
    return parameters[4 * hit + 1], parameters[4 * hit + 2], parameters[4 * hit + 3]


@inline
def place(parameters: Array, hit: int, at: Triple, charge: float) -> None:
    parameters[4 * hit + 1], parameters[4 * hit + 2], parameters[4 * hit + 3] = at
    parameters[4 * hit + 4] = charge


@inline
def misfit(event: Event, k: int, work: Work) -> float:
    """χ² of the residual on segment `k`'s axes."""
    residual = row(work.residuals, k)
    return simd.total(residual * residual * row(event.weights, 0))


@inline
def roughness_at(model: Model, segment: int, parameters: Array, hit: int) -> float:
    """The factor on `model.errors` for this hit, its charge included."""
    local = scalar_field(model.lattice, model.lattice.roughness, segment, position(parameters, hit))
    return local[0] * parameters[4 * hit + 4] ** 2


@helper
def model_error(model: Model, event: Event, k: int, parameters: Array, owners: Array) -> float:
    """The χ² that interpolation alone is expected to leave, for the hits in segment `k`."""
    segment, summed = event.segments[k], 0.0
    for hit, owner in enumerate(owners):
        if owner == k:
            summed += roughness_at(model, segment, parameters, hit)
    return summed * simd.total(row(model.errors, segment) * row(event.weights, 0))


@inline
def _shift_hit(derivatives: Array, still: Array, delta: float, charge: float, out: Array) -> None:
    """A hit's Jacobian columns, from `still`, the output of `interpolate`.

    The column of E is the signal itself. Those of x, y and z are shifted to first order only.
    """
    for lane in range(0, COMPONENTS, LANES):
        p = q = r = px = py = pz = simd.fill(0.0, LANES)
        for k in range(COMPONENTS):
            slope = simd.load(derivatives, (0, k, lane), LANES)
            px += slope * still[0, k]
            py += slope * still[1, k]
            pz += slope * still[2, k]
            p += slope * still[3, k]
            q += simd.load(derivatives, (1, k, lane), LANES) * still[3, k]
            r += simd.load(derivatives, (2, k, lane), LANES) * still[3, k]
        for axis, moved in enumerate((px, py, pz)):
            simd.store(
                out, (axis, lane), (simd.load(still, (axis, lane), LANES) + moved * delta) * charge
            )
        change = (p + (q + r * (delta / 3)) * (delta / 2)) * delta
        simd.store(out, (CHARGE, lane), simd.load(still, (3, lane), LANES) + change)
        simd.store(out, (TIME, lane), (p + (q + r * (delta / 2)) * delta) * charge)


@inline
def _shift_hit_roughly(
    derivatives: Array, still: Array, delta: float, charge: float, out: Array
) -> None:
    """The same at a third of the cost: without r, and with unshifted columns of x, y and z."""
    p = q = simd.fill(0.0, COMPONENTS)
    for k in range(COMPONENTS):
        p += row(derivatives, (0, k)) * still[3, k]
        q += row(derivatives, (1, k)) * still[3, k]
    for axis in range(3):
        simd.store(out, axis, row(still, axis) * charge)
    simd.store(out, CHARGE, row(still, 3) + (p + q * (delta / 2)) * delta)
    simd.store(out, TIME, (p + q * delta) * charge)


@inline
def _parameter(hit: int, column: int) -> int:
    return 0 if column == TIME else 4 * hit + 1 + column


@inline
def _carry_over(overlap: Array, columns: Array, weight: float, out: Array) -> None:
    """A hit's five columns on another segment's axes."""
    for lane in range(0, COMPONENTS, LANES):
        a = b = c = d = e = simd.fill(0.0, LANES)
        for k in range(COMPONENTS):
            shared = simd.load(overlap, (k, lane), LANES)
            a += shared * columns[0, k]
            b += shared * columns[1, k]
            c += shared * columns[2, k]
            d += shared * columns[3, k]
            e += shared * columns[4, k]
        for column, carried in enumerate((a, b, c, d, e)):
            simd.store(out, (column, lane), carried * weight)


@inline
def _add_to_normal(work: Work, hit: int, other: int) -> None:
    """`work.vectors` holds the weighted columns of `hit`, on the axes of `other` <= `hit`."""
    normal, columns = work.normal, work.columns[other]
    for i in range(5):
        column, a = row(work.vectors, i), np.uint64(_parameter(hit, i))
        for j in range(5):
            value, b = simd.total(column * row(columns, j)), np.uint64(_parameter(other, j))
            normal[a, b] += value
            if hit != other:
                normal[b, a] += value


@inline
def one_hit_equations(columns: Array, residual: Vector, weights: Vector, work: Work) -> None:
    normal, gradient = work.normal, work.gradient
    for a, i in enumerate((TIME, 0, 1, 2, CHARGE)):
        column = row(columns, i) * weights
        gradient[a] = simd.total(column * residual)
        normal[a, 0] = normal[0, a] = simd.total(column * row(columns, TIME))
        for b in range(a):
            normal[a, b + 1] = normal[b + 1, a] = simd.total(column * row(columns, b))


@helper
def evaluate(
    model: Model,
    event: Event,
    parameters: Array,
    owners: Array,
    exact: bool,
    limit: float,
    work: Work,
) -> float:
    """χ² of hits in the segments `event.segments[owners]`. Fills `work`.

    Unless `exact`, the shift is applied more cheaply, which is enough to find a minimum.
    If χ² is not below `limit`, the normal matrix and the gradient stay as they were.
    """
    segments, overlaps, weights = event.segments, model.space.overlaps, row(event.weights, 0)
    for k in range(segments.size):
        simd.store(work.models, k, simd.fill(0.0, COMPONENTS))
    for hit, k in enumerate(owners):
        charge = parameters[4 * hit + 4]
        interpolate(model.lattice, segments[k], position(parameters, hit), work.vectors)
        derivatives = model.space.derivatives[segments[k]]
        if exact:
            _shift_hit(derivatives, work.vectors, parameters[0], charge, work.columns[hit])
        else:
            _shift_hit_roughly(derivatives, work.vectors, parameters[0], charge, work.columns[hit])
        simd.store(work.models, k, row(work.models, k) + row(work.columns, (hit, CHARGE)) * charge)

    chi2 = 0.0
    for k in range(segments.size):
        residual = row(event.coordinates, k) - row(work.models, k)
        for other in range(segments.size):
            if other != k:
                residual -= combine(
                    overlaps[segments[other], segments[k]], work.models[other], residual
                )
        simd.store(work.residuals, k, residual)
        moved = row(event.anchor, k) - row(work.models, k)
        chi2 += simd.total(moved * (residual + row(event.anchor_residual, k)) * weights)

    if not chi2 < limit:
        return chi2
    if owners.size == 1:  # the usual case, with constant indices
        one_hit_equations(work.columns[0], row(work.residuals, 0), weights, work)
        return chi2
    for a in range(4 * owners.size + 1):
        work.gradient[a] = 0.0
        for lane in range(0, 4 * owners.size + 1, LANES):
            simd.store(work.normal, (a, lane), simd.fill(0.0, LANES))
    for hit, k in enumerate(owners):
        pull = row(work.residuals, k) * weights
        for i in range(5):
            work.gradient[_parameter(hit, i)] += simd.total(row(work.columns, (hit, i)) * pull)
        for other in range(hit + 1):
            if owners[other] == k:
                for i in range(5):
                    simd.store(work.vectors, i, row(work.columns, (hit, i)) * weights)
            else:
                overlap = overlaps[segments[k], segments[owners[other]]]
                _carry_over(overlap, work.columns[hit], event.weights[0], work.vectors)
            _add_to_normal(work, hit, other)
    return chi2
