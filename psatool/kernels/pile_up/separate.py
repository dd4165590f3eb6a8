"""Decide what each suspected event holds, and fit its own pulse.

Each event gets only the steps that it needs:

1. Leave out a pulse that the trace's ends cut off, and fit again if the first fit saw any of it.
2. If one pulse does not explain the trace, scan for two. Leave out a second pulse that starts after
   the first has risen, and otherwise fit both.
3. If one pulse remains, and its fit's residual is suspect, give its segments times of their own.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.fit.state import MAX_HITS
from psatool.kernels.pile_up.charges import core_chi2, fit_charges
from psatool.kernels.pile_up.hits import Fitter
from psatool.kernels.pile_up.hypotheses import (
    distance_of,
    fit_one,
    fit_two,
    gap_of,
    larger_pulse,
    limit_of,
    own_pulse,
    start_from,
    try_own_times,
)
from psatool.kernels.pile_up.parts import charge_of, set_charge
from psatool.kernels.pile_up.signals import leave_out_from, read_event
from psatool.kernels.pile_up.significance import (
    Fit,
    core_significance,
    misfit_limit,
    residual_significance,
    trigger_factor,
)
from psatool.kernels.pile_up.state import Event, Given
from psatool.kernels.pile_up.timing import assign_segments, find_times
from psatool.kernels.pile_up.trigger import USUAL, trigger_time
from psatool.kernels.preprocess.traces import Traces
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.search.found import CHARGE, SEGMENT

# What becomes of an event: its first fit stands; it has a new fit; it holds pulses that cannot be
# separated; or they can, but the trigger does not tell which is the event's own.
KEPT, REFITTED, INSEPARABLE, AMBIGUOUS = range(4)

# Misfits, in units of `misfit_limit`.
_WORTH_A_SCAN = 0.3
_USELESS_START = 2.0  # the first fit's hits would mislead the scan
_WORST_SINGLE = 2.0  # of a new fit with one pulse
_WORST_SATURATED = 30.0  # the same with a clipped channel, whose pulse is large and seldom simple
_WORST_PAIR = 0.75  # of a fit with two

# Gaps, in units of the basis's usual rise.
_DISTINCT = 0.32  # from which a fit of two scanned pulses shows that there are two
_SEPARABLE = 0.44  # from which each segment can be assigned to its pulse
_SEPARABLE_IF_SHARED = 1.2  # from which the charge of one segment can be shared between them
_RISEN = 1.5  # by when the slowest pulses have risen

_EARLY_START = 4  # samples by which a pulse may start before the time that the scan gives it
_LEAST_GAIN = 40.0  # χ² by which two scanned pulses must beat one, plus half of their own misfit
_LEAST_NEEDED = 0.1  # significance of a gap, however suspect the event is already
_WORST_OWN_TEST = 0.6  # `residual_significance` of the own pulse, whose segments must be right


class Separated(NamedTuple):
    """One row for each suspected event."""

    outcomes: Array
    fit: Fit  # of the event's own pulse, if it is REFITTED; if KEPT beside another, only its energy
    other: Array  # (events, 2) the other pulse's time after the own, and its charge; or NaN


def latest_start(samples: int, lead: int, rise: int) -> float:
    """The last sample at which a window can start, if its pulse is to rise within the trace."""
    return samples - lead - _RISEN * rise


@helper
def _keep(event: Event, pulse: int, fitter: Fitter, index: int, out: Fit) -> None:
    """Copy a pulse's last fit to row `index` of `out`, with the charge that the pulse has now."""
    pulses, found, to = fitter.block.pulses, fitter.found, index * MAX_HITS
    out.pulses.energy[index], out.pulses.noise[index] = charge_of(event, pulse), pulses.noise[pulse]
    out.pulses.n_segments[index] = pulses.n_segments[pulse]
    for rank in range(pulses.n_segments[pulse]):
        out.pulses.segments[index, rank] = pulses.segments[pulse, rank]
        out.pulses.charges[index, rank] = pulses.charges[pulse, rank]
        for column in range(found.tests.shape[2]):
            out.found.tests[index, rank, column] = found.tests[pulse, rank, column]
    out.found.shift[index], out.found.chi2[index] = found.shift[pulse], found.chi2[pulse]
    out.found.shift_sigma[index] = found.shift_sigma[pulse]
    out.found.spline_chi2[index] = found.spline_chi2[pulse]
    out.found.freedom[index], out.found.lead[index] = found.freedom[pulse], found.lead[pulse]
    out.found.n_hits[index], out.found.first_hit[index] = found.n_hits[pulse], to
    hits, summed = found.hits[found.first_hit[pulse] :], 0.0
    for hit in range(found.n_hits[pulse]):
        summed += hits[hit, CHARGE]
    for hit in range(found.n_hits[pulse]):
        for column in range(SEGMENT + 1):
            out.found.hits[to + hit, column] = hits[hit, column]
        out.found.hits[to + hit, CHARGE] /= summed


