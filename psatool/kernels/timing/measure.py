"""Time each event against a reference pulse of any shape, test it, and move it."""

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.core.status import Status
from psatool.kernels.preprocess.traces import Traces, as_traces, prefetch
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.timing import samples, state
from psatool.kernels.timing.interpolate import at_least_a_vector, move, weights_for
from psatool.kernels.timing.screen import (
    EVENT,
    REFERENCE,
    SIGNIFICANCE,
    correlate,
    find_pulse,
    has_second_pulse,
    is_one_of_many,
)
from psatool.kernels.timing.shift import analytic_shift, compare, cover_window, zero_crossing
from psatool.kernels.timing.state import Limits, Scratch, Settings, Shifts, Templates

# A residual beyond the usual is smooth, and so is spread over about this many shapes. One of them
# is the slope, whose part of it has gone into the shift.
_SMOOTH_SHAPES = 4.0
_PREFETCHED = 1024  # samples of the next event


def measure_shifts(
    waveforms: Array,
    settings: Settings,
    templates: Templates,
    limits: Limits,
    moved: Array | None = None,
    with_details: bool = False,
) -> Shifts:
    """Time `waveforms`, (rows, channels, samples), against one template or one each.

    `moved`, float32 of the same shape, receives the traces without their shifts. `with_details`
    keeps each event's residuals, from which the run's statistics are measured.
    """
    traces = as_traces(at_least_a_vector(waveforms))
    rows, channels = waveforms.shape[:2]
    work = state.new_scratch(traces.samples, templates, settings)
    kept = max(rows, 1) if with_details else 1
    shift, sigma, chi2, amplitude, noise_scale = np.full((5, rows), np.nan, np.float32)
    residuals = aligned_zeros((kept, channels, state.whole_vectors(settings.window)))
    ripples = np.full((kept, len(limits.ripple)), np.nan, np.float32)
    status = np.zeros(rows, np.uint8)
    out = Shifts(status, shift, sigma, chi2, amplitude, noise_scale, residuals, ripples)
    if moved is not None and moved.shape[2] == traces.samples:
        _measure(traces, settings, templates, limits, work, out, moved)
        return out
    longer = np.empty((0 if moved is None else rows, channels, traces.samples), np.float32)
    _measure(traces, settings, templates, limits, work, out, longer)
    if moved is not None:
        moved[...] = longer[:, :, : moved.shape[2]]
    return out


@inline
def _copy_reference(pulses: Array, reference: int, work: Scratch) -> None:
    """Fill `work.reference` with one of `pulses`, continued level to the array's ends."""
    out, pad, bins = work.reference, work.pad, pulses.shape[2]
    for channel in range(pulses.shape[1]):
        first = simd.fill(simd.item(pulses, (reference, channel, 0)), LANES)
        last = simd.fill(simd.item(pulses, (reference, channel, bins - 1)), LANES)
        for t in range(0, out.shape[1], LANES):
            simd.store(out, (channel, t), first if t < pad else last)
        for t in range(0, bins, LANES):
            at = min(t, bins - LANES)
            simd.store(out, (channel, pad + at), simd.load(pulses, (reference, channel, at), LANES))


@helper
def _take_reference(templates: Templates, reference: int, work: Scratch) -> float:
    """Fill `work` with a reference and its response, scaled to a peak of 1. Returns the peak's
    time."""
    _copy_reference(templates.pulses, reference, work)
    bins = templates.pulses.shape[2]
    time, height = find_pulse(work, REFERENCE, bins, templates.search, reference)
    _copy_reference(templates.pulses, reference, work)  # the search has changed its continuation
    for t in range(0, work.responses.shape[1], LANES):
        scaled = simd.load(work.responses, (REFERENCE, t), LANES) * (1 / height)
        simd.store(work.responses, (REFERENCE, t), scaled)
    work.reference_height[0] = height
    start, window = work.pad + templates.start[reference], templates.timing.shape[3]
    for kind in range(len(work.highest)):
        output = correlate(work.reference, start, templates.timing, (reference, kind), window)
        work.highest[kind] = simd.greatest(output)
    return time


