"""The continuous fit of a block of events.

A step costs more the more segments are hit, and a small one gains less. So several tolerances,
here and in the search, grow with their number. Events of very many are rare, converge slowly, and
are not hurried.
"""

from typing import NamedTuple

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import copy_triangle
from psatool.kernels.fit.errors import error_columns
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.posterior import COVARIANCE, report
from psatool.kernels.fit.refine import NO_GOAL, refine, settle, settle_again
from psatool.kernels.fit.search import improve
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
from psatool.kernels.runtime.jit import inline, kernel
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

TRUSTED_TO = 0.002  # of the charge: no basis is better than this, however small the noise
# Shares of s.s: nothing in the basis resembles an event that leaves more. A lone hit right at a
# segment's border may leave much. Between segments, the usual cause is that their times differ.
WORST_RESIDUAL, WORST_RESIDUAL_OF_SEVERAL = 0.04, 0.012
NOISE_DOUBT = 2.0  # on the noise's share of that residual
LARGEST_LEAD = 100.0
_FIRST_TOLERANCE = 65.0  # in χ², while the anchor is still a seed
_LAST_TOLERANCE = 1.9
_FAR_FROM_ANCHOR = 14.0  # in χ²
_MOST_ANCHORS, _MOST_HASTE = 4, 4
_SAFE_FALL = 12.0  # in χ²: a step that promises less needs no check

_SCRATCH = record(event=EVENT, best=SOLUTION, work=WORK, trials=TRIALS, covariance=COVARIANCE)


class FitSettings(NamedTuple):
    align: bool
    hits_per_segment: int
    bound: float  # on the shift after alignment, in samples
    thorough: bool  # whether to try more seeds
    wary: bool = False  # whether the basis may be well off


def fit_block(block: Block, model: Model, method: FitSettings) -> Found:
    most_hits = int(block.pulses.n_segments.sum()) * method.hits_per_segment
    found = nothing_found(len(block.pulses.status), most_hits)
    projection = new_projection(block, COMPONENTS)
    _fit(block, model, method, projection, new(_SCRATCH), found)
    return found


@inline
def _first_minimum(
    block: Block,
    turn: int,
    model: Model,
    aligns: bool,
    projection: Projection,
    scratch: Record,
) -> tuple[int, float, int]:
    """With one hit in each segment. Returns the window's start, s.s and the number of samples."""
    event, best, work, i = scratch.event, scratch.best, scratch.work, item(block.order, turn)
    event.count = item(block.pulses.n_segments, i)
    event.haste = event.count if event.count <= _MOST_HASTE else 1
    event.weight = 1 / max(item(block.pulses.noise, i), TRUSTED_TO) ** 2
    event.noise = item(block.pulses.noise, i) ** 2 * event.weight
    start, like = clamp_start(block, item(block.starts, i)), simd.fill(0.0, COMPONENTS)
    for moves_left in range(2 if aligns else 0, -1, -1):
        norm, samples = project_event(block, turn, start, model.axes, projection, like)
        for k in range(event.count):
            put(event.segments, k, item(block.pulses.segments, (i, k)))
            simd.store(event.coordinates, k, row(projection.coordinates, k))
        first_guess(model, event, block.pulses.charges[i], best, scratch.trials.scan.dots, work)
        forget_columns(work, 0, MAX_HITS)
        fill_columns(model, event, best, work)
        settle(model, event, best, _FIRST_TOLERANCE * event.haste, work)
        delta = event.anchor.shift + best.shift
        if moves_left == 0 or not abs(delta) > REALIGN_BEYOND:
            break
        start = clamp_start(block, start - round(delta))
    for _ in range(_MOST_ANCHORS):
        settle_again(model, event, best, work)
        if not event.anchor.chi2 - best.chi2 > _FAR_FROM_ANCHOR * event.doubt * event.haste:
            break
    return start, norm, samples


@inline
def _finish(model: Model, event: Event, best: Solution, work: Work) -> float:
    """Fit the spline's errors too, and leave the factors of the covariance. Returns by how much
    the variances exceed what the weight says."""
    errors = error_columns(model, event, best, work)
    if errors:
        refine(model, event, best, errors, _LAST_TOLERANCE * event.haste**2, NO_GOAL, work)
    chi2 = best.chi2
    copy_triangle(work.normal, work.factor, best.hits)
    solve(model, event, best, (0.0, 0.0), 0, work)
    if best.fall < _SAFE_FALL * event.haste:
        copy_solution(work.probe, best)
    return chi2 / (COMPONENTS - 5)


@kernel
def _fit(
    block: Block,
    model: Model,
    method: FitSettings,
    projection: Projection,
    memory: Array,
    out: Found,
) -> None:
    block, model = by_pointer(block), by_pointer(model)
    projection = by_pointer(projection)
    scratch, first_hit = memory[0], 0
    event, best, work, trials = scratch.event, scratch.best, scratch.work, scratch.trials
    event.bound, event.thorough, event.wary = method.bound, method.thorough, method.wary
    project_block(block, model.axes, projection, simd.fill(0.0, COMPONENTS))
    for turn, i in enumerate(block.order):
        start, norm, samples = _first_minimum(block, turn, model, method.align, projection, scratch)
        improve(model, event, best, method.hits_per_segment, work, trials)

        variance, anchor = item(block.pulses.noise, i) ** 2, event.anchor
        residual = norm - anchor.explained + (best.chi2 - anchor.chi2) / event.weight
        freedom = max(samples - 4 * best.hits - 1, 1)
        put(out.chi2, i, (0.0 if residual < 0 else residual) / (variance * freedom))
        worst = WORST_RESIDUAL if event.count == 1 else WORST_RESIDUAL_OF_SEVERAL
        if residual - samples * variance * NOISE_DOUBT > worst * norm:
            put(block.pulses.status, i, Status.POOR_FIT.value)

        scale = max(event.noise, _finish(model, event, best, work))
        rival, covariance = trials.rival, scratch.covariance
        sigma = report(model, event, best, rival, scale, work, covariance, out.hits, first_hit)
        delta = min(max(anchor.shift + best.shift, -event.bound), event.bound)
        put(out.shift, i, start - delta)
        put(out.shift_sigma, i, sigma)
        if not sigma >= 0 and item(block.pulses.status, i) == Status.GOOD.value:
            put(block.pulses.status, i, Status.NO_SOLUTION.value)
        put(out.lead, i, min(event.lead, LARGEST_LEAD))
        put(out.n_hits, i, best.hits)
        put(out.first_hit, i, first_hit)
        first_hit += best.hits
