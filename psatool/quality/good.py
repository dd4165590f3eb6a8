"""The test of "good": every reason why an event that has been fitted gets a status after all.

An event is good if its residual agrees with the run's noise plus the basis's error at its place and
energy, if it has image charges, and if the measures of its energy agree. `make soak` shows what the
limits lose and let pass.
"""

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.status import Status
from psatool.decomposition.locator import Locator
from psatool.decomposition.usual import UNMEASURED, WORST_IMBALANCE, UsualEvent

# The misfit is the share of a signal's power that the fit leaves unexplained.
_NOISE_MARGIN = 2.0  # factor on the noise's χ², since each event's noise is itself an estimate
_SPLINE_MARGIN = 40.0  # factor on the χ² that interpolating the basis is expected to leave there
_LEAST_MISFIT = 6e-4  # that unresolved hits leave in a few events of a thousand
_MISFIT_MARGIN = 24.0  # factor on the run's usual misfit, which one event in 500 exceeds
_WORST_MISFIT = 0.04  # however badly the basis matches

_FAINTEST_IMAGES = 0.003  # of their mean power; no point of a GRETA crystal gives less

_SIGMAS = 5.0  # by which two measures of the energy may differ, besides the shares below
_LEVEL_NOISE = 0.6  # the σ of a difference of two levels, over that of a sample
_LATE_CHARGE = 0.007  # of the energy, that may arrive after the fit's window
_EARLY_CHARGE = 0.03  # of the energy, that the fit may expect and the trace's end not yet show
_RISE_SIGMAS, _RISE_SHARE = 2.0, 0.006  # added: the most that a finished pulse seems to rise
# A preamplifier at its limit turns flat by a step of over so many times the usual, plus this share.
_STEP_MARGIN, _STEP_SHARE = 2.5, 0.01
_LEAST_STEP = 6.0  # σ: the usual step of a preamplifier that settles exponentially
_STEP_MISFIT = 0.02  # times that step squared: more shows that the basis has no such step either
_FEWEST_AT_LIMIT, _AT_LIMIT = 5, 0.01  # such pulses; and the share within which their heights agree
_FLAT_AT_LIMIT = 0.2  # of the pulses of that height; a healthy line has under 1% of such

# A hit cannot be trusted if this share of its image charges' power is on channels that are left
# out: the first if its own segment is left out too, the second if it is not.
_MOST_LEFT_OUT = (0.15, 0.6)
_LARGE_HIT = 0.2  # of the event's energy; a smaller hit does not spoil the others
_MOST_MISWIRED = 0.2  # of events; if more are affected, those that fit well do so by chance
_WORST_CHI2_MISWIRED = 3.0  # if fewer are affected, those with so many times their due are flagged


def fits_poorly(events: Table, usual: UsualEvent | None) -> Array:
    """Tell which events leave more residual than the run's noise and its basis's error explain."""
    usual = usual or UNMEASURED
    misfit = min(_LEAST_MISFIT + _MISFIT_MARGIN * usual.misfit, _WORST_MISFIT)
    # The errors of a second pulse's fit stay in the residual too.
    power = 1 + np.nan_to_num(events["pile_up_energy"] / events["total_energy"].clip(min=1e-9)) ** 2
    limit = _NOISE_MARGIN * usual.noise_chi2 + misfit * power * events["signal_chi2"]
    return events["chi2"] > limit + _SPLINE_MARGIN * events["spline_chi2"]


def is_unfinished(first: Table) -> Array:
    """Tell which pulses of a `first` fit are still rising where their traces end."""
    limit = _RISE_SIGMAS * first["relative_noise"] + _RISE_SHARE
    return first.get("final_rise", 0) > limit


def _turns_flat(first: Table, usual: UsualEvent) -> Array:
    """Tell which pulses of a `first` fit stop rising abruptly, as at a preamplifier's limit."""
    step, usual_step = first["last_step"], max(usual.last_step, _LEAST_STEP)
    is_abrupt = step > _STEP_MARGIN * usual_step * first["relative_noise"] + _STEP_SHARE
    excess = first["chi2"] - usual.noise_chi2
    return is_abrupt & (excess > _STEP_MISFIT * step**2 * first["signal_chi2"])


def preamplifier_limit(first: Table, usual: UsualEvent) -> float:
    """Return the energy from which pulses are cut off: that of the highest pulses of a `first`
    fit, if they are equally high and often turn flat. A pulse that only just reaches the limit
    shows nothing by itself."""
    is_flat, energies = _turns_flat(first, usual), first["total_energy"] * (first["status"] == 0)
    if is_flat.sum() < _FEWEST_AT_LIMIT:
        return usual.limit if energies.max() < (1 + 2 * _AT_LIMIT) * usual.limit else np.inf
    limit = (1 - _AT_LIMIT) * float(np.median(energies[is_flat]))
    is_top = energies > limit
    is_level = np.median(energies[is_top]) * (1 + _AT_LIMIT) > np.quantile(energies[is_top], 0.9)
    return limit if is_level and is_flat[is_top].mean() > _FLAT_AT_LIMIT else np.inf


