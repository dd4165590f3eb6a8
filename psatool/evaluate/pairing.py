"""Pair found hits with true ones, and measure the distances between them."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

from psatool.core.arrays import Array, Table, groups

LOST_MM = 20.0  # the error charged for an event without a result
MATCH_MM = 5.0  # a found hit this near a true one counts towards recall and precision
_EVENTS_AT_ONCE = 500  # in one linear programme, which shares the solver's start-up time


def positions(table: Table, prefix: str = "") -> Array:
    """The columns `x_mm`, `y_mm` and `z_mm` after any `prefix`, as (rows, 3); NaN if absent."""
    missing = np.full(len(next(iter(table.values()))), np.nan)
    return np.column_stack([table.get(f"{prefix}{a}_mm", missing) for a in "xyz"]).astype(float)


def rows_or_nan(points: Array, rows: Array) -> Array:
    """Select `rows` of `points` (points, 3). The row -1 gives NaN."""
    return np.vstack([points, np.full(3, np.nan)])[rows]


def largest_rows(group: Array, values: Array, n_groups: int) -> Array:
    """Return the row of the largest value in each group, or -1 for a group without rows."""
    rows = np.full(n_groups, -1)
    order = np.argsort(values, kind="stable")
    rows[group[order]] = order
    return rows


def all_pairs(keys: Array, other_keys: Array) -> tuple[Array, Array]:
    """Return the rows in `keys` and in `other_keys` of every pair with equal keys."""
    order = np.argsort(other_keys, kind="stable")
    first, stop = (np.searchsorted(other_keys[order], keys, side) for side in ("left", "right"))
    rows = np.repeat(np.arange(len(keys)), stop - first)
    return rows, order[np.arange(len(rows)) + (stop - np.cumsum(stop - first))[rows]]


def event_offsets(hits: Table, truth: Table, n_events: int) -> Table:
    """Compare each event's largest true interaction with its found hits; NaN for a lost event."""
    energy = truth.get("energy", np.ones(len(truth["event"])))
    true = rows_or_nan(positions(truth), largest_rows(truth["event"], energy, n_events))
    offsets = positions(hits) - true[hits["event"]]
    strongest = largest_rows(hits["event"], hits["energy"], n_events)
    nearest = largest_rows(hits["event"], -np.linalg.norm(offsets, axis=1), n_events)
    return {
        "is_single": np.bincount(truth["event"], minlength=n_events) == 1,
        "true_mm": true,  # (events, 3), like the rest
        "offset_mm": rows_or_nan(offsets, strongest),  # the most energetic hit, found minus true
        "sigma_mm": rows_or_nan(positions(hits, "sigma_"), strongest),
        "nearest_mm": rows_or_nan(offsets, nearest),  # the nearest hit, found minus true
    }


def matches_per_event(hits: Table, truth: Table, n_events: int) -> Array:
    """Count each event's pairs within MATCH_MM, after pairing hits by least total distance."""
    found, true = all_pairs(hits["event"], truth["event"])
    event = truth["event"][true]
    distance = np.linalg.norm(positions(hits)[found] - positions(truth)[true], axis=1)
    n_found, n_true = (np.bincount(table["event"], minlength=n_events) for table in (hits, truth))
    # This count is right if either side has one hit.
    matches = np.bincount(event[distance <= MATCH_MM], minlength=n_events).clip(max=1)
    several = np.flatnonzero((np.minimum(n_found, n_true) > 1)[event])
    for number, rows in groups(event[several]).items():
        matrix = np.nan_to_num(distance[several[rows]], nan=LOST_MM).reshape(-1, n_true[number])
        matches[number] = np.sum(matrix[linear_sum_assignment(matrix)] <= MATCH_MM)
    return matches


def _shares(table: Table) -> tuple[Array, Array, Array]:
    """Each usable hit's event, position and share of that event's energy, sorted by event."""
    energy = table.get("energy", np.ones(len(table["event"]))).astype(float)
    xyz = positions(table)
    rows = np.flatnonzero((energy > 0) & np.isfinite(energy) & np.isfinite(xyz).all(axis=1))
    rows = rows[np.argsort(table["event"][rows], kind="stable")]
    event = table["event"][rows]
    return event, xyz[rows], energy[rows] / np.bincount(event, energy[rows])[event]


def transport_mm(hits: Table, truth: Table, n_events: int) -> Array:
    """Each event's least Σ energy share x distance (mm) that moves found hits onto true ones.

    That is the earth mover's distance, or energy-weighted position error. An event without found
    hits counts as LOST_MM, and one without true hits is NaN.
    """
    found_event, found, found_share = _shares(hits)
    true_event, true, true_share = _shares(truth)
    n_found, n_true = (np.bincount(e, minlength=n_events) for e in (found_event, true_event))
    source, target = all_pairs(found_event, true_event)  # each pair is a route
    event = found_event[source]
    distance = np.linalg.norm(found[source] - true[target], axis=1)

    flow = found_share[source] * true_share[target]  # right if either side has one hit
    open_routes = np.flatnonzero((np.minimum(n_found, n_true) > 1)[event])
    for rows in groups(event[open_routes] // _EVENTS_AT_ONCE).values():
        batch = open_routes[rows]
        ends = (source[batch], found_share), (target[batch], true_share)
        flow[batch] = _least_flows(distance[batch], *ends)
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
