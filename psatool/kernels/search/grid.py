"""The grid search: find the best basis point in each hit segment."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Pulses
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import Vector
from psatool.kernels.search.exhaustive import scan_shifts
from psatool.kernels.search.found import CHARGE, SEGMENT, SIGMA_X, Found, nothing_found
from psatool.kernels.search.project import (
    COMPONENTS,
    REALIGN_BEYOND,
    Axes,
    Projection,
    Space,
    all_axes,
    combine,
    new_projection,
    project_block,
    project_event,
)
from psatool.kernels.search.taylor import PP
from psatool.kernels.search.tree import Beam, Tree, best_lane, descend, new_beam, prepare_event
from psatool.kernels.search.uncompressed import (
    meta_signal,
    room_for_meta_signal,
    shifted_residue,
)
from psatool.kernels.search.window import Block, clamp_start

RESIDUE, TAYLOR2, TAYLOR3, SCALAR, EXHAUSTIVE = range(5)
FINALISTS = 4  # points of a full scan compared again on the samples: compression blurs near ties


class Grid(NamedTuple):
    space: Space
    tree: Tree
    typical: Array  # (segments, COMPONENTS) each segment's mean signal
    positions: Array  # (points, 3) mm


class GridSettings(NamedTuple):
    code: int  # the method: RESIDUE to EXHAUSTIVE
    align: bool  # whether to move the window when the shift is large
    bound: float  # largest |shift|, in samples
    beam_width: int  # 0 scans every point
    signals: Array  # (points, slots, samples) for a last choice without compression; or empty
    transposed: Array  # `Space.derivatives`, each matrix transposed
    trials: Array  # the shifts Δ that EXHAUSTIVE tries, in samples
    shifters: Array  # (segments, trials, COMPONENTS, COMPONENTS); row k: axis k shifted
    norms: Array  # (nodes, trials, LANES) squared norms of the shifted references


class Matches(NamedTuple):
    """The current best reference of each hit segment of one event."""

    points: Array
    places: Array  # (MAX_SEGMENTS, 3) node, lane, and the trial shift of EXHAUSTIVE
    deltas: Array
    steepness: Array  # p.p
    models: Array  # (MAX_SEGMENTS, COMPONENTS) shifted, and scaled to the segment's charge
    reference: Array  # (COMPONENTS,) scratch, as are the rest
    shifted: Array  # (trials, COMPONENTS)
    meta: Array  # the event's meta-signal
    padded: Array  # a reference's meta-signal
    found: Array  # the points of all the block's hits


def new_matches(grid: Grid, method: GridSettings, found: Found) -> Matches:
    return Matches(
        np.zeros(MAX_SEGMENTS, np.int64),
        np.zeros((MAX_SEGMENTS, 3), np.int64),
        np.zeros(MAX_SEGMENTS, np.float32),
        np.zeros(MAX_SEGMENTS, np.float32),
        aligned_zeros((MAX_SEGMENTS, COMPONENTS)),
        aligned_zeros((COMPONENTS,)),
        aligned_zeros((len(method.trials), COMPONENTS)),
        room_for_meta_signal(*grid.space.axes.shape[1:3]),
        room_for_meta_signal(*grid.space.axes.shape[1:3]),
        np.empty(len(found.hits), np.int64),
    )


def search_grid(block: Block, grid: Grid, method: GridSettings) -> Found:
    """Search the good events of `block`, for one hit in each hit segment."""
    found = nothing_found(len(block.pulses.status), int(block.pulses.n_segments.sum()))
    projection, matches = new_projection(block, COMPONENTS), new_matches(grid, method, found)
    _search(
        block, grid, all_axes(grid.space), method, projection, new_beam(grid.tree), matches, found
    )
    return found


@helper
def _less_the_others(
    segments: Array, k: int, overlaps: Array, coordinates: Array, models: Array
) -> Vector:
    """Return the coordinates of hit segment `k`, minus the other segments' `models`."""
    event = simd.load(coordinates, k, COMPONENTS)
    for other in range(segments.size):
        if other != k:
            event -= combine(overlaps[segments[other], segments[k]], models[other], event)
    return event


@inline
def _order(method: GridSettings) -> int:
    return 0 if method.code == RESIDUE else 3 if method.code == TAYLOR3 else 2


