"""Find the second pulse's time, and which of the two pulses each hit segment belongs to.

A segment's hits are not known yet, so its signal is taken as a Gaussian variable, with the mean and
the principal axes of the segment's reference signals. Its marginal χ² is computed at every trial
time, with all other segments' signals subtracted. The core is left out: it is only the sum of the
segments, and would pass one segment's error on to all the others.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.pile_up.state import (
    MEAN,
    NEIGHBOURHOOD,
    TYPICAL,
    Parts,
    Shapes,
    TwoPulses,
    WholeTraces,
)
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector

STRIDE = 2  # samples between trial times; the fit moves a pulse by more than that
_BASELINE = 8  # samples
_NOISE_FACTOR = 2.0  # on the variance of a sample, for the errors of the other segments' signals
_SHAPE_ERROR = 0.1  # of the variance that the principal axes leave, which is added to a sample's
_NEAREST, _NEAREST_SHARED = 2, 6  # trial times between the pulses: at all; and in one segment
_MOVE_COST, _SHARE_COST = 6.0, 40.0  # χ² that a segment must gain in pulse 1 alone, or in both
_LARGEST_SHARE = 0.6  # of a shared segment's charge, for the pulse that has only the mean shape
_SAME_TIME = 3.0  # samples: a pulse that moves by less keeps its fitted hits
_FIRST, _SECOND, _BOTH = range(3)
_CHARGE, _VARIANCE = range(2)


class TrialTimes(NamedTuple):
    """The trial times, which are `first` + STRIDE x (0, 1, ... `number` - 1)."""

    first: int
    number: int
    own: int  # the one that is nearest to pulse 0


@inline
def _isolate(
    signals: WholeTraces, event: int, place: int, parts: int, shapes: Shapes, work: Parts
) -> float:
    """Put a segment's parts and the residual in `work.target`. Returns their charge."""
    charge, segment, first = 0.0, signals.segments[event, place], work.front + signals.first[event]
    for k in range(parts):
        charge += work.charges[k] * (work.listed[k, 1] == place)
    for slot, channel in enumerate(shapes.channels[segment]):
        for t in range(0, work.target.shape[1], LANES):
            values = simd.load(work.residual, (channel, t), LANES)
            for k in range(parts):
                if work.listed[k, 1] == place and work.slots[k, channel]:
                    values += simd.load(work.parts, (k, channel, t), LANES) * work.charges[k]
            simd.store(work.target, (slot, t), values)
        baseline = simd.total(simd.load(work.target, (slot, first), _BASELINE)) * (1 / _BASELINE)
        for t in range(0, work.target.shape[1], LANES):
            values = simd.load(work.target, (slot, t), LANES)
            used = simd.load(work.used, (channel, t), LANES)
            simd.store(work.target, (slot, t), values - used * baseline)
    return charge


@inline
def _correlate(table: Array, target: Array, at: int, out: Array, trial: int) -> None:
    """The products of `table` with `target` at four trial times, from the sample `at` on."""
    a = b = c = d = simd.fill(0.0, LANES)
    for slot in range(NEIGHBOURHOOD):
        for u in range(table.shape[1]):
            row = simd.load(table, (slot, u), LANES)
            a += row * item(target, (slot, at + u))
            b += row * item(target, (slot, at + u + STRIDE))
            c += row * item(target, (slot, at + u + 2 * STRIDE))
            d += row * item(target, (slot, at + u + 3 * STRIDE))
    for k, sums in enumerate((a, b, c, d)):
        simd.store(out, trial + k, sums)


@helper
def _scan_segment(
    segment: int,
    place: int,
    charge: float,
    noise: float,
    trials: TrialTimes,
    shapes: Shapes,
    work: Parts,
) -> None:
    """Fill row `place` of `projections`, `distances`, `costs`, `trust` and `scales` in `work`."""
    variances, window = simd.load(shapes.variances, segment, LANES), shapes.table.shape[2]
    variance = _NOISE_FACTOR * noise**2 + _SHAPE_ERROR * charge**2 * simd.lane(variances, MEAN)
    trust = variances * charge**2 / (variances * charge**2 + variance)
    trust = simd.if_less(simd.lane_numbers(LANES), MEAN, trust, 0.0)
    simd.store(work.trust, place, trust)
    work.scales[place, _CHARGE], work.scales[place, _VARIANCE] = charge, variance
    origin, projections = work.front + trials.first, work.projections[place]
    for trial in range(0, trials.number, 4):
        _correlate(shapes.table[segment], work.target, origin + STRIDE * trial, projections, trial)
    # Only differences between times matter, so the mean's flat top counts up to the last window.
    of_mean, top = simd.load(shapes.lagged, (segment, window), LANES) * charge, 0.0
    final = shapes.final[segment] * charge
    for trial in range(trials.number - 1, -1, -1):
        products = simd.load(projections, trial, LANES)
        distance = top - 2 * charge * simd.lane(products, MEAN)
        products -= of_mean
        simd.store(projections, trial, products)
        work.distances[place, trial] = distance
        work.costs[place, trial] = (distance - simd.total(products * products * trust)) / variance
        for t in range(STRIDE):
            top += final * (final - 2 * work.target[0, origin + STRIDE * trial + window - 1 - t])


