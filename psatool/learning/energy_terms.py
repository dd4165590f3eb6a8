"""The physical effects that change a measured energy, each as a pattern over the crystal."""

from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, groups
from psatool.kernels.events.energies import TERMS, UNIT_MM, cubic_terms
from psatool.learning.crystal_model import FIELD_MM, resembling
from psatool.learning.predictors import simulator_of
from psatool.simulation.description import Crystal

_MOST_POINTS = 15_000  # at which trapping is simulated
_TRIAL_PER_MM = 1e-3  # the trapping that is simulated: one per metre


class Effect(NamedTuple):
    """Some amounts that are fitted, and kept or dropped together."""

    patterns: Array  # (amounts, *EnergyScale.excess.shape) the excess for an amount of one
    width: float  # the prior's σ of each amount


def _trapping(basis: Basis, crystal: Crystal, centres: Array, threads: int | None) -> Array:
    """What one trap per metre of electrons, and of holes, does to each channel's energy."""
    rows = slice(None, None, -(-int(basis.layout.points.sum()) // _MOST_POINTS))
    points = basis.grid.positions[rows].astype(float)
    segments = np.repeat(np.arange(basis.channels), basis.layout.points)[rows]
    simulator = simulator_of(crystal, FIELD_MM, threads)
    whole, collecting = simulator.collected(points, (0.0, 0.0))
    trials = (_TRIAL_PER_MM, 0.0), (0.0, _TRIAL_PER_MM)
    changes = np.hstack([simulator.collected(points, trial)[0] - whole for trial in trials])
    patterns = np.zeros((2, basis.channels, basis.channels, TERMS), np.float32)
    for segment, inside in groups(np.where(collecting == segments, segments, -1)).items():
        if segment >= 0:
            terms = cubic_terms((points[inside] - centres[segment]) / UNIT_MM)
            fitted = np.linalg.lstsq(terms, changes[inside], rcond=1e-4)[0]
            patterns[:, segment] = fitted.T.reshape(2, basis.channels, TERMS)
    return patterns


def effects_for(
    basis: Basis, crystal: Crystal | None, centres: Array, threads: int | None
) -> dict[str, Effect]:
    """The effects that may be fitted, by name. Trapping needs a crystal like the basis's."""
    core, count = basis.layout.core, basis.channels
    each = np.eye(count, dtype=np.float32)[basis.layout.points > 0]
    constant = np.eye(TERMS, dtype=np.float32)[0]
    is_core = np.arange(count) == core
    others = ((1 - np.eye(count, dtype=np.float32)) * ~is_core)[:, :, None] * constant
    effects = {
        "crosstalk": Effect(others[None], 3e-3),
        "crosstalk by segment": Effect(each[:, None, :, None] * others, 3e-4),
        "crosstalk to the core": Effect(each[:, :, None, None] * is_core[:, None] * constant, 3e-4),
    }
    if found := resembling(basis, crystal):
        electrons, holes = _trapping(basis, found[0], centres, threads)
        effects |= {
            "electrons": Effect(electrons[None], 0.3),  # per metre, like the next two
            "holes": Effect(holes[None], 2.0),
            "holes by segment": Effect(each[:, :, None, None] * holes, 0.15),
        }
    return effects
