"""Energies in keV, from what the digitiser measured on the core.

Its filter runs over microseconds, so it beats anything that a short trace can give.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.decomposition.locator import Located

_AGREEMENT, _AGREEMENT_KEV = 0.05, 10.0  # beyond this, the two did not measure the same pulse


def kev_per_unit(located: Located, measured: Array) -> float | None:
    """None unless most events agree on it."""
    rows = (located.events["status"] == Status.GOOD) & (measured > 0)
    if not rows.any():
        return None
    ratios = measured[rows] / located.events["total_energy"][rows]
    ratio = float(np.median(ratios))
    return ratio if np.median(np.abs(ratios / ratio - 1)) < _AGREEMENT else None


def in_kev(located: Located, scale: float, measured: Array | None) -> Located:
    """Where an event agrees with `measured`, its hits are made to add up to that."""
    events, hits = located
    total, factor = events["total_energy"] * np.float32(scale), np.float32(scale)
    if measured is not None:
        summed = np.bincount(hits["event"], hits["energy"], len(total))
        agrees = np.abs(summed * scale - measured) < _AGREEMENT * measured + _AGREEMENT_KEV
        agrees &= (summed > 0) & (measured > 0)
        factors = np.divide(measured, summed, out=np.full(len(total), scale), where=agrees)
        factor = factors.astype(np.float32)[hits["event"]]
        total = np.where(measured > 0, measured, total).astype(np.float32)
    scaled = {name: hits[name] * factor for name in ("energy", "sigma_energy") if name in hits}
    return Located(events | {"total_energy": total}, hits | scaled)
