"""Time one event that has been read, and give it its uncertainty and its status."""

import numpy as np

from psatool.core.status import Status
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.timing import samples, state
from psatool.kernels.timing.screen import (
    EVENT,
    SIGNIFICANCE,
    find_pulse,
    has_second_pulse,
    is_one_of_many,
)
from psatool.kernels.timing.shift import analytic_shift, compare, cover_window, zero_crossing
from psatool.kernels.timing.state import FoundPulse, Shifts, Timer

# A residual beyond the usual is smooth, and so is spread over about this many shapes. One of them
# is the slope, whose part of it has gone into the shift.
_SMOOTH_SHAPES = 4.0
# If an event's roughness is this share of the most that counts, noise causes it all along the
# trace. It is then measured again, up to so many times as much.
_MOSTLY_NOISE, _FAR_ROUGHER = 0.6, 16.0
_ONE_PULSE, _SEVERAL_PULSES = 3, 8  # lengths of the search filter that their response may fill
_BARE_SIGMAS = 2.0  # times the rms of one bin; noise does not exceed that under a whole filter


@inline
def _search(timer: Timer, reference: int) -> FoundPulse:
    work, limits = timer.work, timer.limits
    roughness = samples.roughness(work, limits.roughest)
    if roughness > _MOSTLY_NOISE * limits.roughest:
        roughness = samples.roughness(work, limits.roughest * _FAR_ROUGHER)
    noise_scale = max(roughness / limits.roughness, 1.0) ** 2 if limits.roughness else 1.0
    gain = timer.templates.constants[reference, state.SEARCH_GAIN]
    uncancelled = _BARE_SIGMAS * gain * np.sqrt(limits.noise[0] * noise_scale)
    time, height = find_pulse(timer, EVENT, work.bins, reference, uncancelled)
    shift = (time - work.peak[0]) * timer.settings.stride
    amplitude, kind = height / work.peak[1], 0
    for lowest in limits.classes:
        kind += abs(amplitude) >= lowest
    return FoundPulse(reference, time, height, shift, amplitude, kind, noise_scale)


@inline
def _fit(timer: Timer, pulse: FoundPulse) -> tuple[float, float, float]:
    """Return the shift in bins, or NaN; and its variance from the noise, and from the shapes over
    the amplitude's square."""
    variances, kind = timer.templates.variances, pulse.kind
    while True:
        of_noise = variances[pulse.reference, kind, 0] * pulse.noise_scale
        own = min(kind, len(timer.work.highest) - 1)  # the classes may share one filter
        shift, slope = zero_crossing(timer, pulse, own, np.sqrt(of_noise))
        if np.isfinite(shift) or own == 0:
            return shift, of_noise / slope**2, variances[pulse.reference, kind, 1] / slope**2
        kind -= 1  # its filter lies higher on the edge, and has its own uncertainty


@inline
def _holds_window(timer: Timer, pulse: FoundPulse, shift: float, lacking: float) -> bool:
    """Whether the trace holds the window at `shift`, but for a share that it may be `lacking`."""
    start, window = timer.templates.start[pulse.reference] + shift, timer.settings.window
    return -lacking * window <= start <= timer.work.bins - (1 - lacking) * window


@inline
def _stands_out(timer: Timer, pulse: FoundPulse, shift: float, amplitude: float) -> bool:
    """Whether the pulse exceeds the noise, in the search or with the `amplitude` at its `shift`."""
    constants = timer.templates.constants[pulse.reference]
    threshold = SIGNIFICANCE * np.sqrt(pulse.noise_scale)
    return abs(pulse.height) > threshold * constants[state.SEARCH_NOISE] or (
        abs(amplitude) > threshold * constants[state.AMPLITUDE_NOISE]
        and _holds_window(timer, pulse, shift, 0.0)
    )


@helper
def _squares_at(timer: Timer, pulse: FoundPulse, shift: float) -> tuple[float, float]:
    """The sum of the squared residuals at a trial `shift`, and what the noise would give."""
    cover_window(timer, pulse, int(np.floor(shift + 0.5)))
    _, _, squares, of_noise = compare(timer, pulse, shift, 0.0, timer.work.residuals, 0)
    return squares, of_noise


