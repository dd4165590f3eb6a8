"""What the continuous fit knows of one event, and its solutions.

Vectors are coordinates on a hit segment's axes, for a total charge of 1. Most have one row for each
hit segment, in the order of `Event.segments`.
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
CHARGE = 3  # a hit has a group of four parameters: x, y, z and this
_SQUARES = (MAX_GROUPS + 1) * (MAX_GROUPS + 2) // 2
_BY_SEGMENT = (MAX_SEGMENTS, COMPONENTS)

Event = Record
Solution = Record
Work = Record

ANCHOR = record(  # see `anchor`
    shift=float,  # in samples
    chi2=float,
    plain_chi2=float,  # without `Event.trust`
    explained=float,  # by how much its signal lowers s.s
    signal=_BY_SEGMENT,
    slope=_BY_SEGMENT,
    curve=_BY_SEGMENT,
    slope_of_all=_BY_SEGMENT,  # with the other segments' signals
    left=_BY_SEGMENT,
)
EVENT = record(
    count=int,  # of hit segments
    haste=int,  # a factor on tolerances: see `decompose`
    weight=float,  # 1 / σ² of a sample
    noise=float,  # the true variance times `weight`: 1, unless the weight is capped
    doubt=float,  # by how much χ² overstates the evidence, since the best fit is not perfect
    bound=float,  # on the shift, in samples
    lead=float,  # of the best solution over its rival
    thorough=int,  # 1 or 0, as is the next: see `FitSettings`
    wary=int,
    segments=(int, MAX_SEGMENTS),
    coordinates=_BY_SEGMENT,
    trust=(COMPONENTS,),  # a factor on each axis, below 1 where the spline errs
    first_scores=(SEED_NODES, LANES),  # R² for a unit charge, of the seeds that were tried last
    anchor=ANCHOR,
)
SOLUTION = record(
    hits=int,
    chi2=float,
    fall=float,  # in χ², that one more step would bring
    shift=float,  # from the anchor's
    owners=(int, MAX_HITS),  # each hit's place in `Event.segments`
    places=(MAX_HITS, 4),
)
WORK = record(  # what `misfit.evaluate` leaves behind
    shift_pull=float,
    shift_stiffness=float,
    owners=(int, MAX_GROUPS),  # of each group
    carried=(int, MAX_GROUPS),  # bits of the hit segments for which `overlap.carried` has it
    interpolated=(MAX_GROUPS, 4),  # where a hit last was; infinite if it must be anew
    held=(MAX_HITS, 4),  # the position and charge that its columns stand for
    columns=(MAX_GROUPS * (1 + MAX_SEGMENTS), 4, COMPONENTS),  # of the Jacobian; then as carried
    gaps=_BY_SEGMENT,  # the anchor's signal in a segment, less its hits'
    residuals=_BY_SEGMENT,  # the event less all hits
    spare=(2, COMPONENTS),  # scratch, as is the next
    terms=(COMPONENTS, 8),
    probe=SOLUTION,  # where the next step leads
    normal=(_SQUARES, LANES),  # see `eliminate`, also for the next five
    factor=(_SQUARES, LANES),
    pivots=(MAX_GROUPS + 1, 4),
    least=(MAX_GROUPS + 1, 4),
    turned=(MAX_GROUPS, LANES),
    move=(MAX_GROUPS + 1, 4),
    free_count=int,  # this and the rest are for `local`
    chi2_before=float,
    known=(4,),  # the hit that is replaced
    free=(LANES, COMPONENTS),
    imitated_before=(LANES,),
    along=(2, LANES, 4),
)


@inline
def row(array: Array, index: int | tuple[int, ...]) -> Vector:
    return simd.load(array, index, COMPONENTS)


@inline
def hit_of(solution: Solution, hit: int) -> Four:
    return simd.load(solution.places, hit, 4)


@inline
def charge_of(solution: Solution, hit: int) -> float:
    return item(solution.places, (hit, CHARGE))


@inline
def owner_of(solution: Solution, hit: int) -> int:
    return item(solution.owners, hit)


@inline
def segment_of(event: Event, solution: Solution, hit: int) -> int:
    return item(event.segments, owner_of(solution, hit))


@inline
def with_charge(at: Four, charge: float) -> Four:
    return simd.four(simd.lane(at, 0), simd.lane(at, 1), simd.lane(at, 2), charge)


@inline
def place(solution: Solution, hit: int, owner: int, at: Four) -> None:
    put(solution.owners, hit, owner)
    simd.store(solution.places, hit, at)


@inline
def sum_in_space(values: Four) -> float:
    return simd.lane(values, 0) + simd.lane(values, 1) + simd.lane(values, 2)


@inline
def squared_distance(a: Four, b: Four) -> float:
    return sum_in_space((a - b) * (a - b))


@inline
def forget_columns(work: Work, first: int, stop: int) -> None:
    for group in range(first, stop):
        simd.store(work.interpolated, group, simd.fill(np.inf, 4))


@inline
def copy_solution(source: Solution, target: Solution) -> None:
    target.hits, target.chi2, target.fall = source.hits, source.chi2, source.fall
    target.shift = source.shift
    for hit in range(source.hits):
        place(target, hit, owner_of(source, hit), hit_of(source, hit))
