"""What the continuous fit knows of one event, and its solutions.

Vectors are coordinates on a hit segment's axes, for a total charge of 1. Most have one row for each
hit segment, in the order of `Event.segments`.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES
from psatool.kernels.fit.spline import Triple
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.runtime.simd import LANES, Vector

MAX_HITS, MAX_ERROR_GROUPS = 16, 3
MAX_GROUPS = MAX_HITS + MAX_ERROR_GROUPS
# The parameters, and the rows of the normal equations: the residual's own, the shift, and then a
# group of four for each hit: x, y, z and its charge.
RESIDUAL, SHIFT, FIRST_HIT, CHARGE = 0, 1, 2, 3
MAX_ROWS = (FIRST_HIT + 4 * MAX_GROUPS + LANES - 1) // LANES * LANES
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
    owners=(int, MAX_HITS),  # each hit's place in `Event.segments`
    parameters=(float, MAX_ROWS),  # the shift counts from the anchor's
)
WORK = record(  # what `misfit.evaluate` leaves behind
    shift_pull=float,
    shift_stiffness=float,
    owners=(int, MAX_GROUPS),  # of each group
    carried=(int, MAX_GROUPS),  # bits of the hit segments for which `overlap.carried` has it
    interpolated=(float, (MAX_GROUPS, 3)),  # where a hit last was; infinite if it must be anew
    held=(float, (MAX_HITS, 4)),  # the position and charge that its columns stand for
    columns=(MAX_GROUPS * (1 + MAX_SEGMENTS), 4, COMPONENTS),  # of the Jacobian; then as carried
    gaps=_BY_SEGMENT,  # the anchor's signal in a segment, less its hits'
    residuals=_BY_SEGMENT,  # the event less all hits
    normal=(MAX_ROWS, MAX_ROWS),  # the lower triangle
    probe=SOLUTION,  # where the next step leads
    factor=(MAX_ROWS, MAX_ROWS),  # see `eliminate`
    pivots=(MAX_ROWS,),
    move=(MAX_ROWS,),
    free_count=int,  # this and the rest are for `local`
    chi2_before=float,
    free=(LANES, COMPONENTS),
    imitated_before=(LANES,),
    along=(2, LANES, 4),
)


@inline
def row(array: Array, index: int | tuple[int, ...]) -> Vector:
    return simd.load(array, index, COMPONENTS)


@inline
def first_row(hit: int) -> int:
    return FIRST_HIT + 4 * hit


@inline
def position(solution: Solution, hit: int) -> Triple:
    values, x = solution.parameters, first_row(hit)
    return item(values, x), item(values, x + 1), item(values, x + 2)


@inline
def charge_of(solution: Solution, hit: int) -> float:
    return item(solution.parameters, first_row(hit) + CHARGE)


@inline
def shift_of(solution: Solution) -> float:
    return item(solution.parameters, SHIFT)


@inline
def owner_of(solution: Solution, hit: int) -> int:
    return item(solution.owners, hit)


@inline
def segment_of(event: Event, solution: Solution, hit: int) -> int:
    return item(event.segments, owner_of(solution, hit))


@inline
def place(solution: Solution, hit: int, owner: int, at: Triple, charge: float) -> None:
    put(solution.owners, hit, owner)
    for a, value in enumerate((at[0], at[1], at[2], charge)):
        put(solution.parameters, first_row(hit) + a, value)


@inline
def squared_distance(a: Triple, b: Triple) -> float:
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return x * x + y * y + z * z


@inline
def forget_columns(work: Work, first: int, stop: int) -> None:
    for group in range(first, stop):
        put(work.interpolated, group, np.inf)


@helper
def copy_solution(source: Solution, target: Solution) -> None:
    target.hits, target.chi2, target.fall = source.hits, source.chi2, source.fall
    put(target.parameters, SHIFT, shift_of(source))
    for hit in range(source.hits):
        place(target, hit, owner_of(source, hit), position(source, hit), charge_of(source, hit))
