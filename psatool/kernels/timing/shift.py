"""Measure the time shift of each event against a given reference, for pulses of any shape."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, kernel
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.taylor import shift_order2, shift_order3
from psatool.kernels.timing.interpolate import apply_weights, new_weights, set_weights
from psatool.kernels.timing.screen import (
    LEADING_CHANNELS,
    best_lag,
    edge_is_inside,
    is_clipped,
    second_pulse,
)
from psatool.kernels.timing.template import (
    FREE_OFFSETS,
    N_ACTIVE,
    PEAK,
    SMOOTHING,
    START,
    STOP,
    WIDTH,
    Template,
    edge_filter,
    new_template,
    noise_rms,
    normalise,
    prepare_template,
)

FIT, TAYLOR2, TAYLOR3, SCALAR, EXHAUSTIVE = range(5)
SIGNIFICANCE = 6.0  # σ that the amplitude must exceed; below it the event is only noise
MAX_STEPS = 30
_CONVERGED = 2e-4  # samples; a smaller step ends the iteration
_NEARLY_CONVERGED = 0.05  # samples; a larger step after MAX_STEPS means no solution
_NOISE_MARGIN = 128  # samples on each side of the window that also serve to measure the noise
# The share of the pulse's power that a good fit may leave. It applies only to single channels,
# since the shapes of several channels vary with the interaction point.
WORST_RESIDUAL = 0.2

# Rows and columns of the matrix of dot products: the reference s0, its derivatives p, q and r, and
# the event s. The FIT method has the smoothed slope W in the place of q.
S0, P, Q, R, S = range(5)
W = Q


class ShiftSettings(NamedTuple):
    code: int  # the method: FIT, TAYLOR2, TAYLOR3, SCALAR or EXHAUSTIVE
    align: bool
    events_at_zero: bool  # the events' baseline is known to be zero
    reference_at_zero: bool
    same_scale: bool  # the events have the reference's amplitude, as in the paper
    noise: float  # in counts; 0 to measure it
    bound: float  # the largest shift from the whole-sample lag, in samples
    trials: Array  # the shifts that EXHAUSTIVE tries, in samples
    lowest: float  # the limits of the events' type
    highest: float


class Shifts(NamedTuple):
    """One row per event."""

    status: Array
    shift: Array  # samples by which the event is late
    sigma: Array  # uncertainty of `shift`, in samples
    chi2: Array
    amplitude: Array  # in the event's counts, for a reference with a range of 1


class Scratch(NamedTuple):
    event: Array  # (channels, samples) scaled to a range of 1
    edges: Array  # (LEADING_CHANNELS, samples)
    moved: Array  # (3, reference samples) one channel of the shifted reference: s0, p, W
    weights: Array
    dots: Array  # (5, 5)
    sums: Array  # (5,)


def measure_shifts(events: Array, references: Array, method: ShiftSettings) -> Shifts:
    """Time `events` against one reference, or one each: float32 (rows, channels, samples)."""
    rows, channels, samples = events.shape
    length = references.shape[2]
    out = Shifts(np.zeros(rows, np.uint8), *(np.full(rows, np.nan, np.float32) for _ in range(4)))
    scratch = Scratch(
        np.zeros((channels, samples), np.float32),
        np.zeros((LEADING_CHANNELS, samples), np.float32),
        np.zeros((3, length), np.float32),
        new_weights(),
        np.zeros((5, 5)),
        np.zeros(5),
    )
    template = new_template(channels, length, max(samples, length))
    _measure(events, references, method, template, scratch, out)
    return out


@helper
def _add_dots(vectors: tuple[Array, ...], template: Template, work: Scratch) -> None:
    """Add one channel's dot products. Removing the means is the same as fitting an offset."""
    n = vectors[0].size
    for i in range(5):
        a, summed = vectors[i], 0.0
        for t in range(n * template.params[FREE_OFFSETS]):
            summed += a[t]
        work.sums[i] = summed
        for j in range(i + 1):
            b, dot = vectors[j], 0.0
            for t in range(n):
                dot += np.float64(a[t]) * b[t]
            work.dots[i, j] += dot - summed * work.sums[j] / n
            work.dots[j, i] = work.dots[i, j]


@helper
def _overlap(template: Template, lag: int, work: Scratch) -> tuple[int, int]:
    """Clear the dot products; returns the window's samples that the event has too."""
    for i in range(5):
        for j in range(5):
            work.dots[i, j] = 0.0
    first = max(template.params[START], -lag)
    return first, max(first, min(template.params[STOP], work.event.shape[1] - lag))


