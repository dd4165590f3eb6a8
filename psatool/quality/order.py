"""Test the order of the channels: a hit's largest image charge must be on a neighbouring segment.

Where the test fails, `reorderings` proposes an order for a trial. Where it still fails after the
trials, `miswiring` reports it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.electronics.statistics import CLEAR_CHARGE, ChannelStatistics
from psatool.quality.candidates import Candidates
from psatool.quality.corrections import ORDER_ADVICE, Correction, Reorder
from psatool.quality.spans import parts_of

_NOISE_MARGIN = 1.5  # times a channel's noise power, which is subtracted from its power
_VISIBLE, _VISIBLE_SHARE = 3.5, 1.5e-4  # an image charge's least power: over noise's, and charge²
_DIRECT, _SURROUNDING = 4, 8  # neighbours of a segment, without and with the diagonal ones
_FEWEST_TO_TRY = 3  # events whose largest image charge is on no direct neighbour
_FEWEST_TO_REPORT, _SHARE_TO_REPORT = 5, 0.03  # likewise on no surrounding one; pile-up makes some
_CHARGED = 0.3  # of an event's largest net charge: a channel that holds much of the event
_CORE_SHARE, _CORE_RATIO = 0.6, 3.0  # of events in which a core is charged; over the stated core's
_FEWEST_PARTNERS = 3  # segments that are charged beside it, which excludes a run that lights one
_PRIOR_EVENTS = 2  # added to a segment's hits, so that a pattern from few events counts less
_LEAST_IMPROVEMENT = 0.25  # in the score, to which a segment in its right place adds about 1
_MOST_SWAPS = 40  # enough to sort 36 segments
_PARTS = 7  # the whole chunk, its halves and its quarters; eighths have too few hits


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-30)


def _without_own_and_core(sizes: Array, hit: Array, core: int) -> Array:
    """Zero, in each row of `sizes`, the channel `hit` and the core."""
    channels = np.arange(sizes.shape[1])
    return sizes * ((channels != hit[:, None]) & (channels != core))


def _image_power(statistics: ChannelStatistics, core: int, rows: slice) -> tuple[Array, Array]:
    """Return the numbers of the single-segment events among `rows`, and the power of their image
    charges, (events, channels)."""
    events = np.arange(len(statistics.main))[rows][statistics.single[rows]]
    # A step or a slope has at most a quarter of its height squared, and is no image charge.
    power = statistics.power[events] - _NOISE_MARGIN * statistics.floors
    power = (power - statistics.net[events] ** 2 / 4).clip(min=0)
    return events, _without_own_and_core(power, statistics.main[events], core)


def _neighbour_ranks(statistics: ChannelStatistics, layout: Layout, rows: slice) -> Array:
    """Rank the channel with each event's largest image charge among those that the basis expects
    for its hit segment: 0 is the segment's strongest neighbour. A high rank suggests miswiring.

    Events without a visible image charge are left out.
    """
    events, power = _image_power(statistics, layout.core, rows)
    power *= power > _VISIBLE * statistics.floors
    visible = power.max(axis=1) > _VISIBLE_SHARE * statistics.charge[events] ** 2
    hit, largest = statistics.main[events][visible], power.argmax(axis=1)[visible]
    usual = layout.image_power[hit]
    return (usual > usual[np.arange(len(hit)), largest, None]).sum(axis=1)


def _misplaced_core(statistics: ChannelStatistics, core: int, rows: slice) -> int | None:
    """Return a segment's channel that holds the charge of hits in several other segments."""
    sizes = np.abs(statistics.net[rows])
    least = np.maximum(_CHARGED * sizes.max(axis=1), CLEAR_CHARGE * statistics.noise)
    charged = sizes > least[:, None]
    likeliest = int(charged.sum(axis=0).argmax())
    shared = charged[charged[:, likeliest] & (charged.sum(axis=1) > 1)]
    stated = charged[:, core].mean() if core >= 0 else 0
    is_common = len(shared) > max(_CORE_SHARE, _CORE_RATIO * stated) * len(charged)
    return likeliest if is_common and shared.any(axis=0).sum() > _FEWEST_PARTNERS else None


def _pattern(statistics: ChannelStatistics, core: int, rows: slice) -> Array:
    """Return the mean share of each channel in the image charges, (hit segment, channel)."""
    events, power = _image_power(statistics, core, rows)
    hit, sizes = statistics.main[events] == np.arange(power.shape[1])[:, None], np.sqrt(power)
    return hit @ _unit_rows(sizes) / (hit.sum(axis=1, keepdims=True) + _PRIOR_EVENTS)


