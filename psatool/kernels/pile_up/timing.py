"""Find the two pulses' times, and which of them each hit segment belongs to.

A segment's hits are not known yet, so its signal is taken as a Gaussian variable, with the mean and
the principal axes of the segment's reference signals. Its marginal χ² is computed at every trial
time, with all other segments' parts subtracted. The core is left out: it is only the sum of the
segments, and would pass one segment's error on to all the others.

Trial time k is sample STRIDE x k of `Work.residual`.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.state import row
from psatool.kernels.pile_up.parts import add_part, move_part, set_charge, set_mean_part, set_part
from psatool.kernels.pile_up.state import MEAN, NEIGHBOURHOOD, STRIDE, Event, Given, Shapes
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.picks import mixer
from psatool.kernels.runtime.simd import LANES, Vector

Trials = tuple[int, int]
"""The first trial time, and the stop."""

_BASELINE = 8  # samples
_NOISE_FACTOR = 2.0  # on the variance of a sample, for the errors of the other segments' signals
_SHAPE_ERROR = 0.2  # of the variance that the principal axes leave, which is added to a sample's
_NEAREST = 2  # trial times between the pulses
_NEAREST_SHARED = 6  # the same if they share a segment
_MOVE_COST = 6.0  # χ² that a segment must gain in pulse 1 alone
_SHARE_COST = 80.0  # and in both
_LARGEST_SHARE = 0.6  # of a shared segment's charge, for the pulse that has only the mean shape
_LEAST_GAIN = 20.0  # χ² by which two pulses must beat one, to be worth a fit
_SAME_TIME = 3.0  # samples: a part that moves by less keeps its fitted hits
_evens, _odds = (mixer([*range(k, 2 * LANES, STRIDE)]) for k in range(STRIDE))


@inline
def _trial_at(given: Given, time: float) -> int:
    """The trial time nearest to a sample of the trace."""
    return round((given.work.front + time) / STRIDE)


@inline
def _time_of(given: Given, trial: int) -> float:
    return float(STRIDE * trial - given.work.front)


@inline
def _all_trials(given: Given, event: Event) -> Trials:
    """The trial times at which a pulse begins within the samples that are used."""
    window = given.detector.window
    return _trial_at(given, event.first - window // 4), _trial_at(
        given, event.last - window // 3
    ) + 1


@inline
def _is_unexplained(event: Event, place: int, channel: int) -> bool:
    """Whether a channel is that of another hit segment, which has no part yet."""
    for other in range(event.count):
        if item(event.segments, other) == channel and other != place:
            return not (item(event.charges, (0, other)) or item(event.charges, (1, other)))
    return False


@inline
def _isolate(given: Given, event: Event, place: int, trials: Trials, is_levelled: bool) -> float:
    """Put the residual and one segment's parts in `work.target`. That is 0 before the samples that
    are used, and flat after them. Returns the segment's last level."""
    work, channels = given.work, given.shapes.channels[item(event.segments, place)]
    isolated, front, lanes = work.isolated, work.front, simd.lane_numbers(LANES)
    for channel in channels:
        for t in range(front, work.stop, LANES):
            values = simd.load(work.residual, (channel, t), LANES)
            simd.store(isolated, (channel, t), values * simd.load(work.used, (channel, t), LANES))
    for pulse in range(2):
        charge = item(event.charges, (pulse, place))
        if charge:
            add_part(given, event, pulse, place, charge, isolated, (0, work.stop - front, front))
    first, last, own_level = front + event.first, front + event.last, 0.0
    for slot, channel in enumerate(channels):
        baseline = simd.total(simd.load(isolated, (channel, first), _BASELINE))
        baseline *= np.float32((not is_levelled) / _BASELINE)
        level = simd.total(simd.load(isolated, (channel, last - _BASELINE), _BASELINE))
        level = level * np.float32(1 / _BASELINE) - baseline
        own_level = own_level if slot else level
        scale = np.float32(0.0 if _is_unexplained(event, place, channel) else STRIDE**-0.5)
        for step in range(trials[0], trials[1] + 7 + given.shapes.table.shape[2], LANES):
            t = STRIDE * step
            early = simd.load(isolated, (channel, t), LANES) - baseline
            late = simd.load(isolated, (channel, t + LANES), LANES) - baseline
            early = simd.if_less(lanes, first - t, 0.0, simd.if_less(lanes, last - t, early, level))
            t += LANES
            late = simd.if_less(lanes, first - t, 0.0, simd.if_less(lanes, last - t, late, level))
            simd.store(
                work.target, (slot, step), (_evens(early, late) + _odds(early, late)) * scale
            )
    return own_level


