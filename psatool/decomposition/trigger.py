"""Measure when the pulse that triggers an event starts, which may depend on its energy."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, median_and_sigma

_SMALLEST_GROUP = 40  # events of similar energy, whose time is measured together
_GROUP_RATIO = 1.5  # of a group's highest energy to its lowest, unless that leaves it too small
_SIGMAS = 3.0  # by which the time ordinarily strays
# The share of the events on either side that may stray farther, whatever their σ. At a high rate,
# up to so many have the time of a large second pulse that a poor basis has hidden.
_RAREST = 0.03
_MARGIN_NS = 25.0  # added, for the error of a piled-up pulse's time
_LEAST_SIGMA_NS = 1.0


class TriggerTimes(NamedTuple):
    """The `shift_ns` of the triggering pulse at a few rising `energies`, in the traces' unit."""

    energies: tuple[float, ...]
    earliest_ns: tuple[float, ...]
    usual_ns: tuple[float, ...]
    latest_ns: tuple[float, ...]


def reach_ns(jitter_ns: float) -> float:
    """How far from the usual time a triggering pulse may start, if that time has this σ."""
    return _SIGMAS * jitter_ns + _MARGIN_NS


UNMEASURED_TRIGGER = TriggerTimes((1.0,), (-_MARGIN_NS,), (0.0,), (_MARGIN_NS,))


def trigger_times(energies: Array, shifts_ns: Array) -> TriggerTimes:
    """Measure them on events that hold one pulse."""
    order, count = np.argsort(energies, kind="stable"), len(energies)
    logs, shifts_ns, bounds = np.log(energies[order].clip(min=1e-30)), shifts_ns[order], [0]
    while True:
        wide_enough = int(np.searchsorted(logs, logs[bounds[-1]] + np.log(_GROUP_RATIO)))
        bound = max(wide_enough, bounds[-1] + _SMALLEST_GROUP)
        if bound + _SMALLEST_GROUP > count:
            break
        bounds.append(bound)
    groups = [slice(*pair) for pair in pairwise([*bounds, count])]
    centres = np.array([np.median(logs[group]) for group in groups])
    usual = np.array([np.median(shifts_ns[group]) for group in groups])
    strays = shifts_ns - np.interp(logs, centres, usual)
    sigmas = np.array([median_and_sigma(strays[group])[1] for group in groups])
    sigmas = sigmas.clip(min=_LEAST_SIGMA_NS)
    in_sigmas = strays / np.interp(logs, centres, sigmas)
    early = np.quantile(in_sigmas, _RAREST, method="higher")
    late = np.quantile(in_sigmas, 1 - _RAREST, method="lower")
    earliest = usual + min(early, -_SIGMAS) * sigmas - _MARGIN_NS
    latest = usual + max(late, _SIGMAS) * sigmas + _MARGIN_NS
    columns = np.exp(centres), earliest, usual, latest
    return TriggerTimes._make(tuple(column.tolist()) for column in columns)
