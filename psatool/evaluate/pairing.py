"""Pair found hits with true ones."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from psatool.core.arrays import Array, Table

LOST_MM = 20.0  # the error charged for an event without a result
MATCH_MM = 5.0  # a found hit this near a true one counts towards recall and precision


class Singles(NamedTuple):
    """The single-interaction events, each compared with its most energetic found hit."""

    event: Array
    true_row: Array
    found_row: Array  # -1 if the event was lost
    offset_mm: Array  # (events, 3) found minus true; NaN if lost
    error_mm: Array


def positions(table: Table) -> Array:
    return np.column_stack([table[f"{axis}_mm"] for axis in "xyz"]).astype(np.float64)


def single_hits(hits: Table, truth: Table, n_events: int) -> Singles:
    true_row = np.flatnonzero(np.bincount(truth["event"], minlength=n_events)[truth["event"]] == 1)
    event = truth["event"][true_row]
    strongest = np.full(n_events, -1)
    by_energy = np.argsort(hits["energy"], kind="stable")
    strongest[hits["event"][by_energy]] = by_energy
    found_row = strongest[event]
    found = np.vstack([positions(hits), np.full(3, np.nan)])[found_row]
    offset = found - positions(truth)[true_row]
    error = np.nan_to_num(np.linalg.norm(offset, axis=1), nan=LOST_MM)
    return Singles(event, true_row, found_row, offset, error)


def largest_offsets(hits: Table, truth: Table, n_events: int) -> Array:
    """Return the vector from each event's largest true interaction to the nearest hit that was
    found, as (events, 3) in mm. It is NaN for an event with no hits."""
    true, offsets = np.full((2, n_events, 3), np.nan)
    by_energy = np.argsort(truth["energy"], kind="stable")
    true[truth["event"][by_energy]] = positions(truth)[by_energy]
    gaps = positions(hits) - true[hits["event"]]
    farthest_first = np.argsort(-np.linalg.norm(gaps, axis=1), kind="stable")
    offsets[hits["event"][farthest_first]] = gaps[farthest_first]
    return offsets


def matches_per_event(hits: Table, truth: Table, n_events: int) -> Array:
    """Count each event's pairs within MATCH_MM, after pairing hits by least total distance."""

    def by_event(table: Table) -> tuple[Array, Array]:
        order = np.argsort(table["event"], kind="stable")
        return positions(table)[order], np.searchsorted(table["event"][order], range(n_events + 1))

    (found, found_at), (true, true_at) = by_event(hits), by_event(truth)
    n_found, n_true = np.diff(found_at), np.diff(true_at)
    matches = np.zeros(n_events, int)
    simple = (n_found == 1) & (n_true == 1)
    gaps = found[found_at[:-1][simple]] - true[true_at[:-1][simple]]
    matches[simple] = np.linalg.norm(gaps, axis=1) <= MATCH_MM
    for event in np.flatnonzero(n_found * n_true > 1):
        found_mm = found[found_at[event] : found_at[event + 1]]
        true_mm = true[true_at[event] : true_at[event + 1]]
        distances = np.nan_to_num(np.linalg.norm(found_mm[:, None] - true_mm, axis=2), nan=LOST_MM)
        matches[event] = np.sum(distances[linear_sum_assignment(distances)] <= MATCH_MM)
    return matches
