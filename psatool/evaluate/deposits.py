"""Assign true energy deposits to found hits, in events with several interaction points.

A deposit belongs to the nearest found hit of its event and segment.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from psatool.core.arrays import Array, Table
from psatool.evaluate.pairing import all_pairs, largest_rows, positions, rows_or_nan

_ONE_SIGMA = chi2.ppf(chi2.cdf(1, 1), 3)  # the squared radius that holds 68% in three dimensions


class Pairs(NamedTuple):
    """The segments that hold exactly two true deposits."""

    distance_mm: Array
    ratio: Array  # of the smaller energy to the larger
    resolved: Array  # whether both have their own found hit, nearer than the other deposit


def segment_keys(table: Table) -> Array:
    return table["event"].astype(np.int64) << 16 | table["segment"].astype(np.int64) & 0xFFFF


def owners(hits: Table, truth: Table) -> Array:
    """The row in `hits` that each true deposit belongs to, or -1."""
    deposit, hit = all_pairs(segment_keys(truth), segment_keys(hits))
    distance = np.linalg.norm(positions(hits)[hit] - positions(truth)[deposit], axis=1)
    known = np.isfinite(distance)
    nearest = largest_rows(deposit[known], -distance[known], len(truth["event"]))
    return np.r_[hit[known], -1][nearest]


def close_pairs(hits: Table, truth: Table) -> Pairs:
    keys, owner, true = segment_keys(truth), owners(hits, truth), positions(truth)
    order = np.lexsort((truth["energy"], keys))
    _, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    small, large = order[first[count == 2]], order[first[count == 2] + 1]
    distance = np.linalg.norm(true[small] - true[large], axis=1)
    missed = np.linalg.norm(rows_or_nan(positions(hits), owner) - true, axis=1)
    are_near = np.maximum(missed[small], missed[large]) < distance
    resolved = are_near & (owner[small] != owner[large])
    return Pairs(distance, truth["energy"][small] / truth["energy"][large], resolved)


def coverage_sums(hits: Table, truth: Table, n_events: int) -> dict[str, tuple[Array, Array]]:
    """Count how often the truth lies within the found hits' 1σ error bars; ideally 68%.

    Returns, for each quantity, each event's weight within the error bars and its whole weight.
    """
    owner = owners(hits, truth)
    known = owner >= 0
    owner, energy, true = owner[known], truth["energy"][known], positions(truth)[known]
    event = hits["event"]
    sigma = positions(hits, "sigma_")
    missing = np.full(len(event), np.nan)
    correlations = [hits.get(f"correlation_{axes}", missing) for axes in ("xy", "xz", "yz")]
    summed = np.bincount(owner, energy, len(event))
    with np.errstate(all="ignore"):
        moments = [np.bincount(owner, energy * axis, len(event)) for axis in true.T]
        pulls = (positions(hits) - np.column_stack(moments) / summed[:, None]) / sigma
        energy_pulls = (hits["energy"] - summed) / hits.get("sigma_energy", missing)
        deposit_pulls = (positions(hits)[owner] - true) / sigma[owner]
        radii = _squared_radii(pulls, *correlations)

    def sums(event: Array, inside: Array, weight: Array) -> tuple[Array, Array]:
        return np.bincount(event, inside * weight, n_events), np.bincount(event, weight, n_events)

    # A hit that stands for no deposit is outside its error bars.
    has_sigma: Any = np.isfinite(sigma).all(axis=1)
    merged = energy * ((np.bincount(owner)[owner] > 1) & has_sigma[owner])
    return {
        "position": sums(event, (np.abs(pulls) <= 1).mean(axis=1), has_sigma),
        "ellipsoid": sums(event, radii <= _ONE_SIGMA, np.isfinite(correlations[0])),
        "energy": sums(event, np.abs(energy_pulls) <= 1, np.isfinite(energy_pulls)),
        "merged_deposits": sums(event[owner], (np.abs(deposit_pulls) <= 1).mean(axis=1), merged),
    }


def _squared_radii(pulls: Array, xy: Array, xz: Array, yz: Array) -> Array:
    """Squared Mahalanobis distances of `pulls` (hits, 3), given their correlation coefficients."""
    x, y, z = pulls.T
    diagonal = (1 - yz**2) * x**2 + (1 - xz**2) * y**2 + (1 - xy**2) * z**2
    mixed = (xz * yz - xy) * x * y + (xy * yz - xz) * x * z + (xy * xz - yz) * y * z
    return (diagonal + 2 * mixed) / (1 - xy**2 - xz**2 - yz**2 + 2 * xy * xz * yz)
