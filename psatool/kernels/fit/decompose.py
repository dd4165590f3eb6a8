"""The continuous fit of a block of events."""

from typing import NamedTuple

from psatool.core.arrays import aligned_zeros
from psatool.core.status import Status
from psatool.kernels.fit.misfit import COMPONENTS, Event, Model, Work, new_work, roughness_at, row
from psatool.kernels.fit.posterior import report
from psatool.kernels.fit.refine import BEST, NO_RIVAL, Solutions, new_solutions, refine
from psatool.kernels.fit.seeds import Scan, new_scan
from psatool.kernels.fit.split import try_another_hit
from psatool.kernels.fit.starts import first_guess, try_other_starts
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.search.found import Found, nothing_found
from psatool.kernels.search.project import (
    REALIGN_BEYOND,
    Block,
    Window,
    clamp_start,
    new_window,
    project_event,
)

TRUSTED_TO = 0.002  # of the charge: no basis is better than this, however small the noise
# Shares of s.s: nothing in the basis resembles an event that leaves more. A lone hit right at a
# segment's border may leave much. Between segments, the usual cause is that their times differ.
WORST_RESIDUAL, WORST_RESIDUAL_OF_SEVERAL = 0.04, 0.012
NOISE_DOUBT = 2.0  # on the noise's share of that residual
LOCAL_WEIGHT = 1.5  # of the spline's local error variance, which has long tails


class FitSettings(NamedTuple):
    align: bool
    hits_per_segment: int
    bound: float  # on the shift after alignment, in samples


def fit_block(block: Block, model: Model, method: FitSettings) -> Found:
    most_hits = int(block.pulses.n_segments.sum()) * method.hits_per_segment
    found = nothing_found(len(block.pulses.status), most_hits)
    window = new_window(block.detector, COMPONENTS)
    buffers = Event(
        block.pulses.segments.reshape(-1),
        0.0,
        method.bound,
        window.coordinates,
        aligned_zeros((COMPONENTS,)),
        aligned_zeros((MAX_SEGMENTS, COMPONENTS)),
        aligned_zeros((MAX_SEGMENTS, COMPONENTS)),
    )
    _fit(block, model, method, window, buffers, new_solutions(), new_work(), new_scan(model), found)
    return found


@inline
def _set_weights(model: Model, event: Event, roughness: float) -> None:
    """Trust each axis by the noise and by how well the spline interpolates along it."""
    variance = simd.fill(event.noise**2, COMPONENTS)
    if event.segments.size == 1:
        variance += row(model.errors, event.segments[0]) * roughness
    simd.store(event.weights, 0, 1.0 / variance)


@helper
def _decompose(
    model: Model, event: Event, most: int, solutions: Solutions, work: Work, scan: Scan
) -> None:
    """From a first fit to the final hits in BEST, with up to `most` in a segment."""
    try_other_starts(model, event, solutions, work, scan)
    local = roughness_at(model, event.segments[0], solutions.parameters[BEST], 0)
    _set_weights(model, event, LOCAL_WEIGHT * local)
    refine(model, event, solutions, BEST, NO_RIVAL, True, work)
    for _ in range(most - 1):
        before = solutions.hits[BEST]
        for k in range(event.segments.size):
            try_another_hit(model, event, k, solutions, work, scan)
        if solutions.hits[BEST] == before:
            break


@kernel
def _fit(
    block: Block,
    model: Model,
    method: FitSettings,
    window: Window,
    buffers: Event,
    solutions: Solutions,
    work: Work,
    scan: Scan,
    out: Found,
) -> None:
    block, model, window = by_pointer(block), by_pointer(model), by_pointer(window)
    solutions, work, scan = by_pointer(solutions), by_pointer(work), by_pointer(scan)
    pulses, like, first_hit = block.pulses, simd.fill(0.0, COMPONENTS), 0
    _, _, bound, coordinates, weights, anchor, anchor_residual = buffers
    for turn, i in enumerate(block.order):
        segments, noise = pulses.segments[i, : pulses.n_segments[i]], pulses.noise[i]
        trusted = max(noise, TRUSTED_TO)
        event = by_pointer(
            Event(segments, trusted, bound, coordinates, weights, anchor, anchor_residual)
        )
        _set_weights(model, event, 1.0)
        start = clamp_start(block, block.starts[i])
        for moves_left in range(2 if method.align else 0, -1, -1):
            norm, samples = project_event(block, turn, start, model.space, window, like)
            first_guess(model, event, pulses.charges[i], solutions, work, scan)
            refine(model, event, solutions, BEST, NO_RIVAL, False, work)
            delta = solutions.parameters[BEST, 0]
            if moves_left == 0 or not abs(delta) > REALIGN_BEYOND:
                break
            start = clamp_start(block, start - round(delta))
        _decompose(model, event, method.hits_per_segment, solutions, work, scan)

        hits, residual = solutions.hits[BEST], norm
        for k in range(segments.size):
            residual -= simd.total(
                row(work.models, k) * (row(coordinates, k) + row(work.residuals, k))
            )
        out.chi2[i] = max(residual, 0.0) / (noise**2 * max(samples - 4 * hits - 1, 1))
        worst = WORST_RESIDUAL if segments.size == 1 else WORST_RESIDUAL_OF_SEVERAL
        if residual - samples * noise**2 * NOISE_DOUBT > worst * norm:
            pulses.status[i] = Status.POOR_FIT.value
        least = (noise / trusted) ** 2
        out.shift_sigma[i] = report(model, event, least, solutions, work, out.hits[first_hit:])
        out.shift[i] = start - min(max(solutions.parameters[BEST, 0], -bound), bound)
        out.n_hits[i], out.first_hit[i] = hits, first_hit
        first_hit += hits