@inline
def _ends_in_time(given: Given, event: Event, fit: Fit, row: int) -> bool:
    """Whether a fit's window ends before any later pulse that is left out."""
    return fit.found.shift[row] + given.detector.window <= event.last


@inline
def _is_cut(event: Event) -> bool:
    return np.isfinite(event.outside_time)


@inline
def _leave_out_late(given: Given, event: Event) -> bool:
    """Leave out the later pulse if it starts after the earlier has risen, and cannot be the event's
    own. Returns whether it did."""
    late = 1 if event.times[1] > event.times[0] else 0
    is_apart = gap_of(event) >= _RISEN * given.detector.rise
    if not (is_apart and distance_of(given, event, 1 - late) < 2 < distance_of(given, event, late)):
        return False
    event.outside_time, event.outside_charge = event.times[late], charge_of(event, late)
    last = int(event.times[late]) + given.detector.lead - _EARLY_START
    leave_out_from(given, event, min(last, event.last))
    for place in range(event.count):
        set_charge(given, event, late, place, 0.0)
        event.net[place] = event.charges[1 - late, place]
    return True


@helper
def _scan_for_two(given: Given, event: Event, fit: Fit, row: int, fitter: Fitter) -> bool:
    """Scan for two pulses, unless `row` of `fit` explains the trace. Returns whether two have been
    fitted. If not, and the event still `has_fit`, it holds that fit's hits."""
    run, charge = given.run, np.float64(fit.pulses.energy[row])
    one, limit = np.inf, misfit_limit(run, event.samples, charge)
    if event.has_fit:
        variance = (fit.pulses.noise[row] * charge / run.noise) ** 2
        one = (fit.found.chi2[row] * variance - 1) * fit.found.freedom[row]
        if one < _USELESS_START * limit:  # that misfit is only of the fit's window
            start_from(given, event, fit, row)
            one = event.misfit
    if one < _WORTH_A_SCAN * limit:
        return False

    is_afresh = not one < _USELESS_START * limit
    a, b, are_two = find_times(given, event, event.start, is_afresh)
    if are_two or is_afresh:
        assign_segments(given, event, a, b)
        event.start = event.times[larger_pulse(event)]
    if are_two and _leave_out_late(given, event):
        event.start = min(event.times[0], event.times[1])
        event.has_fit &= _ends_in_time(given, event, fit, row)
    elif are_two:
        fit_charges(given, event)
        is_fitted = fit_two(given, event, larger_pulse(event), 0, fitter)
        is_better = one - event.misfit > _LEAST_GAIN * run.noise_scale + event.misfit / 2
        if is_fitted and is_better and gap_of(event) >= _DISTINCT * given.detector.rise:
            return True
    if (are_two or is_afresh) and event.has_fit:
        start_from(given, event, fit, row)
    return False


