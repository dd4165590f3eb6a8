"""Fit a block of events: find a first minimum, search for better ones, and report the best.

A step costs more the more segments are hit, and gains less, so tolerances are multiplied by the
number of hit segments: the *tolerance factor*. Events of very many segments are rare and converge
slowly, so they keep a factor of 1.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import copy_triangle
from psatool.kernels.fit.errors import error_columns, error_power
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.posterior import COVARIANCE, report
from psatool.kernels.fit.refine import NO_GOAL, linearise_and_refine, refine, relinearise
from psatool.kernels.fit.search import improve
from psatool.kernels.fit.second_pulse import TEST, examine_residual
from psatool.kernels.fit.seeds import first_guess
from psatool.kernels.fit.state import (
    EVENT,
    MAX_HITS,
    SOLUTION,
    WORK,
    Event,
    Solution,
    Work,
    copy_solution,
    forget_columns,
    row,
)
from psatool.kernels.fit.step import solve
from psatool.kernels.fit.trials import TRIALS
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.records import Record, new, record
from psatool.kernels.search.found import Found, nothing_found
from psatool.kernels.search.project import (
    REALIGN_BEYOND,
    Projection,
    new_projection,
    project_block,
    project_event,
)
from psatool.kernels.search.window import Block, clamp_start

_LEAST_NOISE = 0.002  # share of the charge: no basis is more accurate, however small the noise
_LARGEST_LEAD = 100.0  # -2 ln p: reported if the runner-up is farther behind, or there is none
_FIRST_TOLERANCE = 65.0  # χ²: loose, since the linearisation point is still only a seed
_LAST_TOLERANCE = 1.9  # χ²: the last step is taken unchecked afterwards, so this can exceed 1
_RELINEARISE_FROM = 14.0  # χ²: after a larger fall the linearisation point is out of date
_MOST_LINEARISATIONS = 4  # bounds the time spent on the first minimum
_MOST_TOLERANCE_FACTOR = 4  # hit segments: events of more are fitted to the full precision
_SAFE_FALL = 12.0  # χ²: a step that promises less is nearly linear, and needs no check

SCRATCH = record(
    event=EVENT, best=SOLUTION, work=WORK, trials=TRIALS, covariance=COVARIANCE, test=TEST
)


class FitSettings(NamedTuple):
    align: bool  # whether to move the window when the shift is large
    hits_per_segment: int
    bound: float  # largest |shift| after alignment, in samples
    full_search: bool  # whether to try more seeds
    conservative: bool = False  # split a hit only on strong evidence, as the basis may be wrong


def fit_block(block: Block, model: Model, settings: FitSettings) -> Found:
    """Fit the good events of `block`, and update the status of any that fail."""
    most_hits = int(block.pulses.n_segments.sum()) * settings.hits_per_segment
    found = nothing_found(len(block.pulses.status), most_hits)
    projection = new_projection(block, COMPONENTS)
    _fit(block, model, settings, projection, new(SCRATCH), found)
    return found


@inline
def _first_minimum(
    block: Block,
    index: int,
    model: Model,
    aligns: bool,
    projection: Projection,
    scratch: Record,
) -> tuple[int, float, int]:
    """Fit one hit in each hit segment of event `block.order[index]`, into `scratch.best`. Returns
    the window's first sample, the event's squared norm s.s, and its number of samples."""
    event, best, work, i = scratch.event, scratch.best, scratch.work, item(block.order, index)
    event.count = item(block.pulses.n_segments, i)
    event.tolerance_factor = event.count if event.count <= _MOST_TOLERANCE_FACTOR else 1
    event.weight = 1 / max(item(block.pulses.noise, i), _LEAST_NOISE) ** 2
    event.noise = item(block.pulses.noise, i) ** 2 * event.weight
    start, like = clamp_start(block, item(block.starts, i)), simd.fill(0.0, COMPONENTS)
    for moves_left in range(2 if aligns else 0, -1, -1):
        norm, samples = project_event(block, index, start, model.axes, projection, like)
        for k in range(event.count):
            put(event.segments, k, item(block.pulses.segments, (i, k)))
            simd.store(event.coordinates, k, row(projection.coordinates, k))
        first_guess(model, event, block.pulses.charges[i], best, scratch.trials.scan.dots, work)
        forget_columns(work, 0, MAX_HITS)
        fill_columns(model, event, best, work)
        linearise_and_refine(model, event, best, _FIRST_TOLERANCE * event.tolerance_factor, work)
        delta = event.linearisation.shift + best.shift
        if moves_left == 0 or not abs(delta) > REALIGN_BEYOND:
            break
        start = clamp_start(block, start - round(delta))
    for _ in range(_MOST_LINEARISATIONS):
        relinearise(model, event, best, work)
        fall = event.linearisation.chi2 - best.chi2
        if not fall > _RELINEARISE_FROM * event.chi2_scale * event.tolerance_factor:
            break
    return start, norm, samples


@inline
def _finish(model: Model, event: Event, best: Solution, work: Work) -> float:
    """Refine `best` with the spline's errors as free parameters, and factorise its normal equations
    for `report`. Returns χ² per degree of freedom, which scales the variances."""
    errors = error_columns(model, event, best, work)
    if errors:
        tolerance = _LAST_TOLERANCE * event.tolerance_factor**2
        refine(model, event, best, errors, tolerance, NO_GOAL, work)
    chi2 = best.chi2
    copy_triangle(work.normal, work.factor, best.hits)
    solve(model, event, best, (0.0, 0.0), 0, work)
    if best.fall < _SAFE_FALL * event.tolerance_factor:
        copy_solution(work.proposal, best)
    return chi2 / (COMPONENTS - 5)


@helper
def fit_event(
    block: Block,
    index: int,
    model: Model,
    settings: FitSettings,
    hits_per_segment: int,
    projection: Projection,
    scratch: Record,
    out: Found,
    first_hit: int,
) -> None:
    """Fit event `block.order[index]`, and write its hits to `out.hits` from `first_hit` on.
    With `hits_per_segment` of 0, stop at the first minimum."""
    event, best, work, trials = scratch.event, scratch.best, scratch.work, scratch.trials
    event.bound, event.full_search = settings.bound, settings.full_search
    event.conservative = settings.conservative
    start, norm, samples = _first_minimum(block, index, model, settings.align, projection, scratch)
    event.lead = np.inf
    if hits_per_segment:
        improve(model, event, best, hits_per_segment, work, trials)

    i = item(block.order, index)
    variance, point = item(block.pulses.noise, i) ** 2, event.linearisation
    residual = norm - point.explained + (best.chi2 - point.chi2) / event.weight
    freedom = max(samples - 4 * best.hits - 1, 1)
    put(out.chi2, i, (0.0 if residual < 0 else residual) / (variance * freedom))
    put(out.freedom, i, freedom)
    put(out.axes_chi2, i, best.chi2 / COMPONENTS)
    put(out.spline_chi2, i, error_power(model, event, best) / (variance * freedom))
    examine_residual(model, event, best, work, scratch.test, out.tests[i])

    scale = max(event.noise, _finish(model, event, best, work))
    runner_up, covariance = trials.runner_up, scratch.covariance
    sigma = report(model, event, best, runner_up, scale, work, covariance, out.hits, first_hit)
    delta = min(max(point.shift + best.shift, -event.bound), event.bound)
    put(out.shift, i, start - delta)
    put(out.shift_sigma, i, sigma)
    if not sigma >= 0:
        put(block.pulses.status, i, Status.NO_SOLUTION.value)
    put(out.lead, i, min(event.lead, _LARGEST_LEAD))
    put(out.n_hits, i, best.hits)
    put(out.first_hit, i, first_hit)


@kernel
def _fit(
    block: Block,
    model: Model,
    settings: FitSettings,
    projection: Projection,
    memory: Array,
    out: Found,
) -> None:
    block, model = by_pointer(block), by_pointer(model)
    projection, settings, out = by_pointer(projection), by_pointer(settings), by_pointer(out)
    project_block(block, model.axes, projection, simd.fill(0.0, COMPONENTS))
    first_hit, most = 0, settings.hits_per_segment
    for index, i in enumerate(block.order):
        fit_event(block, index, model, settings, most, projection, memory[0], out, first_hit)
        first_hit += item(out.n_hits, i)
