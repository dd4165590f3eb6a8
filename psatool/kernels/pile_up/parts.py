"""Compute the signals of an event's parts, and take them out of its residual or put them back."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.fit.algebra import row_times, sixteen_by_one
from psatool.kernels.fit.state import row
from psatool.kernels.pile_up.state import Event, Given
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item, put
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector

ENDS = 4  # samples that give a signal's level at either end of its window
# A part is left off the channels on which its usual rms is under so many σ of a sample.
_FAINTEST = 0.1
_FAINTEST_IF_ROUGH = 1.0  # if its shape is not that of fitted hits
_ALWAYS_VISIBLE = 0.02  # rms for a unit charge, so that a faint part keeps its nearest neighbours


@inline
def part_samples(
    given: Given, event: Event, pulse: int, place: int, slot: int, decay: float, t: int
) -> Vector:
    """Return LANES samples of one channel of a part, for a unit charge, from sample `t` on."""
    window, t = given.detector.window, t - item(event.origins, (pulse, place))
    at = LANES + min(max(t, -LANES), window)
    after = simd.maximum(simd.lane_numbers(LANES) + (t - window + (ENDS + 1) / 2), 0.0)
    return simd.load(given.work.windows, (pulse, place, slot, at), LANES) * (1.0 - after * decay)


@helper
def add_part(
    given: Given, event: Event, pulse: int, place: int, charge: float, out: Array, span: tuple
) -> None:
    """Add a part with this `charge` to `out`, (channels, time). `span` gives the first of the
    trace's samples to change, the stop, and where the first lies in `out`."""
    (first, stop, to), factor = span, np.float32(charge)
    before = item(event.origins, (pulse, place)) - first
    skipped = max(before, 0) // LANES * LANES
    segment, slots = item(event.segments, place), item(event.slots, (pulse, place))
    while slots:
        slot, slots = simd.first_lane(slots), slots & (slots - 1)
        channel = item(given.model.axes.channels, (segment, slot))
        decay = item(given.detector.decay, channel)
        for t in range(skipped, stop - first, LANES):
            values = part_samples(given, event, pulse, place, slot, decay, first + t) * factor
            simd.store(out, (channel, to + t), simd.load(out, (channel, to + t), LANES) + values)


@inline
def set_charge(given: Given, event: Event, pulse: int, place: int, charge: float) -> None:
    """Change a part's charge, and the residual with it. A charge of 0 removes the part."""
    work, change = given.work, item(event.charges, (pulse, place)) - np.float32(charge)
    if change:
        span = (0, work.stop - work.front, work.front)
        add_part(given, event, pulse, place, change, work.residual, span)
        put(event.charges, (pulse, place), charge)


@inline
def _visible_slots(given: Given, segment: int, least: float) -> int:
    """Return a bit for each of a segment's channels on which a unit charge usually gives a power of
    at least `least`."""
    slots = 0
    for slot, channel in enumerate(given.model.axes.channels[segment]):
        if channel >= 0 and item(given.detector.transients, (segment, channel)) >= least:
            slots |= 1 << slot
    return slots


@inline
def _fill_windows(
    given: Given, segment: int, coordinates: Array, slots: int, windows: Array
) -> None:
    """Write the signal whose coordinates are `coordinates[0]` to these `slots` of `windows`, from
    LANES on. It is 0 before that, and keeps its final level after the window."""
    axes, n = given.model.axes, given.detector.window
    last, lanes, waiting = len(axes.rows) - LANES, simd.lane_numbers(LANES), slots
    while waiting:
        slot, waiting = simd.first_lane(waiting), waiting & (waiting - 1)
        first, stop = item(axes.spans, (segment, slot, 0)), item(axes.spans, (segment, slot, 1))
        origin = item(axes.origins, (segment, slot))
        for t in range(LANES, windows.shape[1], LANES):
            simd.store(windows, (slot, t), simd.fill(0.0, LANES))
        for t in range(first, stop, LANES):
            at = min(origin + t, last) - origin  # which is less than `t` only in the last rows
            values = sixteen_by_one(axes.rows, origin + at, coordinates, 0)
            values = simd.if_less(
                lanes, stop - at, simd.if_less(lanes, first - at, 0.0, values), 0.0
            )
            simd.store(windows, (slot, LANES + at), values)
    while slots:
        slot, slots = simd.first_lane(slots), slots & (slots - 1)
        # Whitening takes an offset off the basis's signals, which shows before the pulse begins.
        offset = simd.total(simd.load(windows, (slot, LANES), ENDS)) * np.float32(1 / ENDS)
        final = simd.total(simd.load(windows, (slot, LANES + n - ENDS), ENDS)) * np.float32(
            1 / ENDS
        )
        for t in range(LANES, windows.shape[1], LANES):
            values = simd.if_less(lanes, LANES + n - t, simd.load(windows, (slot, t), LANES), final)
            simd.store(windows, (slot, t), values - offset)


@helper
def set_part(
    given: Given, event: Event, pulse: int, place: int, time: float, charge: float, is_fitted: bool
) -> None:
    """Replace a part by the signal whose coordinates, for a unit charge, are `event.vectors[0]`.
    It is moved to the fraction of a sample in `time` by the analytic shift."""
    segment, vectors, origin = item(event.segments, place), event.vectors, round(time)
    set_charge(given, event, pulse, place, 0.0)
    if origin != time:
        delta = origin - time
        row_times(given.model.derivatives, 2 * segment, vectors, 0, vectors, 1)
        row_times(given.model.derivatives, 2 * segment + 1, vectors, 0, vectors, 2)
        change = (row(vectors, 1) + row(vectors, 2) * (delta / 2)) * delta
        simd.store(vectors, 0, row(vectors, 0) + change)
    faintest = (_FAINTEST if is_fitted else _FAINTEST_IF_ROUGH) * given.run.noise / charge
    slots = _visible_slots(given, segment, min(faintest, _ALWAYS_VISIBLE) ** 2)
    _fill_windows(given, segment, vectors, slots, given.work.windows[pulse, place])
    put(event.slots, (pulse, place), slots)
    put(event.origins, (pulse, place), origin)
    put(event.is_fitted, (pulse, place), is_fitted)
    set_charge(given, event, pulse, place, charge)


@inline
def set_mean_part(
    given: Given, event: Event, pulse: int, place: int, time: float, charge: float
) -> None:
    """Replace a part by its segment's mean signal."""
    simd.store(event.vectors, 0, row(given.model.typical, item(event.segments, place)))
    set_part(given, event, pulse, place, time, charge, False)


@helper
def move_part(given: Given, event: Event, place: int, source: int) -> None:
    """Hand a part from the pulse `source` to the other, which must have none in that segment. The
    residual stays as it is."""
    windows, target = given.work.windows, 1 - source
    for slot in range(windows.shape[2]):
        for t in range(0, windows.shape[3], LANES):
            values = simd.load(windows, (source, place, slot, t), LANES)
            simd.store(windows, (target, place, slot, t), values)
    event.origins[target, place] = event.origins[source, place]
    event.slots[target, place] = event.slots[source, place]
    event.is_fitted[target, place] = event.is_fitted[source, place]
    event.charges[target, place] = event.charges[source, place]
    event.charges[source, place] = 0


@inline
def charge_of(event: Event, pulse: int) -> float:
    """The summed charge of a pulse's parts."""
    charge = 0.0
    for place in range(event.count):
        charge += item(event.charges, (pulse, place))
    return charge
