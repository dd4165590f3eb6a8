"""Assign true energy deposits to found hits, in events with several interaction points.

A deposit belongs to the nearest found hit of its event and segment.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from psatool.core.arrays import Array, Table
from psatool.evaluate.pairing import positions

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
    keys, wanted = segment_keys(hits), segment_keys(truth)
    order, found, true = np.argsort(keys, kind="stable"), positions(hits), positions(truth)
    first, stop = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    owner, least = np.full(len(wanted), -1), np.full(len(wanted), np.inf)
    for k in range((stop - first).max(initial=0)):
        rows = order[np.minimum(first + k, len(order) - 1)]
        distance = np.linalg.norm(found[rows] - true, axis=1)
        nearer = (first + k < stop) & (distance < least)
        owner[nearer], least[nearer] = rows[nearer], distance[nearer]
    return owner


def close_pairs(hits: Table, truth: Table) -> Pairs:
    keys, owner, true = segment_keys(truth), owners(hits, truth), positions(truth)
    order = np.lexsort((truth["energy"], keys))
    _, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    small, large = order[first[count == 2]], order[first[count == 2] + 1]
    distance = np.linalg.norm(true[small] - true[large], axis=1)
    missed = np.linalg.norm(np.vstack([positions(hits), np.full(3, np.nan)])[owner] - true, axis=1)
    resolved = (owner[small] != owner[large]) & (
        np.maximum(missed[small], missed[large]) < distance
    )
    return Pairs(distance, truth["energy"][small] / truth["energy"][large], resolved)


class Coverage:
    """How often the truth lies within the found hits' 1σ error bars; ideally 68%."""

    def __init__(self, hits: Table, truth: Table) -> None:
        owner, count = owners(hits, truth), len(hits["event"])
        known = owner >= 0
        owner, energy, true = owner[known], truth["energy"][known], positions(truth)[known]
        missing = np.full(count, np.nan)
        sigma = np.column_stack([hits.get(f"sigma_{axis}_mm", missing) for axis in "xyz"])
        summed = np.bincount(owner, energy, count)
        with np.errstate(all="ignore"):
            moments = [np.bincount(owner, energy * axis, count) for axis in true.T]
            pulls = (positions(hits) - np.column_stack(moments) / summed[:, None]) / sigma
            energy_pulls = (hits["energy"] - summed) / hits.get("sigma_energy", missing)
            deposit_pulls = (positions(hits)[owner] - true) / sigma[owner]
            radii = _squared_radii(
                pulls, *(hits.get(f"correlation_{p}", missing) for p in ("xy", "xz", "yz"))
            )
        # A hit that stands for no deposit is outside its error bars.
        has_sigma, event = np.isfinite(sigma).all(axis=1), hits["event"]
        merged = (np.bincount(owner, minlength=count) > 1)[owner] & has_sigma[owner]
        has_correlation = np.isfinite(hits.get("correlation_xy", missing))
        self._shares = {
            "position": (event, (np.abs(pulls) <= 1).mean(axis=1), has_sigma),
            "ellipsoid": (event, radii <= _ONE_SIGMA, has_correlation),
            "energy": (event, np.abs(energy_pulls) <= 1, np.isfinite(energy_pulls)),
            "merged_deposits": (
                event[owner],
                (np.abs(deposit_pulls) <= 1).mean(axis=1),
                merged * energy,
            ),
        }

    def figures(self, chosen: Array) -> dict[str, Any]:
        """The coverage of each quantity, over the events in the mask `chosen`."""
        result = {}
        for name, (event, inside, weight) in self._shares.items():
            used = weight * chosen[event]
            result[name] = float(np.average(inside, weights=used)) if used.any() else None
        return result


def _squared_radii(pulls: Array, xy: Array, xz: Array, yz: Array) -> Array:
    """Squared Mahalanobis distances of `pulls` (hits, 3), given their correlation coefficients."""
    x, y, z = pulls.T
    diagonal = (1 - yz**2) * x**2 + (1 - xz**2) * y**2 + (1 - xy**2) * z**2
    mixed = (xz * yz - xy) * x * y + (xy * yz - xz) * x * z + (xy * xz - yz) * y * z
    return (diagonal + 2 * mixed) / (1 - xy**2 - xz**2 - yz**2 + 2 * xy * xz * yz)
