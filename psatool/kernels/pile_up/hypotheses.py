"""Fit an event as one pulse or as two, from a start that the caller has set up.

Two pulses are fitted in turn, each with the other's parts subtracted. Each fit sees the other's
latest parts, and all charges are solved together after it.
"""

import numpy as np

from psatool.kernels.pile_up.charges import fit_charges
from psatool.kernels.pile_up.hits import Fitter, adopt_fit, adopt_hits, fit_hits
from psatool.kernels.pile_up.parts import charge_of, move_part, set_charge, set_mean_part
from psatool.kernels.pile_up.significance import (
    Fit,
    error_scale,
    gap_significance,
    misfit_limit,
    suspicion,
)
from psatool.kernels.pile_up.state import MOST_SEGMENTS, Event, Given
from psatool.kernels.pile_up.timing import reassign_segments
from psatool.kernels.pile_up.trigger import distance_from_trigger
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.search.found import (
    CHARGE,
    DELAY,
    DELAY_CHI2,
    SEGMENT,
    SHIFT,
    SHIFT_CHI2,
)

_ROUGH_FITS = 2  # with one hit in each segment, since a split would absorb the other pulse's error
_MOST_FITS = 5  # after which the next fit of the event's own pulse is the last
_SETTLED = 0.4  # times `misfit_limit`: no further fit is needed
_MOST_FITS_IF_NEAR = 4  # since only the gap is wanted

# Gaps, in units of the basis's usual rise.
_SAME_TIME = 0.04  # below which two pulses are one
_NEAR = 0.28  # below which the timing cannot tell which pulse a segment belongs to

# A time of its own for one segment.
_MOST_TRIES = 3  # segments
_LEAST_SUSPICION = 0.5  # of the segment itself, unless that of another segment exceeds the next
_CLEAR_SUSPICION = 5.0
_LEAST_CHARGE = 4.0  # σ of a sample
_SHIFT_FACTOR = 1.5  # on the analytic shift, which falls short of a large gap
_LONGEST_SHIFT = 4.0  # samples, by which the start is moved for that shift; twice this for a delay
_PROMISING = 0.5  # of the significance that is needed: both pulses are then fitted again
_SECOND_LOOK = 0.33  # the weight of the significance that this gives


@inline
def gap_of(event: Event) -> float:
    """The samples between the two pulses, or 0 if either has no part."""
    has_both = charge_of(event, 0) > 0 and charge_of(event, 1) > 0
    return abs(event.times[1] - event.times[0]) if has_both else 0.0


@inline
def larger_pulse(event: Event) -> int:
    return 1 if charge_of(event, 1) > charge_of(event, 0) else 0


@helper
def distance_of(given: Given, event: Event, pulse: int) -> float:
    """A pulse's `distance_from_trigger`, which is under 1 if it may have triggered the event."""
    return distance_from_trigger(given.run.trigger, charge_of(event, pulse), event.times[pulse])


@inline
def own_pulse(given: Given, event: Event) -> int:
    """The pulse that is the likelier to have triggered the event."""
    return 1 if distance_of(given, event, 1) < distance_of(given, event, 0) else 0


@inline
def limit_of(given: Given, event: Event) -> float:
    """The `misfit_limit` for the event's present charges."""
    return misfit_limit(given.run, event.samples, charge_of(event, 0) + charge_of(event, 1))


@helper
def start_from(given: Given, event: Event, fit: Fit, row: int) -> None:
    """Make the event one pulse, with the hits that it has in `row` of an earlier `fit`."""
    found, charge = fit.found, np.float64(fit.pulses.energy[row])
    hits = found.hits[found.first_hit[row] : found.first_hit[row] + found.n_hits[row]]
    for hit in range(len(hits)):
        is_listed = False
        for place in range(event.count):
            is_listed |= event.segments[place] == hits[hit, SEGMENT]
        if not is_listed and event.count < MOST_SEGMENTS:  # it may be dead, or have little charge
            event.segments[event.count] = hits[hit, SEGMENT]
            event.net[event.count] = hits[hit, CHARGE] * charge
            event.count += 1
    for place in range(event.count):
        set_charge(given, event, 1, place, 0.0)
    event.times[0] = found.shift[row]
    adopt_hits(given, event, 0, hits, charge)
    fit_charges(given, event)


@helper
def fit_one(given: Given, event: Event, time: float, rough_fits: int, fitter: Fitter) -> bool:
    """Fit all hit segments as pulse 0, from about this `time`. Each of the `rough_fits` that come
    first fills in the unused samples better. Returns whether the fit succeeded."""
    event.times[0] = time
    for place in range(event.count):
        if event.charges[1, place] or (event.net[place] and not event.charges[0, place]):
            set_charge(given, event, 1, place, 0.0)
            set_mean_part(given, event, 0, place, time, event.net[place])
    fit_charges(given, event)
    for fit in range(rough_fits + 1):
        if not fit_hits(given, event, 0, fit < rough_fits, fitter):
            return False
        adopt_fit(given, event, 0, fitter)
    return True