@helper
def _by_other_method(
    work: Scratch,
    templates: Templates,
    reference: int,
    fitted: float,
    amplitude: float,
    settings: Settings,
    limits: Limits,
    residuals: Array,
    row: int,
) -> float:
    """The shift in bins by the method of `settings`, which starts near the `fitted` shift if it
    may align. NaN if it finds none."""
    centre = np.floor(fitted * settings.binning + 0.5) / settings.binning if settings.align else 0.0
    if not abs(fitted - centre) < settings.window:
        return np.nan
    if settings.method == state.FIT:
        return min(max(fitted, centre - settings.bound), centre + settings.bound)
    start = templates.start[reference]
    if settings.method != state.EXHAUSTIVE:
        lag = int(np.floor(centre + 0.5))
        cover_window(work, start, lag, settings.window, amplitude)
        shift = analytic_shift(work, templates, reference, lag, settings)
        return shift if abs(shift - lag) < work.bins else np.nan
    best, least = np.nan, np.inf
    for trial in settings.trials:
        shift = centre + trial
        if -settings.window < start + shift < work.bins:
            cover_window(work, start, int(np.floor(shift + 0.5)), settings.window, amplitude)
            _, _, squares, expected = compare(
                work, templates, reference, shift, 1.0, 0.0, settings, limits, residuals, row
            )
            if squares / expected < least:
                best, least = shift, squares / expected
    return best


@inline
def _time_event(
    work: Scratch,
    templates: Templates,
    reference: int,
    reference_time: float,
    settings: Settings,
    limits: Limits,
    out: Shifts,
    row: int,
) -> Status:
    """Time the event in `work.event` into `out`, and give it every status but SATURATED."""
    constants, kept = templates.constants[reference], min(row, len(out.residuals) - 1)
    roughness = samples.roughness(work, limits.roughest)
    noise_scale = max(roughness / limits.roughness, 1.0) ** 2 if limits.roughness else 1.0
    time, height = find_pulse(work, EVENT, work.bins, templates.search, reference)
    coarse, first_amplitude = time - reference_time, height / work.reference_height[0]
    if not abs(first_amplitude) > 0:
        return Status.NOISE_ONLY
    kind = 0
    for lowest in limits.classes:
        kind += abs(first_amplitude) >= lowest
    variation = limits.variation[kind]

    while True:
        variance = templates.variances[reference, kind, 0] * noise_scale
        own = min(kind, len(work.highest) - 1)  # the classes may share one filter
        shift, slope = zero_crossing(
            work,
            templates,
            reference,
            own,
            coarse,
            first_amplitude,
            np.sqrt(variance),
            settings.window,
        )
        if np.isfinite(shift) or own == 0:
            break
        kind -= 1  # its filter lies higher on the edge, and has its own uncertainty
    at = shift if np.isfinite(shift) else coarse
    start = templates.start[reference]
    if not np.isfinite(shift):
        cover_window(work, start, int(np.floor(at + 0.5)), settings.window, first_amplitude)
    amplitude, chi2, squares, expected = compare(
        work,
        templates,
        reference,
        at,
        noise_scale,
        variation,
        settings,
        limits,
        out.residuals,
        kept,
    )
    search_noise = constants[state.SEARCH_NOISE] ** 2 * noise_scale
    amplitude_noise = constants[state.AMPLITUDE_NOISE] ** 2 * noise_scale
    if not (
        height**2 > SIGNIFICANCE**2 * search_noise
        or amplitude**2 > SIGNIFICANCE**2 * amplitude_noise
    ):
        return Status.NOISE_ONLY
    taps = templates.search.shape[2]
    if constants[state.OWN_NOISE] > 0:  # the reference's noise passes the filter too
        search_noise *= 1 + first_amplitude**2 * constants[state.OWN_NOISE] / limits.noise[0]
    is_piled_up = has_second_pulse(
        work,
        time,
        coarse,
        height,
        taps,
        search_noise,
        variation,
        limits,
        out.ripples,
        kept,
    )

    variance += templates.variances[reference, kind, 1] * amplitude**2
    excess = max(squares - limits.usual_chi2 * expected, 0.0) / amplitude**2
    variance = variance / slope**2 + excess / (_SMOOTH_SHAPES * constants[state.SLOPE_POWER])
    if np.isfinite(shift) and (
        settings.method != state.FIT or settings.bound < np.inf or not settings.align
    ):
        shift = _by_other_method(
            work, templates, reference, at, amplitude, settings, limits, work.residuals, 0
        )
        step = settings.trials[1] - settings.trials[0] if settings.trials.size else 0.0
        variance += max(abs(shift - at) - step / 2, 0.0) ** 2 + step**2 / 12
    out.shift[row] = shift * settings.binning
    out.sigma[row] = np.sqrt(variance) * settings.binning
    out.chi2[row] = chi2
    out.amplitude[row] = amplitude / (constants[state.RANGE] * settings.unit)
    out.noise_scale[row] = noise_scale

    if is_piled_up:
        # Noise that is far above the run's usual level looks like many pulses.
        return Status.NOISE_ONLY if is_one_of_many(work, height, taps) else Status.PILE_UP
    if at + constants[state.FIRST] < 0 or at + constants[state.LAST] > work.bins - 1:
        return Status.EDGE_OUTSIDE
    if not (np.isfinite(shift) and variance < np.inf):
        return Status.NO_SOLUTION
    noise = limits.usual_chi2 * limits.noise[0] * noise_scale * settings.window
    if squares - noise > limits.worst_residual * amplitude**2 * constants[state.POWER]:
        # A pulse that was timed by its foot may still resemble the reference as a whole.
        cover_window(work, start, int(np.floor(coarse + 0.5)), settings.window, first_amplitude)
        amplitude, _, squares, _ = compare(
            work,
            templates,
            reference,
            coarse,
            noise_scale,
            0.0,
            settings,
            limits,
            work.residuals,
            0,
        )
        if squares - noise > limits.worst_residual * first_amplitude**2 * constants[state.POWER]:
            return Status.POOR_FIT
    return Status.GOOD


