"""The energy-weighted position error: the earth mover's distance from found to true hits."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from psatool.core.arrays import Array, Table
from psatool.evaluate.pairing import LOST_MM, positions

_EVENTS_AT_ONCE = 500  # in one linear programme, which shares the solver's start-up time


def _shares(table: Table, n_events: int) -> tuple[Array, Array, Array]:
    """Each hit's position and share of its event's energy, sorted by event; and hits per event."""
    energy, xyz = np.asarray(table["energy"], float), positions(table)
    rows = np.flatnonzero((energy > 0) & np.isfinite(energy) & np.isfinite(xyz).all(axis=1))
    rows = rows[np.argsort(table["event"][rows], kind="stable")]
    event = table["event"][rows]
    total = np.bincount(event, energy[rows], n_events)
    return xyz[rows], energy[rows] / total[event], np.bincount(event, minlength=n_events)


def transport_mm(hits: Table, truth: Table, n_events: int) -> Array:
    """Each event's least Σ energy share x distance (mm) that moves found hits onto true ones.

    An event without found hits counts as LOST_MM, and one without true hits is NaN.
    """
    found, found_share, n_found = _shares(hits, n_events)
    true, true_share, n_true = _shares(truth, n_events)
    # A route for every pair of a found and a true hit of one event.
    routes = n_found * n_true
    event = np.repeat(np.arange(n_events), routes)
    number = np.arange(len(event)) - (np.cumsum(routes) - routes)[event]
    source = (np.cumsum(n_found) - n_found)[event] + number // n_true[event]
    target = (np.cumsum(n_true) - n_true)[event] + number % n_true[event]
    distance = np.linalg.norm(found[source] - true[target], axis=1)

    flow = found_share[source] * true_share[target]  # right if either side has one hit
    open_routes = np.flatnonzero((np.minimum(n_found, n_true) > 1)[event])
    batches = np.flatnonzero(np.diff(event[open_routes] // _EVENTS_AT_ONCE)) + 1
    for batch in np.split(open_routes, batches) if open_routes.size else ():
        flow[batch] = _least_flows(
            distance[batch], (source[batch], found_share), (target[batch], true_share)
        )
    cost = np.bincount(event, flow * distance, n_events)
    return np.where(n_true == 0, np.nan, np.where(n_found == 0, LOST_MM, cost))


def _least_flows(distance: Array, *ends: tuple[Array, Array]) -> Array:
    """Solve many events' cheapest flows as one linear programme. Returns each route's flow.

    Both `ends` are (each route's hit, each hit's share); a hit's flows must add up to its share.
    """
    sums, shares = [], []
    for hit, share in ends:
        used, row = np.unique(hit, return_inverse=True)
        sums.append(sparse.csr_matrix((np.ones(len(row)), (row, np.arange(len(row))))))
        shares.append(share[used])
    options = {"presolve": False}  # presolve can reject shares near its tolerance as infeasible
    return linprog(distance, A_eq=sparse.vstack(sums), b_eq=np.hstack(shares), options=options).x
