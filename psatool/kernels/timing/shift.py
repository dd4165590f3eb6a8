"""The shift of a pulse that has been found, and the residual that it leaves."""

import numpy as np

from psatool.core.arrays import Array, aligned
from psatool.core.filters import interpolation_taps
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.taylor import shift_order2, shift_order3
from psatool.kernels.timing.interpolate import TAPS, interpolated, weights_for
from psatool.kernels.timing.samples import continue_pulse
from psatool.kernels.timing.screen import correlate
from psatool.kernels.timing.state import (
    OWN_NOISE,
    RANGE,
    SCALAR,
    TAYLOR3,
    FoundPulse,
    Scratch,
    Timer,
)

S0, P, Q, R = range(4)  # the rows of `Templates.terms`
# The weights, by tap, that interpolate at so many even steps from one bin to the next. A straight
# line between two of those is right to about 1e-4 bins.
_STEPS = 2 * LANES
_BETWEEN = aligned(interpolation_taps(np.linspace(0, 1 - 1e-9, _STEPS))[1].T)
_MIDDLE = LANES // 2 - 1  # the lane of the timing filter's output at which the shift is expected
_ARMING_SIGMAS, _ARMING_SHARE = 4.0, 0.3  # the latter, of the filter's peak, is for weak pulses
_MOST_MOVES = 10  # of LANES / 2 bins each, in search of the zero crossing


@inline
def cover_window(timer: Timer, pulse: FoundPulse, lag: int) -> None:
    """Make sure that the event has values all over the window at `lag`, and a little beyond it."""
    start = timer.templates.start[pulse.reference] + lag
    first, stop = start - LANES, start + timer.settings.window + 2 * LANES
    if first < 0 or stop > timer.work.bins:
        continue_pulse(timer.work, first, stop, lag, pulse.amplitude)


@inline
def _root(work: Scratch, lane: int) -> tuple[float, float]:
    """Find the zero between work.lags[lane] and the next. Returns its fraction and the slope."""
    even = odd = simd.fill(0.0, _STEPS)
    for k in range(0, TAPS, 2):
        at = lane + k + 1 - TAPS // 2
        even += simd.load(_BETWEEN, k, _STEPS) * simd.item(work.lags, at)
        odd += simd.load(_BETWEEN, k + 1, _STEPS) * simd.item(work.lags, at + 1)
    values = even + odd
    simd.store(work.between, 0, values)
    step = min(max(int(simd.total(simd.if_less(0.0, values, 0.0, 1.0))) - 1, 0), _STEPS - 2)
    below, above = simd.item(work.between, step), simd.item(work.between, step + 1)
    mean_slope = simd.item(work.lags, lane + 1) - simd.item(work.lags, lane)
    rise = max(above - below, mean_slope * np.float32(0.5 / (_STEPS - 1)))
    fraction = (step - below / rise) / (_STEPS - 1)
    return min(max(fraction, 0.0), 1.0), rise * (_STEPS - 1)


@inline
def zero_crossing(timer: Timer, pulse: FoundPulse, kind: int, noise: float) -> tuple[float, float]:
    """Find the shift, in bins, at which the timing filter `kind` crosses zero upwards.

    Returns the crossing that is nearest to the search's shift, or NaN; and the slope there. As in a
    constant-fraction discriminator, it counts only if the output goes on to an arming level, which
    the rms `noise` of the output does not reach.
    """
    work, templates, window = timer.work, timer.templates, timer.settings.window
    reference, lag = pulse.reference, int(np.floor(pulse.shift))
    start, sign = templates.start[reference], np.float32(1.0 if pulse.amplitude > 0 else -1.0)
    arming = min(_ARMING_SIGMAS * noise, _ARMING_SHARE * abs(pulse.amplitude) * work.highest[kind])
    is_armed = False
    for _ in range(_MOST_MOVES):
        if not -window < start + lag < work.bins:
            break
        cover_window(timer, pulse, lag)
        first = work.pad + start + lag - _MIDDLE
        values = correlate(work.event, first, templates.timing, (reference, kind), window) * sign
        low, armed = simd.at_most(values, 0.0), simd.at_most(0.0 - values, -arming)
        crossings, lane = low & ~(low >> 1) & ((1 << LANES - 1) - 1), -LANES
        while crossings:
            here = simd.first_lane(crossings)
            crossings &= crossings - 1
            # The output must stay positive until it is armed, or else as far as it is known.
            end = simd.first_lane((low | armed | 1 << LANES) >> here + 1) + here + 1
            if not low >> end & 1 and abs(here - _MIDDLE) < abs(lane - _MIDDLE):
                lane, is_armed = here, end < LANES
        if lane < 0:
            lag += -_MIDDLE if armed and not low & 1 else _MIDDLE
            continue
        lag += lane - _MIDDLE
        # Interpolation needs some values on each side.
        if TAPS // 2 - 1 <= lane <= (LANES - 1 - TAPS // 2 if is_armed else _MIDDLE):
            simd.store(work.lags, 0, values)
            fraction, slope = _root(work, lane)
            return lag + float(fraction), float(slope)
    return np.nan, np.nan