@helper
def _analytic_step(
    template: Template, lag: int, method: ShiftSettings, scale: float, work: Scratch
) -> float:
    """The paper's shift Δ in samples; NaN if it has no minimum. `scale` is the known amplitude."""
    first, stop = _overlap(template, lag, work)
    terms, dots = template.terms, work.dots
    for ch in template.active[: template.params[N_ACTIVE]]:
        s0, p = terms[0, ch, first:stop], terms[1, ch, first:stop]
        q, r = terms[2, ch, first:stop], terms[3, ch, first:stop]
        _add_dots((s0, p, q, r, work.event[ch, first + lag : stop + lag]), template, work)
    if not method.same_scale:
        # The amplitude is the part along s0 that p and q, that is a shift, cannot explain.
        plane = dots[P, P] * dots[Q, Q] - dots[P, Q] ** 2
        along_p = (dots[S0, P] * dots[Q, Q] - dots[S0, Q] * dots[P, Q]) / plane
        along_q = (dots[S0, Q] * dots[P, P] - dots[S0, P] * dots[P, Q]) / plane
        rest = dots[S0, S0] - along_p * dots[S0, P] - along_q * dots[S0, Q]
        scale = (dots[S0, S] - along_p * dots[P, S] - along_q * dots[Q, S]) / rest
        if not rest > 0.02 * dots[S0, S0]:  # a sine or an exponential: s0 is its own derivative
            scale = dots[S0, S] / dots[S0, S0]
    if method.code == SCALAR:
        return -dots[P, S] / dots[Q, S]
    c = dots[P, S0] - dots[P, S] / scale
    b = dots[P, P] + dots[Q, S0] - dots[Q, S] / scale
    a = 3 * dots[P, Q] + dots[R, S0] - dots[R, S] / scale
    cs, bs = simd.fill(c, LANES), simd.fill(b, LANES)
    if method.code == TAYLOR3:
        delta = simd.least(shift_order3(cs, bs, simd.fill(a, LANES), method.bound))
    else:
        delta = simd.least(shift_order2(cs, bs, method.bound))
    return delta


@helper
def _compare_at(template: Template, shift: float, lag: int, work: Scratch) -> int:
    """Fill `work.dots` for the reference delayed by `shift`, over the window placed at `lag`.

    Returns the degrees of freedom: the number of samples minus the offsets fitted.
    """
    first, stop = _overlap(template, lag, work)
    s0, p, w = work.moved[0, first:stop], work.moved[1, first:stop], work.moved[2, first:stop]
    n = stop - first
    if n < 4:
        return 0
    tap = set_weights(lag - shift, work.weights)
    for ch in template.active[: template.params[N_ACTIVE]]:
        apply_weights(template.terms[0, ch], work.weights, tap, first, stop, work.moved[0])
        p[0], p[1] = (s0[1] - s0[0]) / 2, (s0[2] - s0[0]) / 2
        p[n - 1], p[n - 2] = (s0[n - 1] - s0[n - 2]) / 2, (s0[n - 1] - s0[n - 3]) / 2
        for t in range(n - 4):
            p[t + 2] = (8 * (s0[t + 3] - s0[t + 1]) - (s0[t + 4] - s0[t])) / 12
        smoothed = template.params[SMOOTHING] > 1
        if smoothed:
            edge_filter(s0, template.params[SMOOTHING], template.sums, w)
        event = work.event[ch, first + lag : stop + lag]
        _add_dots((s0, p, w if smoothed else p, p, event), template, work)
    return (n - template.params[FREE_OFFSETS]) * template.params[N_ACTIVE]


@helper
def _projected_dot(dots: Array, i: int, j: int) -> float:
    """The dot product of vectors i and j after projecting out s0, which the amplitude absorbs."""
    return dots[i, j] - dots[i, S0] * dots[j, S0] / dots[S0, S0]


@helper
def _iterate(template: Template, lag: int, bound: float, work: Scratch) -> float:
    """Find the shift, in samples, at which the residual is orthogonal to the slope W.

    Unlike the least-squares minimum, this root does not favour shifts at which interpolation
    smooths a noisy reference.
    """
    shift, step, dots = float(lag), np.nan, work.dots
    earliest, latest, reach = -np.inf, np.inf, float(template.params[WIDTH])
    for _ in range(MAX_STEPS):
        if _compare_at(template, shift, lag, work) == 0:
            break
        amplitude = dots[S0, S] / dots[S0, S0]
        step = -_projected_dot(dots, W, S) / (amplitude * abs(_projected_dot(dots, W, P)))
        if not np.isfinite(step):
            break
        if abs(step) < _CONVERGED or latest - earliest < _CONVERGED:
            return shift + min(max(step, -_CONVERGED), _CONVERGED)
        if shift == lag + np.copysign(bound, step):  # the root lies beyond the bound
            return shift
        if step > 0:
            earliest = shift
        else:
            latest = shift
        shift = min(max(shift + min(max(step, -reach), reach), lag - bound), lag + bound)
        if not earliest < shift < latest:
            shift = (earliest + latest) / 2
    return shift if abs(step) < _NEARLY_CONVERGED else np.nan