@helper
def _as_asked(timer: Timer, pulse: FoundPulse, fitted: float) -> float:
    """The shift in bins by the method and within the bound of the settings. It starts at the sample
    nearest to the `fitted` shift if it may align, and else at 0. NaN if it finds none."""
    settings, bins = timer.settings, timer.work.bins
    centre = np.floor(fitted * settings.binning + 0.5) / settings.binning if settings.align else 0.0
    start = timer.templates.start[pulse.reference]
    if not (abs(fitted - centre) < settings.window and start + centre < bins):
        return np.nan
    if settings.method == state.FIT:
        return min(max(fitted, centre - settings.bound), centre + settings.bound)
    if settings.method != state.EXHAUSTIVE:
        lag = int(np.floor(centre + 0.5))
        cover_window(timer, pulse, lag)
        shift = analytic_shift(timer, pulse.reference, lag)
        return shift if abs(shift - lag) < bins else np.nan
    best, least = np.nan, np.inf
    for trial in settings.trials:
        if -settings.window < start + centre + trial < bins:
            squares, of_noise = _squares_at(timer, pulse, centre + trial)
            if squares / of_noise < least:
                best, least = centre + trial, squares / of_noise
    return best


@inline
def _is_poor(timer: Timer, pulse: FoundPulse, squares: float) -> bool:
    """Whether a residual with this sum of `squares` leaves too much of the pulse unexplained."""
    limits = timer.limits
    of_noise = limits.usual_chi2 * limits.noise[0] * pulse.noise_scale * timer.settings.window
    power = pulse.amplitude**2 * timer.templates.constants[pulse.reference, state.POWER]
    if not _holds_window(timer, pulse, pulse.shift, 0.1):
        power /= 2  # the trace's end may hide the rest of a residual
    limit = of_noise + limits.worst_residual * power
    # A pulse that was timed by its foot may still resemble the reference as a whole.
    return squares > limit and _squares_at(timer, pulse, pulse.shift)[0] > limit


@inline
def time_event(timer: Timer, reference: int, out: Shifts, row: int) -> Status:
    """Time the event in the scratch arrays into `out`. Returns any status but SATURATED."""
    settings, limits, constants = timer.settings, timer.limits, timer.templates.constants[reference]
    kept = min(row, len(out.residuals) - 1)
    pulse = _search(timer, reference)
    if not abs(pulse.amplitude) > 0:
        return Status.NOISE_ONLY
    if not _holds_window(timer, pulse, pulse.shift, 1.0):
        return Status.EDGE_OUTSIDE
    shift, of_noise, of_shapes = _fit(timer, pulse)
    fitted = shift if np.isfinite(shift) else pulse.shift
    if not np.isfinite(shift):
        cover_window(timer, pulse, int(np.floor(fitted + 0.5)))
    variation = limits.variation[pulse.kind]
    amplitude, chi2, squares, usual = compare(timer, pulse, fitted, variation, out.residuals, kept)
    out.chi2[row] = chi2
    if not _stands_out(timer, pulse, fitted, amplitude):
        return Status.NOISE_ONLY
    # The reference's own noise passes the search filter too.
    noise = pulse.noise_scale + pulse.amplitude**2 * constants[state.OWN_NOISE] / limits.noise[0]
    noise *= constants[state.SEARCH_NOISE] ** 2
    is_piled_up = has_second_pulse(timer, pulse, noise, out.ripples, kept)

    excess = max(squares - limits.usual_chi2 * usual, 0.0) / amplitude**2
    variance = of_noise + of_shapes * amplitude**2
    variance += excess / (_SMOOTH_SHAPES * constants[state.SLOPE_POWER])
    is_plain_fit = settings.method == state.FIT and settings.align and settings.bound == np.inf
    if np.isfinite(shift) and not is_plain_fit:
        shift = _as_asked(timer, pulse, fitted)
        step = settings.trials[1] - settings.trials[0] if settings.trials.size else 0.0
        # A known bias and a random error stay below this σ in 68% of cases, whatever their ratio.
        bias = max(abs(shift - fitted) - step / 2, 0.0)
        variance += bias * (bias + np.sqrt(variance)) + step**2 / 12
    out.shift[row] = shift * settings.binning
    out.sigma[row] = np.sqrt(variance) * settings.binning
    out.amplitude[row] = amplitude / (constants[state.RANGE] * settings.unit)
    out.noise_scale[row] = pulse.noise_scale

    # Noise that is far above the run's usual level looks like many pulses. And an event may match
    # the noise of a reference of its own.
    filled = timer.templates.search.shape[2] * (_SEVERAL_PULSES if is_piled_up else _ONE_PULSE)
    is_suspect = is_piled_up or not settings.is_shared
    if is_suspect and is_one_of_many(timer.work, pulse.height, filled):
        return Status.NOISE_ONLY
    if is_piled_up:
        return Status.PILE_UP
    if fitted + constants[state.FIRST] < 0 or fitted + constants[state.LAST] > timer.work.bins - 1:
        return Status.EDGE_OUTSIDE
    if not (np.isfinite(shift) and variance < np.inf):
        return Status.NO_SOLUTION
    return Status.POOR_FIT if _is_poor(timer, pulse, squares) else Status.GOOD
