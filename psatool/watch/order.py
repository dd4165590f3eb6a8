"""Channels that are not where they belong. A hit's transients tell who its neighbours are."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from psatool.core.arrays import Array
from psatool.core.numbering import CHANNELS, ChannelOrder, renumbering
from psatool.decomposition.locator import Locator
from psatool.watch.mends import Mend, Reorder
from psatool.watch.spans import parts_of
from psatool.watch.suspects import Suspects
from psatool.watch.symptoms import Symptoms

_LEAST_GAIN, _MOST_SWAPS, _BOARD = 0.25, 40, 9


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-30)


def _neighbours_seen(seen: Symptoms, rows: slice, core: int) -> Array:
    """(hit segment, channel): its share of the transients, where enough events show it."""
    lone = seen.lone[rows]
    main, power = seen.main[rows][lone], seen.power[rows][lone]
    floor = np.maximum(np.median(seen.power[:200], axis=0), seen.noise**2)
    sizes = np.sqrt((power - 1.5 * np.minimum(floor, 30 * np.median(floor))).clip(min=0))
    sizes[np.arange(len(main)), main] = 0
    sizes[:, [core] * (core >= 0)] = 0
    hit = main == np.arange(power.shape[1])[:, None]
    return hit @ _unit_rows(sizes) / (hit.sum(axis=1, keepdims=True) + 2)


def _other_orders(channels: int) -> Iterator[Array]:
    """Those that single swaps would not reach."""
    yield np.arange(channels)
    if channels == CHANNELS:
        yield renumbering(ChannelOrder.BY_LAYER, ChannelOrder.BY_SECTOR)
        boards = np.arange(channels - 1).reshape(-1, _BOARD)
        for a, b in combinations(range(len(boards)), 2):
            order = np.arange(channels)
            order[boards[[a, b]]] = boards[[b, a]]
            yield order


def _best_order(seen: Array, usual: Array) -> Array:
    """Of the traces, so that Σ seen x usual is greatest: a quadratic assignment, done greedily."""

    def score(order: Array) -> float:
        return float((seen[np.ix_(order, order)] * usual).sum()) + _LEAST_GAIN * (order[1] == 1)

    order = max(_other_orders(len(seen)), key=score)
    for _ in range(_MOST_SWAPS):
        now = seen[np.ix_(order, order)]
        placed = now @ usual.T + now.T @ usual  # the worth of trace a in place b
        gains = placed + placed.T - np.diag(placed) - np.diag(placed)[:, None]
        gains += (now + now.T) * (usual + usual.T)
        a, b = np.unravel_index(gains.argmax(), gains.shape)
        if gains[a, b] < _LEAST_GAIN:
            break
        order[[a, b]] = order[[b, a]]
    return order


def _mends(order: Array) -> list[Mend]:
    moved = np.flatnonzero(order != np.arange(len(order)))
    if len(moved) > 2 * _BOARD or (order[order] != np.arange(len(order))).sum() > _BOARD:
        return [Reorder("channel-order", tuple(moved.tolist()), 0, tuple(order[moved].tolist()))]
    cycles: list[Mend] = []
    for first in moved.tolist():
        cycle = [first]
        while order[cycle[-1]] != first:
            cycle.append(int(order[cycle[-1]]))
        if first == min(cycle):
            cycles.append(Reorder("swapped", tuple(cycle), 0, (*cycle[1:], first)))
    return cycles


def misplaced(seen: Symptoms, locator: Locator) -> Suspects:
    core, every = locator.basis.layout.core, np.arange(seen.net.shape[1])
    usual = np.sqrt(locator.detector.transients.astype(float))
    usual[:, [core] * (core >= 0)] = 0
    np.fill_diagonal(usual, 0)
    usual = _unit_rows(usual) * (locator.detector.gain != 0)
    for rows in parts_of(len(seen.main))[:7]:
        sizes = np.abs(seen.net[rows])
        charged = (sizes > np.maximum(0.3 * sizes.max(axis=1, keepdims=True), 6 * seen.noise)).mean(
            axis=0
        )
        likeliest = int(charged.argmax())
        if core >= 0 and charged[likeliest] > max(0.6, 3 * charged[core]):
            rolled, swapped = np.insert(np.delete(every, likeliest), core, likeliest), every.copy()
            swapped[[core, likeliest]] = likeliest, core

            def worth(order: Array, rows: slice = rows) -> float:
                net = np.abs(seen.net[:, order]) * (every != core)
                moved = seen._replace(
                    power=seen.power[:, order], main=net.argmax(axis=1), lone=net.max(axis=1) > 0
                )
                return float((_neighbours_seen(moved, rows, core) * usual).sum())

            yield _mends(max(swapped, rolled, key=worth))
        elif mends := _mends(_best_order(_neighbours_seen(seen, rows, core), usual)):
            yield mends
