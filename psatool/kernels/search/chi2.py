"""The search for the least Σ (s0 - s)² / (noise² + p² jitter²), on the samples themselves.

Each hit gets a shortlist of points. Their samples take longer to fetch from memory than to compare,
so a hit's point is chosen one turn late, after the next hit's shortlist has been made.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.pulses import prefetch_levels, prefetch_pulses
from psatool.kernels.preprocess.traces import prefetch
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.search.binned import Bins, Wanted, bin_event, shortlist
from psatool.kernels.search.found import Found, nothing_found
from psatool.kernels.search.grid import (
    Grid,
    GridSettings,
    Matches,
    charge_of,
    look_up_positions,
    match_event,
    new_matches,
    record_hits,
)
from psatool.kernels.search.project import (
    COMPONENTS,
    Axes,
    Projection,
    all_axes,
    list_parts,
    new_projection,
    project_event,
)
from psatool.kernels.search.tree import Beam, Tree, new_beam
from psatool.kernels.search.uncompressed import meta_signal, tolerant_chi2
from psatool.kernels.search.window import Block, clamp_start


class Chi2Settings(NamedTuple):
    jitter: float  # σ of the shift that is tolerated, in samples
    bins: Bins  # not needed for a full scan
    finalists: int  # the least length of a shortlist


class _Scratch(NamedTuple):
    events: Array  # (2, slots, samples) the meta-signals of the even and of the odd hits
    binned: Array
    points: Array  # the shortlist of the hit whose point is still to be chosen


class _Hit(NamedTuple):
    number: int  # in the block
    row: int
    noise: float  # rms, at unit charge
    samples: int  # its live samples, times the number of its event's hits


def search_chi2(block: Block, grid: Grid, method: GridSettings, settings: Chi2Settings) -> Found:
    """Search the good events of `block`, for one hit in each hit segment. Where there are several,
    the others' signals are subtracted as `method` matches them."""
    found = nothing_found(len(block.pulses.status), int(block.pulses.n_segments.sum()))
    beam, projection = new_beam(grid.tree), new_projection(block, COMPONENTS)
    scratch = _Scratch(
        aligned_zeros((2, method.signals.shape[1], projection.samples.shape[2])),
        aligned_zeros(settings.bins.places.shape[1:2]),
        np.zeros_like(beam.nodes),
    )
    matches, axes = new_matches(grid, method, found), all_axes(grid.space)
    _search(block, grid, axes, method, settings, projection, beam, matches, scratch, found)
    return found


@inline
def _prefetch_events(block: Block, grid: Grid, index: int) -> None:
    """Prefetch what the events after `block.order[index]` need."""
    last = block.order.size - 1
    row, later = item(block.order, min(index + 1, last)), item(block.order, min(index + 2, last))
    prefetch_pulses(block.pulses, later)
    prefetch_levels(block.pulses, later)
    simd.prefetch(block.starts, later)
    for channel in grid.space.channels[block.pulses.segments[row, 0]]:
        prefetch(block.traces, row, channel, block.starts[row], block.detector.window)


@inline
def _list_all(tree: Tree, segment: int, likely: int, out: Array) -> int:
    """List a `likely` point, beside which most sums are soon given up, and then all the segment's.
    Returns the length of the list."""
    out[0], count = likely, 1
    for node in range(tree.leaves[segment, 0], tree.leaves[segment, 1]):
        for point in tree.children[node]:
            if point >= 0:
                out[count], count = point, count + 1
    return count


@helper
def _choose(
    hit: _Hit, wanted: Wanted, events: Array, jitter: float, points: Array, chi2: Array
) -> None:
    """Write the `wanted` point of least χ² to the hit's `points`, and add to its event's `chi2`."""
    if not wanted.points.size:
        return
    event, best, lowest = events[hit.number % 2], wanted.points[0], np.inf
    for point in wanted.points:
        summed = tolerant_chi2(wanted.signals[point], event, hit.noise, jitter, lowest)
        if summed < lowest:
            best, lowest = point, summed
    points[hit.number] = best
    chi2[hit.row] += lowest / hit.samples


@kernel
def _search(
    block: Block,
    grid: Grid,
    axes: Axes,
    method: GridSettings,
    settings: Chi2Settings,
    projection: Projection,
    beam: Beam,
    matches: Matches,
    scratch: _Scratch,
    out: Found,
) -> None:
    block, grid, method = by_pointer(block), by_pointer(grid), by_pointer(method)
    projection, beam, matches = by_pointer(projection), by_pointer(beam), by_pointer(matches)
    axes, settings, scratch = by_pointer(axes), by_pointer(settings), by_pointer(scratch)
    pulses, tree, bins, is_full = block.pulses, grid.tree, settings.bins, method.beam_width == 0
    previous, wanted = _Hit(0, 0, 0.0, 0), Wanted(method.signals, scratch.points[:0])
    hit = 0
    for index, row in enumerate(block.order):
        _prefetch_events(block, grid, index)
        start = clamp_start(block, block.starts[row])
        segments = pulses.segments[row, : pulses.n_segments[row]]
        if is_full or segments.size > 1:
            list_parts(block, index, projection)
            project_event(block, index, start, axes, projection, simd.fill(0.0, COMPONENTS))
            match_event(block, row, grid, method, projection, beam, matches)
        record_hits(pulses, row, hit, out)
        out.chi2[row] = 0
        for k, segment in enumerate(segments):
            charge, event = charge_of(pulses, row, k), scratch.events[hit % 2]
            noise = np.float64(pulses.noise[row] / charge)
            used = meta_signal(
                block, row, start, k, charge, grid.space, matches.models, projection, event
            )
            if is_full:
                count = _list_all(tree, segment, matches.points[k], beam.nodes)
            else:
                bin_event(bins, segment, event, scratch.binned)
                count = shortlist(
                    tree, bins, segment, scratch.binned, noise, settings.finalists, beam, wanted
                )
            _choose(previous, wanted, scratch.events, settings.jitter, matches.found, out.chi2)
            for i in range(count):
                scratch.points[i] = beam.nodes[i]
            wanted = Wanted(method.signals, scratch.points[:count])
            previous = _Hit(hit, row, noise, used * block.detector.window * segments.size)
            hit += 1
    _choose(previous, wanted, scratch.events, settings.jitter, matches.found, out.chi2)
    look_up_positions(grid, matches, hit, out)