@helper
def _try_every_shift(template: Template, lag: int, method: ShiftSettings, work: Scratch) -> float:
    best, lowest = np.nan, np.inf
    for trial in method.trials:
        if _compare_at(template, lag + trial, lag, work):
            residual = _projected_dot(work.dots, S, S)
            if residual < lowest:
                best, lowest = lag + trial, residual
    return best


@helper
def _one_event(
    raw: Array,
    template: Template,
    unit: float,
    method: ShiftSettings,
    work: Scratch,
    row: int,
    out: Shifts,
) -> Status:
    """Time one event (channels, samples) into `out`. `unit` is the reference's scale factor."""
    params, dots, samples = template.params, work.dots, raw.shape[1]
    factor, _ = normalise(raw, not params[FREE_OFFSETS], work.event)
    if not np.isfinite(factor):
        return Status.NOT_FINITE if np.isnan(factor) else Status.FLAT
    active = template.active[: params[N_ACTIVE]]
    for k in range(min(active.size, LEADING_CHANNELS)):
        edge_filter(work.event[active[k]], params[WIDTH], template.sums, work.edges[k])
    found_lag = best_lag(template, work.edges)
    lag = found_lag if method.align else 0

    if method.code == EXHAUSTIVE:
        shift = _try_every_shift(template, lag, method, work)
    elif method.code == FIT:
        shift = _iterate(template, lag, method.bound, work)
    else:
        shift = lag - _analytic_step(template, lag, method, factor / unit, work)
    solved = abs(shift - lag) < samples

    # Check the pulse at the lag where it matches, even if alignment is switched off.
    near = solved and abs(shift - found_lag) <= 2 * params[WIDTH]
    count = _compare_at(template, shift if near else found_lag, found_lag, work)
    if count <= 2:
        return Status.EDGE_OUTSIDE
    amplitude = dots[S0, S] / dots[S0, S0]
    scatter = np.sqrt(max(_projected_dot(dots, S, S), 0.0) / (count - 2))
    first, stop = max(params[START] + found_lag, 0), min(params[STOP] + found_lag, samples)
    noise = noise_rms(
        work.event, active, max(first - _NOISE_MARGIN, 0), min(stop + _NOISE_MARGIN, samples)
    )
    piled_up, ripple = second_pulse(template, work.edges[0], found_lag, amplitude)
    height = amplitude * template.edges[active[0], params[PEAK]]
    size = abs(amplitude) * np.sqrt(dots[S0, S0])
    # Slow noise can mimic a weak pulse, but then the fit leaves more than the white noise.
    stands_out = abs(height) >= 5 * ripple or (scatter < 1.3 * noise and size > 10 * noise)
    if not (size > SIGNIFICANCE * noise and stands_out):
        return Status.NOISE_ONLY
    noisy = noise > (1.5 * factor if np.isfinite(method.highest) else 1e-3)
    for channel in active[:LEADING_CHANNELS]:
        trace = raw[channel]
        at_peak = trace[min(max(params[PEAK] + found_lag, 0), samples - 1)]
        rising = at_peak > trace[0]
        if is_clipped(trace, rising, method.highest if rising else method.lowest, noisy):
            return Status.SATURATED
    if not edge_is_inside(template, work.edges[0], found_lag):
        return Status.EDGE_OUTSIDE
    if piled_up:
        return Status.PILE_UP
    if not solved:
        return Status.NO_SOLUTION
    if active.size == 1 and (scatter**2 - 2 * noise**2) * count > WORST_RESIDUAL * size**2:
        return Status.POOR_FIT

    noise = method.noise * factor if method.noise else noise
    expected = max(noise**2 + (amplitude * template.noise[0]) ** 2, 1e-12)
    sensitivity = abs(amplitude * _projected_dot(dots, W, P)) / np.sqrt(_projected_dot(dots, W, W))
    out.shift[row] = shift
    out.sigma[row] = (noise if method.noise else max(scatter, 1e-6)) / sensitivity
    if method.code == EXHAUSTIVE and method.trials.size > 1:
        out.sigma[row] = np.hypot(out.sigma[row], (method.trials[1] - method.trials[0]) / 12**0.5)
    out.chi2[row] = scatter**2 / expected
    out.amplitude[row] = amplitude / factor
    return Status.GOOD


@kernel
def _measure(
    events: Array,
    references: Array,
    method: ShiftSettings,
    template: Template,
    work: Scratch,
    out: Shifts,
) -> None:
    unit = np.nan
    for row in range(events.shape[0]):
        if row < references.shape[0]:
            unit = prepare_template(
                references[row], method.events_at_zero, method.reference_at_zero, template
            )
        status = Status.NO_REFERENCE
        if np.isfinite(unit):
            status = _one_event(events[row], template, unit, method, work, row, out)
        out.status[row] = status.value