@kernel
def _measure(
    traces: Traces,
    given_settings: Settings,
    given_templates: Templates,
    given_limits: Limits,
    given_work: Scratch,
    given_out: Shifts,
    moved: Array,
) -> None:
    settings = by_pointer(given_settings)
    templates = by_pointer(given_templates)
    limits = by_pointer(given_limits)
    work = by_pointer(given_work)
    out = by_pointer(given_out)
    reference, reference_time = 0, 0.0
    for row in range(len(out.status)):
        if row < len(templates.start):
            reference = row
            if templates.start[reference] >= 0:
                reference_time = _take_reference(templates, reference, work)
        widest = samples.load(traces, row, settings, work)
        prefetch(traces, row + 1, 0, 0, min(traces.samples, _PREFETCHED))
        if templates.start[reference] < 0:
            status = Status.NO_REFERENCE
        elif not widest * settings.unit < 1e15:  # its square would overflow
            status = Status.NOT_FINITE
        elif widest == 0:
            status = Status.FLAT
        else:
            samples.make_bins(traces.samples, settings, work)
            status = _time_event(
                work, templates, reference, reference_time, settings, limits, out, row
            )
            is_clipped = samples.is_clipped(work, traces.samples, widest, limits)
            if is_clipped and status != Status.NOISE_ONLY:
                status = Status.SATURATED
        out.status[row] = status.value
        if not len(moved):
            continue
        weights, first = weights_for(out.shift[row] if status == Status.GOOD else 0.0)
        for channel in range(moved.shape[1]):
            origin = work.origins[channel] if status == Status.GOOD else simd.single(np.nan)
            move(work.samples, channel, work.pad, weights, first, origin, moved, row)