@helper
def _reference(grid: Grid, k: int, matches: Matches) -> Vector:
    """Return the unshifted match of hit segment `k`, and copy it to `matches.reference`."""
    points, lane = grid.tree.points[matches.places[k, 0]], matches.places[k, 1]
    for j in range(COMPONENTS):
        matches.reference[j] = points[j, lane]
    return simd.load(matches.reference, 0, COMPONENTS)


@helper
def _shifted_reference(
    grid: Grid, method: GridSettings, segment: int, k: int, matches: Matches
) -> Vector:
    model = _reference(grid, k, matches)
    if method.code == EXHAUSTIVE:
        return combine(method.shifters[segment, matches.places[k, 2]], matches.reference, model)
    power = 1.0
    for n in range(_order(method)):
        power *= matches.deltas[k] / (n + 1)
        model += combine(grid.space.derivatives[segment, n], matches.reference, model) * power
    return model


@helper
def _match_segment(
    grid: Grid,
    method: GridSettings,
    segment: int,
    k: int,
    event: Vector,
    beam: Beam,
    matches: Matches,
) -> float:
    """Find the best point for `event`, of unit charge. Returns its R² - s.s."""
    tree = grid.tree
    if method.code == EXHAUSTIVE:
        count = scan_shifts(
            tree, segment, event, method.shifters[segment], method.norms, matches.shifted, beam
        )
    else:
        prepare_event(beam, event, method.transposed[segment], _order(method))
        count = descend(tree, segment, beam, _order(method), method.bound, method.beam_width)
    i, lane = best_lane(beam.scores, count)
    node, delta = beam.nodes[i], beam.deltas[i, lane]
    matches.places[k, 0], matches.places[k, 1] = node, lane
    if method.code == EXHAUSTIVE:
        matches.places[k, 2] = int(delta)
        delta = method.trials[int(delta)]
    matches.points[k], matches.deltas[k] = max(tree.children[node, lane], 0), delta
    matches.steepness[k] = tree.constants[node, PP, lane]
    return beam.scores[i, lane]


@helper
def _scalar_shift(grid: Grid, k: int, beam: Beam, matches: Matches) -> float:
    """Δ = -(p.s) / (q.s), for the segment matched last."""
    s0 = _reference(grid, k, matches)
    ps = simd.total(s0 * simd.load(beam.event, 1, COMPONENTS))
    return -ps / simd.total(s0 * simd.load(beam.event, 2, COMPONENTS))


@inline
def charge_of(pulses: Pulses, row: int, k: int) -> float:
    """Return a hit segment's share of the charge. In a single-segment event, the mean of the
    segment's and the core's measures it best."""
    return (
        pulses.charges[row, k] if pulses.n_segments[row] > 1 else (pulses.charges[row, k] + 1) / 2
    )


@inline
def _choose_by_residue(
    tree: Tree, method: GridSettings, k: int, beam: Beam, count: int, matches: Matches
) -> None:
    lowest = np.inf
    for _ in range(FINALISTS):
        i, lane = best_lane(beam.scores, count)
        point, beam.scores[i, lane] = tree.children[beam.nodes[i], lane], np.inf
        if point >= 0:
            signal = method.signals[point]
            residue, delta = shifted_residue(
                signal, matches.meta, _order(method), method.bound, matches.padded
            )
            if residue < lowest:
                lowest, matches.points[k], matches.deltas[k] = residue, point, delta


@helper
def _match_on_samples(
    block: Block,
    row: int,
    start: int,
    grid: Grid,
    method: GridSettings,
    projection: Projection,
    beam: Beam,
    matches: Matches,
) -> None:
    """Choose each segment's point again, from a full scan and without compression."""
    pulses, space, models = block.pulses, grid.space, matches.models
    segments = pulses.segments[row, : pulses.n_segments[row]]
    for k, segment in enumerate(segments):
        charge = charge_of(pulses, row, k)
        event = _less_the_others(segments, k, space.overlaps, projection.coordinates, models)
        meta_signal(block, row, start, k, charge, space, models, projection, matches.meta)
        prepare_event(beam, event / charge, method.transposed[segment], _order(method))
        count = descend(grid.tree, segment, beam, _order(method), method.bound, 0)
        _choose_by_residue(grid.tree, method, k, beam, count, matches)