@helper
def _report_two(given: Given, event: Event, fitter: Fitter, index: int, out: Separated) -> int:
    """Report an event whose two pulses have been fitted, and return its outcome."""
    own, least = own_pulse(given, event), _SEPARABLE
    out.other[index, 0] = event.times[1 - own] - event.times[own]
    out.other[index, 1] = charge_of(event, 1 - own)
    for place in range(event.count):
        is_shared = event.charges[0, place] > 0 and event.charges[1, place] > 0
        least = _SEPARABLE_IF_SHARED if is_shared else least
    is_explained = event.misfit < _WORST_PAIR * limit_of(given, event)
    is_on_time = distance_of(given, event, own) < 1
    if not (is_explained and is_on_time and gap_of(event) >= least * given.detector.rise):
        return INSEPARABLE
    if distance_of(given, event, 1 - own) <= 1:
        return AMBIGUOUS
    _keep(event, own, fitter, index, out.fit)
    is_right = residual_significance(given.run, out.fit, index, event.misfit) < _WORST_OWN_TEST
    return REFITTED if is_right else INSEPARABLE


@helper
def _separate(
    traces: Traces,
    first: Fit,
    row: int,
    given: Given,
    event: Event,
    fitter: Fitter,
    index: int,
    out: Separated,
) -> int:
    """Work on one event, which is `row` of the input and `index` of `out`. Returns its outcome."""
    run, status = given.run, first.pulses.status[row]
    is_saturated = status == Status.SATURATED.value
    read_event(traces, row, is_saturated, given, event)
    if not event.count:
        return KEPT
    event.start = trigger_time(run.trigger, np.float64(first.pulses.energy[row]), USUAL)
    is_clear = event.first == 0 and _ends_in_time(given, event, first, row)
    event.has_fit = status == Status.GOOD.value and (is_clear or not _is_cut(event))
    if not is_saturated and _scan_for_two(given, event, first, row, fitter):
        return _report_two(given, event, fitter, index, out)

    # One pulse. If that fails, the first fit's status stands, unless that fit saw a second pulse.
    outcome, fit, at = KEPT, first, row
    failure = INSEPARABLE if _is_cut(event) and status == Status.GOOD.value else KEPT
    if not event.has_fit:
        if not fit_one(given, event, event.start, 2 if is_saturated else 1, fitter):
            return failure
        _keep(event, 0, fitter, index, out.fit)
        outcome, fit, at = REFITTED, out.fit, index
    time, charge = event.times[0], charge_of(event, 0)
    out.other[index, 0], out.other[index, 1] = event.outside_time - time, event.outside_charge
    out.fit.pulses.energy[index] = charge
    worst = _WORST_SATURATED if is_saturated else _WORST_SINGLE
    is_explained = event.misfit < worst * limit_of(given, event)
    if _is_cut(event):
        is_explained &= distance_of(given, event, 0) < 1
    elif status == Status.EDGE_OUTSIDE.value:
        is_explained &= time <= given.latest_start

    needed = 1 / trigger_factor(run, charge, time)
    of_core = core_significance(run, core_chi2(given), event.last - event.first, charge)
    needed -= max(residual_significance(run, fit, at, event.misfit), of_core)
    if try_own_times(given, event, fit, at, max(needed, _LEAST_NEEDED), fitter):
        return _report_two(given, event, fitter, index, out)
    if needed < 0 and (outcome == KEPT or is_explained):
        return INSEPARABLE
    return outcome if is_explained else failure


@kernel
def separate(
    traces: Traces,
    first: Fit,
    rows: Array,
    given: Given,
    memory: Array,
    fitter: Fitter,
    out: Separated,
) -> None:
    """Fill `out` for these `rows` of `traces`, which have had their `first` fit. `memory` holds one
    `state.EVENT`."""
    traces, first, given = by_pointer(traces), by_pointer(first), by_pointer(given)
    fitter, out = by_pointer(fitter), by_pointer(out)
    for index, row in enumerate(rows):
        out.outcomes[index] = _separate(traces, first, row, given, memory[0], fitter, index, out)