@inline
def _lagged(shapes: Shapes, segment: int, lag: int) -> Vector:
    window = shapes.table.shape[2]
    return simd.load(shapes.lagged, (segment, window + min(max(lag, -window), window)), LANES)


@helper
def _shared_cost(
    segment: int, place: int, main: int, other: int, shapes: Shapes, work: Parts
) -> float:
    """The χ² of a segment at the trial time `main`, if a share of its charge comes at `other`."""
    lag, window, charge = (
        STRIDE * (other - main),
        shapes.table.shape[2],
        work.scales[place, _CHARGE],
    )
    apart = shapes.apart[segment, min(abs(lag), window)]
    apart += max(abs(lag) - window, 0) * shapes.final[segment] ** 2
    change = _lagged(shapes, segment, lag) - _lagged(shapes, segment, 0)
    absorbed = change * simd.load(work.trust, place, LANES)
    gain = (work.distances[place, main] - work.distances[place, other]) / (2 * charge)
    gain += charge * apart / 2 - simd.total(
        absorbed * simd.load(work.projections, (place, main), LANES)
    )
    curvature = max(apart - simd.total(absorbed * change), 1e-6)
    moved = min(max(gain / curvature, 0.0), _LARGEST_SHARE * charge)
    fall = moved * (2 * gain - moved * curvature) / work.scales[place, _VARIANCE]
    return work.costs[place, main] - fall


@helper
def _choose(
    segment: int, place: int, own: int, other: int, shapes: Shapes, work: Parts
) -> tuple[int, float]:
    """Which pulses a segment belongs to, given their trial times. Also returns its χ²."""
    first, second = work.costs[place, own], work.costs[place, other] + _MOVE_COST
    both = np.inf
    if abs(other - own) >= _NEAREST_SHARED:
        both = _SHARE_COST + min(
            _shared_cost(segment, place, own, other, shapes, work),
            _shared_cost(segment, place, other, own, shapes, work),
        )
    if both < min(first, second):
        return _BOTH, both
    return _FIRST if first <= second else _SECOND, min(first, second)


@inline
def _best_times(
    segments: Array, trials: TrialTimes, spread: float, shapes: Shapes, work: Parts
) -> tuple[int, int]:
    """The two pulses' trial times. Pulse 0 has a Gaussian prior, of `spread` trial times."""
    reach, best, least = int(3 * spread), (trials.own, -1), np.inf
    for own in range(max(trials.own - reach, 0), min(trials.own + reach + 1, trials.number)):
        for other in range(trials.number):
            if abs(other - own) >= _NEAREST:
                cost = ((own - trials.own) / max(spread, 1e-3)) ** 2
                for place, segment in enumerate(segments):
                    cost += _choose(segment, place, own, other, shapes, work)[1]
                if cost < least:
                    best, least = (own, other), cost
    return best


@helper
def assign_segments(
    signals: WholeTraces,
    event: int,
    parts: int,
    shapes: Shapes,
    typical: Array,
    noise: float,
    jitter: float,
    pulses: TwoPulses,
    work: Parts,
) -> None:
    """Update an event's times, and which parts are present, from the `parts` last fitted.

    `jitter` is how uncertain the time of pulse 0 is, in samples.
    """
    count, times, window = signals.n_segments[event], pulses.times[event], shapes.table.shape[2]
    segments, now = signals.segments[event, :count], round(times[0])
    # A trial pulse must begin within the samples that are used.
    own = max(now - (signals.first[event] - window // 4), 0) // STRIDE
    later = max(signals.last[event] - window // 3 - now, 0) // STRIDE
    trials = TrialTimes(now - STRIDE * own, own + later + 1, own)
    for place, segment in enumerate(segments):
        charge = max(_isolate(signals, event, place, parts, shapes, work), noise)
        _scan_segment(segment, place, charge, noise, trials, shapes, work)
    own, other = _best_times(segments, trials, jitter / STRIDE, shapes, work)
    if other < 0:
        return
    times[0] += STRIDE * (own - trials.own)
    time, present = float(trials.first + STRIDE * other), pulses.present[event]
    has_moved = abs(time - times[1]) > _SAME_TIME
    times[1] = time if has_moved else times[1]
    for place, segment in enumerate(segments):
        choice = _choose(segment, place, own, other, shapes, work)[0]
        for pulse, is_present in enumerate((choice != _SECOND, choice != _FIRST)):
            is_new = is_present and (not present[pulse, place] or (pulse == 1 and has_moved))
            for k in range(typical.shape[1] if is_new else 0):
                pulses.coordinates[event, pulse, place, k] = typical[segment, k]
            if is_new:
                work.entries[event, pulse, place] = TYPICAL
            pulses.changed[event] |= is_new or is_present != present[pulse, place]
            present[pulse, place] = is_present