@inline
def _correlate(table: Array, target: Array, first: int, trial: int, out: Array) -> None:
    """The products of `table`, from its step `first` on, with `target` at eight trial times."""
    a = b = c = d = e = f = g = h = simd.fill(0.0, LANES)
    for slot in range(NEIGHBOURHOOD):
        for step in range(first, table.shape[1]):
            axes, at = simd.load(table, (slot, step), LANES), trial + step
            a += axes * item(target, (slot, at))
            b += axes * item(target, (slot, at + 1))
            c += axes * item(target, (slot, at + 2))
            d += axes * item(target, (slot, at + 3))
            e += axes * item(target, (slot, at + 4))
            f += axes * item(target, (slot, at + 5))
            g += axes * item(target, (slot, at + 6))
            h += axes * item(target, (slot, at + 7))
    for k, sums in enumerate((a, b, c, d, e, f, g, h)):
        simd.store(out, trial + k, sums)


@helper
def _scan_segment(given: Given, event: Event, place: int, trials: Trials, is_levelled: bool) -> int:
    """Compute a segment's χ² at the trial times, and return the best of them. Unless the residual
    `is_levelled` by a good fit, the first samples give the baselines."""
    shapes, work, segment = given.shapes, given.work, item(event.segments, place)
    steps, projections = shapes.table.shape[2], work.projections[place]
    level = _isolate(given, event, place, trials, is_levelled) * STRIDE**0.5
    charge = np.float32(max(level / item(shapes.final, segment), given.run.noise))
    variances = simd.load(shapes.variances, segment, LANES) * (charge * charge)
    variance = np.float32(
        _NOISE_FACTOR * given.run.noise**2 + _SHAPE_ERROR * simd.lane(variances, MEAN)
    )
    trust = simd.if_less(simd.lane_numbers(LANES), MEAN, variances / (variances + variance), 0.0)
    simd.store(event.trust, place, trust)
    event.scan_charges[place], event.scan_variances[place] = charge, variance
    silent = max(given.detector.lead // STRIDE - 2, 0)  # steps before any signal starts
    for trial in range(trials[0], trials[1], 8):
        _correlate(shapes.table[segment], work.target, silent, trial, projections)
    # Only differences between times matter, so the mean's flat top counts up to the last window.
    of_mean, top = _lagged(shapes, segment, 0) * charge, 0.0
    final, best, least = item(shapes.final, segment) * charge, trials[0], np.inf
    for trial in range(trials[1] - 1, trials[0] - 1, -1):
        products = simd.load(projections, trial, LANES)
        distance = top - 2 * charge * simd.lane(products, MEAN)
        distance += 2 * charge * simd.lane(of_mean, MEAN)  # a constant that keeps it small
        products -= of_mean
        simd.store(projections, trial, products)
        cost = (distance - simd.total(products * products * trust)) / variance
        put(work.distances, (place, trial), distance)
        put(work.costs, (place, trial), cost)
        if cost < least:
            best, least = trial, cost
        top += final * (final - 2 * item(work.target, (0, trial + steps - 1)))
    return best


@inline
def _lagged(shapes: Shapes, segment: int, lag: int) -> Vector:
    steps = shapes.table.shape[2]
    return simd.load(shapes.lagged, (segment, steps + min(max(lag, -steps), steps)), LANES)


@inline
def _shared(given: Given, event: Event, place: int, main: int, other: int) -> tuple[float, float]:
    """Return the χ² of a segment at the trial time `main` if some of its charge comes at `other`,
    with the mean shape; and that charge."""
    shapes, work, segment = given.shapes, given.work, item(event.segments, place)
    lag, steps, charge = other - main, shapes.table.shape[2], item(event.scan_charges, place)
    apart = item(shapes.apart, (segment, min(abs(lag), steps)))
    apart += max(abs(lag) - steps, 0) * item(shapes.final, segment) ** 2
    change = _lagged(shapes, segment, lag) - _lagged(shapes, segment, 0)
    absorbed = change * simd.load(event.trust, place, LANES)
    gain = (item(work.distances, (place, main)) - item(work.distances, (place, other))) / charge
    gain = (gain + charge * apart) / 2
    gain -= simd.total(absorbed * simd.load(work.projections, (place, main), LANES))
    curvature = max(apart - simd.total(absorbed * change), 1e-6)
    moved = min(max(gain / curvature, 0.0), _LARGEST_SHARE * charge)
    fall = moved * (2 * gain - moved * curvature) / item(event.scan_variances, place)
    return item(work.costs, (place, main)) - fall, moved


@helper
def _choose(given: Given, event: Event, place: int, a: int, b: int) -> tuple[float, float]:
    """Share a segment's charge between pulses at the trial times `a` and `b`. Returns its χ², and
    the share of the second pulse."""
    first, second = item(given.work.costs, (place, a)), item(given.work.costs, (place, b))
    second += _MOVE_COST
    cost, share = min(first, second), 1.0 * (second < first)
    if abs(b - a) >= _NEAREST_SHARED:
        charge = item(event.scan_charges, place)
        shared, moved = _shared(given, event, place, a, b)
        if shared + _SHARE_COST < cost:
            cost, share = shared + _SHARE_COST, moved / charge
        shared, moved = _shared(given, event, place, b, a)
        if shared + _SHARE_COST < cost:
            cost, share = shared + _SHARE_COST, 1 - moved / charge
    return cost, share


@helper
def _best_partner(given: Given, event: Event, trials: Trials, known: int, pulse: int) -> int:
    """Return the best trial time for `pulse`, if the other pulse is at `known`."""
    best, least = known, np.inf
    for trial in range(trials[0], trials[1]):
        a, b = (known, trial) if pulse else (trial, known)
        cost = 0.0 if abs(a - b) >= _NEAREST else np.inf
        for place in range(event.count):
            cost += _choose(given, event, place, a, b)[0]
        if cost < least:
            best, least = trial, cost
    return best


@helper
def _estimate_part(
    given: Given, event: Event, pulse: int, place: int, trial: int, moved: float, other: int
) -> None:
    """Replace a part by its likeliest signal at a trial time. The charge `moved` is left for the
    other pulse, at the trial time `other`."""
    shapes, segment = given.shapes, item(event.segments, place)
    charge = item(event.scan_charges, place) - moved
    change = _lagged(shapes, segment, other - trial) - _lagged(shapes, segment, 0)
    products = simd.load(given.work.projections, (place, trial), LANES) - change * moved
    amplitudes = products * simd.load(event.trust, place, LANES) * (1 / charge)
    coordinates = simd.load(shapes.coordinates, (segment, MEAN), COMPONENTS)
    for axis in range(MEAN):
        coordinates += row(shapes.coordinates, (segment, axis)) * simd.lane(amplitudes, axis)
    simd.store(event.vectors, 0, coordinates)
    set_part(given, event, pulse, place, _time_of(given, trial), charge, False)


@inline
def _is_near(given: Given, event: Event, pulse: int, place: int, trial: int) -> bool:
    """Whether a part is present, and so near a trial time that it can stay as it is."""
    distance = abs(item(event.origins, (pulse, place)) - _time_of(given, trial))
    is_fitted = item(event.is_fitted, (pulse, place))
    return item(event.charges, (pulse, place)) > 0 and distance <= (
        _SAME_TIME if is_fitted else STRIDE
    )


@helper
def assign_segments(given: Given, event: Event, a: int, b: int) -> bool:
    """Give each scanned segment to the pulses at the trial times `a` and `b`. Returns whether any
    part has come or gone."""
    has_changed = False
    for pulse in range(2):
        time, is_fitted = _time_of(given, b if pulse else a), False
        for place in range(event.count):
            is_fitted |= event.charges[pulse, place] > 0 and event.is_fitted[pulse, place] > 0
        if not (is_fitted and abs(time - event.times[pulse]) <= _SAME_TIME):
            event.times[pulse] = time
    for place in range(event.count):
        share, charge = _choose(given, event, place, a, b)[1], item(event.scan_charges, place)
        if share == 1 and not event.charges[1, place] and _is_near(given, event, 0, place, b):
            move_part(given, event, place, 0)
            has_changed = True
        is_same = True
        for pulse in range(2):
            is_same &= (share != 1 - pulse) == (item(event.charges, (pulse, place)) > 0)
        has_changed |= not is_same
        for pulse in range(2):
            own = share if pulse else 1 - share
            trial, other = (b, a) if pulse else (a, b)
            if not own:
                set_charge(given, event, pulse, place, 0.0)
            elif is_same and _is_near(given, event, pulse, place, trial):
                continue
            elif own > 0.5:
                _estimate_part(given, event, pulse, place, trial, (1 - own) * charge, other)
            else:
                set_mean_part(given, event, pulse, place, _time_of(given, trial), own * charge)
    return has_changed


@inline
def _gain_of_two(given: Given, event: Event, trials: Trials, a: int, b: int) -> float:
    """The χ² by which pulses at the trial times `a` and `b` beat one pulse at any time."""
    gain = np.inf
    for trial in range(trials[0], trials[1]):
        cost = 0.0
        for place in range(event.count):
            cost += item(given.work.costs, (place, trial))
        gain = min(gain, cost)
    for place in range(event.count):
        gain -= _choose(given, event, place, a, b)[0]
    return gain


@helper
def find_times(given: Given, event: Event, start: float, is_afresh: bool) -> tuple[int, int, bool]:
    """Scan the whole trace for two pulses, of which one may be near the sample `start`. Returns
    their trial times, and whether they are worth a fit as two.

    If `is_afresh`, pulse 0's parts are discarded. Each segment is then subtracted at its own best
    time before the next is scanned: the largest first, since they disturb the others most.
    """
    trials = _all_trials(given, event)
    for place in range(event.count if is_afresh else 0):
        set_charge(given, event, 0, place, 0.0)
    for place in range(event.count):
        best = _scan_segment(given, event, place, trials, False)
        if is_afresh and place + 1 < event.count:
            _estimate_part(given, event, 0, place, best, 0.0, best)
    a = min(max(_trial_at(given, start), trials[0]), trials[1] - 1)
    b = _best_partner(given, event, trials, a, 1)
    for _ in range(2):
        better = _best_partner(given, event, trials, b, 0)
        if better == a:
            break
        a, b = better, _best_partner(given, event, trials, better, 1)
    return a, b, abs(b - a) > _NEAREST and _gain_of_two(given, event, trials, a, b) > _LEAST_GAIN


@helper
def reassign_segments(given: Given, event: Event) -> bool:
    """Scan each segment between the two fitted pulses, and give it to those that it fits. Returns
    whether any part has come or gone."""
    a, b = _trial_at(given, event.times[0]), _trial_at(given, event.times[1])
    for place in range(event.count):
        _scan_segment(given, event, place, (min(a, b), max(a, b) + 1), True)
    return assign_segments(given, event, a, b)