@inline
def match_event(
    block: Block,
    row: int,
    grid: Grid,
    method: GridSettings,
    projection: Projection,
    beam: Beam,
    matches: Matches,
) -> float:
    """Match each hit segment in turn, with the others' signals subtracted. Returns R² - s.s."""
    pulses, overlaps = block.pulses, grid.space.overlaps
    segments, charges = pulses.segments[row, : pulses.n_segments[row]], pulses.charges[row]
    several = segments.size > 1
    for k in range(1, segments.size):
        simd.store(matches.models, k, simd.load(grid.typical, segments[k], COMPONENTS) * charges[k])
    for _ in range(3 if several else 1):
        for k, segment in enumerate(segments):
            event = _less_the_others(segments, k, overlaps, projection.coordinates, matches.models)
            charge = charge_of(pulses, row, k)
            residue = _match_segment(grid, method, segment, k, event / charge, beam, matches)
            if several:
                simd.store(
                    matches.models,
                    k,
                    _shifted_reference(grid, method, segment, k, matches) * charge,
                )
            if method.code == SCALAR:
                matches.deltas[k] = _scalar_shift(grid, k, beam, matches)
    if not several:
        return residue * charge**2
    residue = 0.0
    for k in range(segments.size):
        model = simd.load(matches.models, k, COMPONENTS)
        alone = _less_the_others(segments, k, overlaps, projection.coordinates, matches.models)
        residue += simd.total(
            model * (model - alone - simd.load(projection.coordinates, k, COMPONENTS))
        )
    return residue


@inline
def record_hits(pulses: Pulses, row: int, first: int, out: Found) -> None:
    """Give an event the hits from `first` on, one in each hit segment, without positions so far."""
    out.n_hits[row], out.first_hit[row] = pulses.n_segments[row], first
    for k in range(pulses.n_segments[row]):
        simd.store(out.hits, (first + k, SIGMA_X), simd.fill(np.nan, 8))
        out.hits[first + k, CHARGE] = pulses.charges[row, k]
        out.hits[first + k, SEGMENT] = pulses.segments[row, k]


@inline
def look_up_positions(grid: Grid, matches: Matches, hits: int, out: Found) -> None:
    """Give all of a block's hits their positions at once, so that the cache misses overlap."""
    for n in range(hits):
        for axis in range(3):
            put(out.hits, (n, axis), item(grid.positions, (item(matches.found, n), axis)))


@kernel
def _search(
    block: Block,
    grid: Grid,
    axes: Axes,
    method: GridSettings,
    projection: Projection,
    beam: Beam,
    matches: Matches,
    out: Found,
) -> None:
    block, grid, method = by_pointer(block), by_pointer(grid), by_pointer(method)
    projection, beam, matches = by_pointer(projection), by_pointer(beam), by_pointer(matches)
    pulses, axes, like = block.pulses, by_pointer(axes), simd.fill(0.0, COMPONENTS)
    measures_shift = method.code != RESIDUE
    may_realign = method.align and measures_shift and method.code != SCALAR
    hit = 0
    project_block(block, axes, projection, like)
    for index, row in enumerate(block.order):
        start = clamp_start(block, block.starts[row])
        for moves_left in range(2 if may_realign else 0, -1, -1):
            norm, samples = project_event(block, index, start, axes, projection, like)
            residue = norm + match_event(block, row, grid, method, projection, beam, matches)
            if moves_left == 0 or not abs(matches.deltas[0]) > REALIGN_BEYOND:
                break
            start = clamp_start(block, start - round(matches.deltas[0]))

        count, noise = pulses.n_segments[row], pulses.noise[row]
        out.chi2[row] = max(residue, 0.0) / (noise**2 * (samples - 4 * count - 1))
        if method.signals.size:
            _match_on_samples(block, row, start, grid, method, projection, beam, matches)
        record_hits(pulses, row, hit, out)
        information = weighted = 0.0
        for k in range(count):
            weight = matches.steepness[k] * pulses.charges[row, k] ** 2
            information += weight
            weighted += weight * matches.deltas[k]
            matches.found[hit] = matches.points[k]
            hit += 1
        if measures_shift:
            out.shift[row] = start - weighted / information
            out.shift_sigma[row] = noise / np.sqrt(information)
    look_up_positions(grid, matches, hit, out)