def _starting_orders(channels: int) -> Iterator[Array]:
    """Yield the stated order, and those that single swaps would not reach from it."""
    yield np.arange(channels)
    if channels == DETECTOR.channels:
        yield DETECTOR.renumbering(ChannelOrder.BY_LAYER, ChannelOrder.BY_SECTOR)
        boards = np.arange(DETECTOR.segments).reshape(DETECTOR.boards, -1)
        for a, b in combinations(range(len(boards)), 2):
            order = np.arange(channels)
            order[boards[[a, b]]] = boards[[b, a]]
            yield order


def _best_order(pattern: Array, usual: Array) -> Array:
    """Order the traces so that Σ pattern x usual is greatest: a greedy quadratic assignment."""

    def score(order: Array) -> float:
        head_start = _LEAST_IMPROVEMENT * (order[1] == 1)
        return float((pattern[np.ix_(order, order)] * usual).sum()) + head_start

    order = max(_starting_orders(len(pattern)), key=score)
    for _ in range(_MOST_SWAPS):
        now = pattern[np.ix_(order, order)]
        placed = now @ usual.T + now.T @ usual  # the score of trace a in place b
        gains = placed + placed.T - np.diag(placed) - np.diag(placed)[:, None]
        gains += (now + now.T) * (usual + usual.T)
        a, b = np.unravel_index(gains.argmax(), gains.shape)
        if gains[a, b] < _LEAST_IMPROVEMENT:
            break
        order[[a, b]] = order[[b, a]]
    return order


def _as_corrections(order: Array) -> list[Correction]:
    """Split an order into cycles of swapped cables, unless it moves more than two boards' worth."""
    stated, board = np.arange(len(order)), DETECTOR.segments_per_board
    moved = np.flatnonzero(order != stated)
    if len(moved) > 2 * board or (order[order] != stated).sum() > board:
        return [Reorder("channel-order", tuple(moved.tolist()), 0, tuple(order[moved].tolist()))]
    cycles: list[Correction] = []
    for first in moved.tolist():
        cycle = [first]
        while order[cycle[-1]] != first:
            cycle.append(int(order[cycle[-1]]))
        if first == min(cycle):
            cycles.append(Reorder("swapped", tuple(cycle), 0, (*cycle[1:], first)))
    return cycles


def reorderings(statistics: ChannelStatistics, layout: Layout, live: Array) -> Candidates:
    """Propose orders that put image charges next to their hits. `live` is a mask of channels."""
    core, stated = layout.core, np.arange(len(live))
    usual = _unit_rows(np.sqrt(layout.image_power.astype(float))) * live

    def score(order: Array, rows: slice) -> float:
        net, power, scatter = (
            values[:, order] for values in (statistics.net, statistics.power, statistics.scatter)
        )
        main = (np.abs(net) * (stated != core)).argmax(axis=1)
        alone = np.ones(len(main), bool)  # the misplaced core makes every event look double
        moved = replace(statistics, net=net, power=power, scatter=scatter, main=main, alone=alone)
        return float((_pattern(moved, core, rows) * usual).sum())

    for rows in parts_of(len(statistics.main))[:_PARTS]:
        if core >= 0 and (found := _misplaced_core(statistics, core, rows)) is not None:
            swapped, rolled = stated.copy(), np.insert(np.delete(stated, found), core, found)
            swapped[[core, found]] = found, core
            is_rolled = score(rolled, rows) > score(swapped, rows)
            yield _as_corrections(rolled if is_rolled else swapped)
        elif np.sum(_neighbour_ranks(statistics, layout, rows) >= _DIRECT) >= _FEWEST_TO_TRY and (
            corrections := _as_corrections(_best_order(_pattern(statistics, core, rows), usual))
        ):
            yield corrections


def miswiring(statistics: ChannelStatistics, layout: Layout) -> Finding | None:
    """Report a wrong order that is left. Its fact `share` is of the events that show it."""
    if (core := _misplaced_core(statistics, layout.core, slice(None))) is not None:
        problem = "{channels} looks like the core, and in the basis is not"
        return Finding("channel-order", problem, (core,), advice=ORDER_ADVICE)
    far = _neighbour_ranks(statistics, layout, slice(None)) >= _SURROUNDING
    if far.sum() < max(_SHARE_TO_REPORT * len(far), _FEWEST_TO_REPORT):
        return None
    share = float(far.mean())
    problem = f"in {share:.0%} of events the largest image charge is far from the hit"
    return Finding("channel-order", problem, facts={"share": share}, advice=ORDER_ADVICE)
