"""The fit's records: the event, a candidate solution, and the work arrays.

A signal is a vector of COMPONENTS coordinates on a hit segment's principal axes, scaled so that the
event's charge is 1. Most arrays have one row per hit segment; a segment's *rank* is that row.
Positions are in mm, and shifts in samples. A *group* is four parameters: a hit's x, y, z and
charge, or four amplitudes of the spline's error.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES
from psatool.kernels.fit.squares import Four
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import inline
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.runtime.simd import LANES, Vector

MAX_HITS, MAX_ERROR_GROUPS = 16, 4
MAX_GROUPS = MAX_HITS + MAX_ERROR_GROUPS
CHARGE = 3  # the lane after x, y and z
_SQUARES = (MAX_GROUPS + 1) * (MAX_GROUPS + 2) // 2
_BY_SEGMENT = (MAX_SEGMENTS, COMPONENTS)

Event = Record
Solution = Record
Work = Record

LINEARISATION_POINT = record(  # see `linearise`
    shift=float,
    chi2=float,
    unweighted_chi2=float,  # without `Event.axis_weights`
    explained=float,  # the part of the event's squared norm s.s that its hits account for
    signal=_BY_SEGMENT,  # m0
    slope=_BY_SEGMENT,  # p
    curve=_BY_SEGMENT,  # q / 2
    total_slope=_BY_SEGMENT,  # p, with the image charges from the other segments' hits
    residual=_BY_SEGMENT,  # n
)
EVENT = record(
    count=int,  # number of hit segments
    tolerance_factor=int,  # looser tolerances for events of several segments: see `decompose`
    weight=float,  # 1 / σ² of a sample
    noise=float,  # the true variance times `weight`: 1, unless the weight is capped
    chi2_scale=float,  # the factor by which χ² overstates the evidence in an imperfect fit
    bound=float,  # largest allowed |shift|
    lead=float,  # margin of the best solution over the runner-up, in -2 ln p
    full_search=int,  # 1 or 0: see `FitSettings`
    conservative=int,  # likewise
    segments=(int, MAX_SEGMENTS),  # channel numbers, by rank
    coordinates=_BY_SEGMENT,  # the measured signals
    axis_weights=(COMPONENTS,),  # 1, or less on axes along which the spline is inaccurate
    first_scores=(SEED_NODES, LANES),  # R² of each seed in the last search, for a unit charge
    linearisation=LINEARISATION_POINT,
)
SOLUTION = record(
    hits=int,
    chi2=float,
    fall=float,  # expected fall in χ² from one more step (MINUIT's EDM)
    shift=float,  # relative to the linearisation point
    ranks=(int, MAX_HITS),  # the rank of each hit's segment
    parameters=(MAX_HITS, 4),  # x, y, z, charge
)
WORK = record(  # "describes" the solution for which `misfit.evaluate` last filled it
    shift_rhs=float,  # the shift's right-hand side in the normal equations
    shift_curvature=float,  # the shift's diagonal element
    ranks=(int, MAX_GROUPS),  # the rank of each group's segment
    projected=(int, MAX_GROUPS),  # bit k: the group has been projected onto the axes of rank k
    interpolated=(MAX_GROUPS, 4),  # where each hit was last interpolated; infinite if nowhere
    columns_at=(MAX_HITS, 4),  # the parameters for which `columns` hold
    columns=(MAX_GROUPS * (1 + MAX_SEGMENTS), 4, COMPONENTS),  # Jacobian, then its projections
    differences=_BY_SEGMENT,  # g of `misfit`
    residuals=_BY_SEGMENT,  # the event minus all hits
    spare=(2, COMPONENTS),  # scratch
    terms=(COMPONENTS, 8),  # scratch
    proposal=SOLUTION,  # where the next step leads
    # The normal equations and their solution: see `eliminate`.
    normal=(_SQUARES, LANES),
    factor=(_SQUARES, LANES),
    pivots=(MAX_GROUPS + 1, 4),
    least=(MAX_GROUPS + 1, 4),  # smallest pivots that stand above rounding
    transformed=(MAX_GROUPS, LANES),
    move=(MAX_GROUPS + 1, 4),
    # Used only by `local`.
    free_count=int,
    chi2_before=float,
    replaced=(4,),  # the hit that the trial replaces
    free=(LANES, COMPONENTS),  # r - u, then the columns U
    absorbed_before=(LANES,),  # U . the replaced hit's signal
    along=(2, LANES, 4),  # `free` . the trial hits' columns
)


@inline
def row(array: Array, index: int | tuple[int, ...]) -> Vector:
    return simd.load(array, index, COMPONENTS)


@inline
def hit_of(solution: Solution, hit: int) -> Four:
    return simd.load(solution.parameters, hit, 4)


@inline
def charge_of(solution: Solution, hit: int) -> float:
    return item(solution.parameters, (hit, CHARGE))


@inline
def rank_of(solution: Solution, hit: int) -> int:
    return item(solution.ranks, hit)


@inline
def segment_of(event: Event, solution: Solution, hit: int) -> int:
    return item(event.segments, rank_of(solution, hit))


@inline
def with_charge(at: Four, charge: float) -> Four:
    return simd.four(simd.lane(at, 0), simd.lane(at, 1), simd.lane(at, 2), charge)


@inline
def place(solution: Solution, hit: int, rank: int, at: Four) -> None:
    put(solution.ranks, hit, rank)
    simd.store(solution.parameters, hit, at)


@inline
def sum_in_space(values: Four) -> float:
    return simd.lane(values, 0) + simd.lane(values, 1) + simd.lane(values, 2)


@inline
def squared_distance(a: Four, b: Four) -> float:
    return sum_in_space((a - b) * (a - b))


@inline
def forget_columns(work: Work, first: int, stop: int) -> None:
    """Mark groups `first` to `stop` as needing a new interpolation."""
    for group in range(first, stop):
        simd.store(work.interpolated, group, simd.fill(np.inf, 4))


@inline
def copy_solution(source: Solution, target: Solution) -> None:
    target.hits, target.chi2, target.fall = source.hits, source.chi2, source.fall
    target.shift = source.shift
    for hit in range(source.hits):
        place(target, hit, rank_of(source, hit), hit_of(source, hit))