@helper
def fit_two(given: Given, event: Event, pulse: int, fits: int, fitter: Fitter) -> bool:
    """Fit the pulses in turn, beginning with `pulse`, as if so many `fits` had been made already.

    Returns whether they are still two. Unless they are _NEAR, the last fit is of the event's own.
    """
    rise = given.detector.rise
    while fits < _MOST_FITS + 2:
        if not fit_hits(given, event, pulse, fits < _ROUGH_FITS, fitter):
            break
        adopt_fit(given, event, pulse, fitter)
        gap, fits = gap_of(event), fits + 1
        if gap < _SAME_TIME * rise:
            break
        is_settled = fits >= _MOST_FITS or event.misfit < _SETTLED * limit_of(given, event)
        if is_settled and fits > _ROUGH_FITS and pulse == own_pulse(given, event):
            return True
        if gap < _NEAR * rise and fits >= _MOST_FITS_IF_NEAR:
            return True
        if gap >= _NEAR * rise and fits % 2 == 0 and reassign_segments(given, event):
            fit_charges(given, event)
        pulse = 1 - pulse
    return False


@inline
def _images_on(given: Given, event: Event, place: int) -> float:
    """The rms of the image charges that pulse 0's other segments usually induce on a segment."""
    power, transients = 0.0, given.detector.transients
    for other in range(event.count):
        usual = transients[event.segments[other], event.segments[place]]
        power += event.charges[0, other] ** 2 * usual * (other != place)
    return np.sqrt(power)


@helper
def _try_own_time(
    given: Given, event: Event, place: int, lag: float, scale: float, needed: float, fitter: Fitter
) -> bool:
    """Fit one segment of pulse 0 as pulse 1, from `lag` samples later. Returns whether their gap
    has the significance `needed`. If the gap is slight, the event is left as it was."""
    run, one, time = given.run, event.misfit, event.times[0]
    charge, images = np.float64(event.charges[0, place]), _images_on(given, event, place)
    for other in range(event.count):
        event.saved[other] = event.charges[0, other]
    event.times[1] = time + lag
    move_part(given, event, place, 0)
    first, rise = 0.0, given.detector.rise
    if fit_hits(given, event, 1, False, fitter):
        gap = (fitter.found.shift[1] - time) / rise
        if gap_significance(run, gap, np.inf, 0.0, scale, charge, images) > _PROMISING * needed:
            adopt_fit(given, event, 1, fitter)
            gain = one - event.misfit
            first = gap_significance(run, gap, gain, event.misfit, scale, charge, images)
    if not first > _PROMISING * needed:
        set_charge(given, event, 1, place, 0.0)
        for other in range(event.count):
            set_charge(given, event, 0, other, np.float64(event.saved[other]))
        event.misfit = one
        return False
    if first > needed and gap_of(event) < _NEAR * rise:
        return True
    if not fit_two(given, event, 0, _ROUGH_FITS, fitter):
        event.misfit = np.inf
    gap, gain = gap_of(event) / rise, one - event.misfit
    second = gap_significance(run, gap, gain, event.misfit, scale, charge, images)
    event.is_spent = True
    return first + _SECOND_LOOK * second > needed


@helper
def try_own_times(
    given: Given, event: Event, fit: Fit, row: int, needed: float, fitter: Fitter
) -> bool:
    """Give each of the most suspect segments in turn a time of its own, but for the largest.

    The event must be one pulse, as in `row` of `fit`. Returns whether it has become two pulses,
    whose gap has the significance `needed`.
    """
    count, waiting, largest = fit.pulses.n_segments[row], event.suspicions, 0.0
    for rank in range(count):
        waiting[rank] = suspicion(given.run, fit, row, rank) / needed
        largest = max(largest, waiting[rank])
    event.is_spent = False
    for _ in range(min(count - 1, _MOST_TRIES) if largest > 1 else 0):
        best = 1
        for rank in range(2, count):
            best = rank if waiting[rank] > waiting[best] else best
        if event.is_spent or (waiting[best] < _LEAST_SUSPICION and largest < _CLEAR_SUSPICION):
            break
        waiting[best], tests = -1.0, fit.found.tests[row, best]
        lag = min(max(_SHIFT_FACTOR * tests[SHIFT], -_LONGEST_SHIFT), _LONGEST_SHIFT)
        if tests[DELAY_CHI2] > tests[SHIFT_CHI2]:
            lag = min(max(tests[DELAY], -2 * _LONGEST_SHIFT), 2 * _LONGEST_SHIFT)
        scale = error_scale(given.run, fit, row, best)
        for place in range(event.count):
            is_large = event.charges[0, place] > _LEAST_CHARGE * given.run.noise
            is_chosen = event.segments[place] == fit.pulses.segments[row, best] and is_large
            if is_chosen and _try_own_time(given, event, place, lag, scale, needed, fitter):
                return True
    return False