@helper
def compare(
    timer: Timer, pulse: FoundPulse, shift: float, variation: float, residuals: Array, row: int
) -> tuple[float, float, float, float]:
    """Fit the amplitude of the reference delayed by `shift`, and fill residuals[row].

    Returns the amplitude, χ² per degree of freedom, the sum of the squared residuals, and what that
    sum should be. `variation` is a factor on the variance of the shapes.
    """
    settings, templates, limits, work = timer.settings, timer.templates, timer.limits, timer.work
    reference = pulse.reference
    start, window, event = templates.start[reference], settings.window, work.event
    lag = int(np.floor(shift + 0.5))
    weights, tap = weights_for(lag - shift)
    at = work.pad + start
    of_event = of_model = simd.fill(0.0, LANES)
    for ch in range(event.shape[0]):
        for t in range(0, window, LANES):
            model = interpolated(work.reference, ch, at + t + tap, weights)
            simd.store(residuals, (row, ch, t), model)
            weight = simd.load(templates.amplitude, (reference, ch, t), LANES)
            of_model += weight * model
            of_event += weight * simd.load(event, (ch, at + lag + t), LANES)
    amplitude = simd.total(of_event) / simd.total(of_model)

    first, stop = max(-start - lag, 0), min(work.bins - start - lag, window)
    shapes = np.float32(amplitude * amplitude * variation)
    own_noise = amplitude * amplitude * templates.constants[reference, OWN_NOISE]
    chi2 = squares = expected = simd.fill(0.0, LANES)
    for ch in range(event.shape[0]):
        noise = np.float32(limits.noise[ch] * pulse.noise_scale + own_noise)
        summed = weight_sum = simd.fill(0.0, LANES)
        for t in range(0, window, LANES):
            left = simd.load(event, (ch, at + lag + t), LANES)
            left -= simd.load(residuals, (row, ch, t), LANES) * amplitude
            simd.store(residuals, (row, ch, t), left)
            variance = simd.load(limits.shapes, (ch, t), LANES) * shapes + noise
            weight = lanes_between(first - t, stop - t) / variance
            summed += weight * left
            weight_sum += weight
        offset = np.float32(0) if settings.at_zero else simd.total(summed) / simd.total(weight_sum)
        for t in range(0, window, LANES):
            inside = lanes_between(first - t, stop - t)
            left = (simd.load(residuals, (row, ch, t), LANES) - offset) * inside
            simd.store(residuals, (row, ch, t), left)
            variance = simd.load(limits.shapes, (ch, t), LANES) * shapes + noise
            squares += left * left
            chi2 += left * left / variance
            expected += variance * inside
    freedom = max((stop - first - (not settings.at_zero)) * event.shape[0] - 2, 1)
    return amplitude, simd.total(chi2) / freedom, simd.total(squares), simd.total(expected)


@helper
def analytic_shift(timer: Timer, reference: int, lag: int) -> float:
    """The shift in bins by one of the paper's formulas, expanded about `lag`."""
    settings, templates, work = timer.settings, timer.templates, timer.work
    at, terms = work.pad + templates.start[reference] + lag, templates.terms
    with_s0 = with_p = with_q = with_r = simd.fill(0.0, LANES)
    for ch in range(work.event.shape[0]):
        for t in range(0, settings.window, LANES):
            values = simd.load(work.event, (ch, at + t), LANES)
            with_s0 += values * simd.load(terms, (reference, S0, ch, t), LANES)
            with_p += values * simd.load(terms, (reference, P, ch, t), LANES)
            with_q += values * simd.load(terms, (reference, Q, ch, t), LANES)
            with_r += values * simd.load(terms, (reference, R, ch, t), LANES)
    s0s, ps, qs = simd.total(with_s0), simd.total(with_p), simd.total(with_q)
    if settings.method == SCALAR:
        return lag + ps / qs
    dots = templates.products[reference]
    scale = templates.constants[reference, RANGE] * settings.unit
    if not settings.same_scale:
        # The amplitude is the part along s0 that p and q, that is a shift, cannot explain.
        plane = dots[P, P] * dots[Q, Q] - dots[P, Q] ** 2
        along_p = (dots[S0, P] * dots[Q, Q] - dots[S0, Q] * dots[P, Q]) / plane
        along_q = (dots[S0, Q] * dots[P, P] - dots[S0, P] * dots[P, Q]) / plane
        rest = dots[S0, S0] - along_p * dots[S0, P] - along_q * dots[S0, Q]
        scale = (s0s - along_p * ps - along_q * qs) / rest
        if not rest > 0.02 * dots[S0, S0]:  # a sine or an exponential: s0 is its own derivative
            scale = s0s / dots[S0, S0]
    c = simd.fill(dots[P, S0] - ps / scale, 4)
    b = simd.fill(dots[P, P] + dots[Q, S0] - qs / scale, 4)
    if settings.method == TAYLOR3:
        a = simd.fill(3 * dots[P, Q] + dots[R, S0] - simd.total(with_r) / scale, 4)
        return lag - simd.lane(shift_order3(c, b, a, settings.bound), 0)
    return lag - simd.lane(shift_order2(c, b, settings.bound), 0)