def has_wrong_level(first: Table, usual: UsualEvent) -> Array:
    """Tell which pulses of a `first` fit end at a level that disagrees with their fitted energy."""
    level_noise = _LEVEL_NOISE * first["relative_noise"] * usual.noise_chi2**0.5
    scatter = _SIGMAS * np.hypot(usual.level_sigma, level_noise)
    surplus = first["level_ratio"] / usual.level - 1
    return (surplus > scatter + _LATE_CHARGE) | (surplus < -scatter - _EARLY_CHARGE)


def _is_limited(first: Table, usual: UsualEvent) -> Array:
    """Tell which pulses of a `first` fit were cut off by a preamplifier's limit."""
    return _turns_flat(first, usual) | (first["total_energy"] > usual.limit)


def _is_pulser(first: Table) -> Array:
    """Tell which pulses of a `first` fit have no image charges."""
    return first["image_share"] < _FAINTEST_IMAGES


def with_other_causes(located: Located, first: Table, usual: UsualEvent | None) -> Located:
    """Replace the status of pile-up where no second pulse was found, and a preamplifier's limit or
    a pulser explains the `first` fit's residual instead."""
    events = located.events
    is_unfound = (events["status"] == Status.PILE_UP) & np.isnan(events["pile_up_ns"])
    if "level_ratio" not in first or not is_unfound.any():
        return located
    is_unfound &= first["status"] == Status.GOOD
    status = events["status"].copy()
    status[is_unfound & _is_pulser(first)] = Status.POOR_FIT
    status[is_unfound & _is_limited(first, usual or UNMEASURED)] = Status.SATURATED
    return Located(events | {"status": status}, located.hits)


def _status_of_pulse_end(first: Table, usual: UsualEvent) -> Array:
    """Judge how the pulses of a `first` fit end."""
    statuses = {
        Status.SATURATED: _is_limited(first, usual),
        Status.EDGE_OUTSIDE: is_unfinished(first),
        Status.POOR_FIT: has_wrong_level(first, usual),
    }
    return np.select(list(statuses.values()), list(statuses))


def _is_among_dead_channels(located: Located, locator: Locator) -> Array:
    """Tell which events have a large hit whose image charges were mostly left out."""
    (events, hits), dead = located, locator.readout.response.dead
    if dead.sum() < 2:
        return np.zeros(located.size, bool)
    power = locator.basis.layout.image_power.astype(float)
    is_blind = power @ dead > np.where(dead, *_MOST_LEFT_OUT) * power.sum(axis=1)
    is_large = hits["energy"] > _LARGE_HIT * events["total_energy"][hits["event"]]
    return np.bincount(hits["event"], is_large & is_blind[hits["segment"]], located.size) > 0


def statuses(
    located: Located,
    first: Table,
    locator: Locator,
    usual: UsualEvent | None,
    miswiring: Finding | None,
    is_contradicted: Array,
) -> Array:
    """Return the status that each of the `located` events deserves, with 0 for a good one.

    `first` are the same events as their first fit gave them. `miswiring` reports a wrong order of
    channels that could not be corrected. `is_contradicted` tells which events' traces disagree
    with the digitiser's energy for no known reason.
    """
    events = located.events
    usual = usual or UNMEASURED
    is_damaged = first["unreliable"] | _is_among_dead_channels(located, locator)
    if miswiring:
        is_everywhere = miswiring.facts.get("share", 1) > _MOST_MISWIRED
        expected = usual.noise_chi2 + usual.misfit * events["signal_chi2"]
        is_damaged |= is_everywhere | (events["chi2"] > _WORST_CHI2_MISWIRED * expected)
    status = np.where(is_contradicted | fits_poorly(events, usual), Status.POOR_FIT, 0)
    if "level_ratio" in first:  # the grid methods fit no energy
        status[_is_pulser(first)] = Status.POOR_FIT
        of_end = _status_of_pulse_end(first, usual)
        status = np.where((of_end != 0) & np.isnan(events["pile_up_ns"]), of_end, status)
    if usual.imbalance > WORST_IMBALANCE:  # the segments cannot stand in for a saturated core
        is_saturated = first["status"] == Status.SATURATED
        status[is_saturated & (events["energy_source"] == 0)] = Status.SATURATED
    return np.where(is_damaged, Status.DAMAGED, status)
