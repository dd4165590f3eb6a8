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
from psatool.kernels.timing.event import time_event
from psatool.kernels.timing.interpolate import at_least_a_vector, move, weights_for
from psatool.kernels.timing.screen import (
    REFERENCE,
    correlate,
    find_pulse,
)
from psatool.kernels.timing.state import Limits, Scratch, Shifts, Templates, Timer, TimingSettings

_LARGEST = 1e15  # times a typical range; the squares of more would overflow
_PREFETCHED = 1024  # samples of the next event


def measure_shifts(
    waveforms: Array,
    settings: TimingSettings,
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
    work = state.new_scratch(waveforms.shape[2], templates, settings)
    assert len(limits.ripple) == 2 * (work.strides + LANES), "the limits are for other traces"
    timer = Timer(settings, templates, limits, work)
    kept = max(rows, 1) if with_details else 1
    shift, sigma, chi2, amplitude, noise_scale = np.full((5, rows), np.nan, np.float32)
    residuals = aligned_zeros((kept, channels, state.whole_vectors(settings.window)))
    ripples = np.full((kept, len(limits.ripple)), np.nan, np.float32)
    status = np.zeros(rows, np.uint8)
    out = Shifts(status, shift, sigma, chi2, amplitude, noise_scale, residuals, ripples)
    if moved is not None and moved.shape[2] == traces.samples:
        _measure(traces, timer, out, moved)
        return out
    longer = np.empty((0 if moved is None else rows, channels, traces.samples), np.float32)
    _measure(traces, timer, out, longer)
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
def _take_reference(timer: Timer, reference: int) -> None:
    """Fill the scratch arrays with a reference, and with the filters' responses to it."""
    templates, work = timer.templates, timer.work
    _copy_reference(templates.pulses, reference, work)
    bins = templates.pulses.shape[2]
    time, height = find_pulse(timer, REFERENCE, bins, reference, 0.0)
    _copy_reference(templates.pulses, reference, work)  # the search has changed its continuation
    for t in range(0, work.responses.shape[1], LANES):
        scaled = simd.load(work.responses, (REFERENCE, t), LANES) * (1 / height)
        simd.store(work.responses, (REFERENCE, t), scaled)
    work.peak[0] = time
    work.peak[1] = height
    start, window = work.pad + templates.start[reference], templates.timing.shape[3]
    for kind in range(len(work.highest)):
        output = correlate(work.reference, start, templates.timing, (reference, kind), window)
        work.highest[kind] = simd.greatest(output)


@kernel
def _measure(traces: Traces, given: Timer, results: Shifts, moved: Array) -> None:
    timer = by_pointer(given)
    out = by_pointer(results)
    settings, starts, work = timer.settings, timer.templates.start, timer.work
    for row in range(len(out.status)):
        reference = min(row, len(starts) - 1)
        if reference == row and starts[reference] >= 0:
            _take_reference(timer, reference)
        widest = samples.load(traces, row, settings, work)
        prefetch(traces, row + 1, 0, 0, min(traces.samples, _PREFETCHED))
        if starts[reference] < 0:
            status = Status.NO_REFERENCE
        elif not widest * settings.unit < _LARGEST:
            status = Status.NOT_FINITE
        elif widest == 0:
            status = Status.FLAT
        else:
            samples.average(
                work.samples, work.event, work.pad, work.length, settings.binning, settings.unit
            )
            status = time_event(timer, reference, out, row)
            is_clipped = samples.is_clipped(work, work.length, widest, timer.limits)
            if is_clipped and status != Status.NOISE_ONLY:
                status = Status.SATURATED
        out.status[row] = status.value
        if not len(moved):
            continue
        weights, first = weights_for(out.shift[row] if status == Status.GOOD else 0.0)
        for channel in range(moved.shape[1]):
            origin = work.origins[channel] if status == Status.GOOD else simd.single(np.nan)
            move(work.samples, channel, work.pad, weights, first, origin, moved, row)
