"""One round of the separation: fit the charges, assign the segments, and cut out each pulse."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.fit.spline import interpolate
from psatool.kernels.pile_up.parts import fit_charges, mark_used
from psatool.kernels.pile_up.state import MARGIN, Parts, Shapes, TwoPulses, WholeTraces, whole_lanes
from psatool.kernels.pile_up.timing import assign_segments
from psatool.kernels.pile_up.windows import fill_parts
from psatool.kernels.preprocess.levels import add_segment
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Detector, Pulses, new_pulses
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.found import CHARGE, SEGMENT, Found, X, Y, Z

NO_SCAN = -1.0  # in place of a jitter: leave each segment with the pulses that it has


class Isolated(NamedTuple):
    """Events with one pulse subtracted, ready for the fit. Pulse p of event k is row 2 k + p."""

    traces: Array  # (rows, channels, samples), in which the pulse's window starts at MARGIN
    pulses: Pulses
    origins: Array  # (rows,) the sample of the whole trace at which each of `traces` starts


def new_isolated(events: int, detector: Detector) -> Isolated:
    channels, samples = detector.gain.size, whole_lanes(detector.window + 2 * MARGIN - 4)
    traces = np.empty((2 * events, channels, samples), np.float32)
    return Isolated(traces, new_pulses(2 * events, channels, True), np.zeros(2 * events, np.int64))


@inline
def _cut_out(
    signals: WholeTraces,
    event: int,
    pulse: int,
    parts: int,
    noise: float,
    row: int,
    work: Parts,
    out: Isolated,
) -> None:
    """Write the residual and one pulse's parts to `row`. The parts stand in for unused samples."""
    energy, count, pulses = 0.0, 0, out.pulses
    for k in range(parts):
        energy += work.charges[k] * (work.listed[k, 0] == pulse)
    for k in range(parts):
        if work.listed[k, 0] == pulse and work.charges[k] > 0:
            segment = signals.segments[event, work.listed[k, 1]]
            count = add_segment(row, count, segment, work.charges[k] / energy, pulses)
    if not 0 < count <= MAX_SEGMENTS:
        pulses.status[row] = Status.TOO_MANY_SEGMENTS.value if count else Status.NO_SEGMENT.value
        return
    pulses.n_segments[row], pulses.energy[row], pulses.noise[row] = count, energy, noise / energy
    pulses.scale[row, 0] = pulses.scale[row, 1] = 1 / energy
    origin = work.front + out.origins[row]
    for channel in range(out.traces.shape[1]):
        for t in range(0, out.traces.shape[2], LANES):
            values = simd.load(work.residual, (channel, origin + t), LANES)
            for k in range(parts):
                if work.listed[k, 0] == pulse and work.slots[k, channel]:
                    charge = np.float32(work.charges[k])
                    values += simd.load(work.parts, (k, channel, origin + t), LANES) * charge
            simd.store(out.traces, (row, channel, t), values)


@kernel
def separate(
    signals: WholeTraces,
    events: Array,
    model: Model,
    shapes: Shapes,
    detector: Detector,
    noise: float,
    jitter: float,
    pulses: TwoPulses,
    work: Parts,
    out: Isolated,
) -> None:
    """Update `pulses` for these `events`, and fill `out`, unless that has no rows.

    `noise` is the rms of a whitened sample. `jitter` is how uncertain the time of pulse 0 is, in
    samples, or NO_SCAN.
    """
    signals, shapes, detector = by_pointer(signals), by_pointer(shapes), by_pointer(detector)
    pulses, work, axes = by_pointer(pulses), by_pointer(work), by_pointer(model.axes)
    filled = 0
    for index, event in enumerate(events):
        if index == filled:
            filled += fill_parts(signals, events[index:], axes, pulses, work)
        mark_used(signals, event, work)
        for pulse in range(2):  # keep each window within the scratch's padding
            earliest, latest = MARGIN + 1.0 - work.front, float(signals.values.shape[2])
            pulses.times[event, pulse] = min(max(pulses.times[event, pulse], earliest), latest)
        parts = fit_charges(signals, event, axes, model.typical, detector, noise, pulses, work)
        pulses.changed[event] = False
        if jitter != NO_SCAN:
            assign_segments(
                signals, event, parts, shapes, model.typical, noise, jitter, pulses, work
            )
        if pulses.changed[event] or jitter > 0:
            parts = fit_charges(signals, event, axes, model.typical, detector, noise, pulses, work)
        for pulse in range(2 if out.origins.size else 0):
            out.origins[2 * index + pulse] = round(pulses.times[event, pulse]) - MARGIN
            _cut_out(signals, event, pulse, parts, noise, 2 * index + pulse, work, out)


@kernel
def adopt_hits(
    signals: WholeTraces,
    events: Array,
    model: Model,
    isolated: Isolated,
    found: Found,
    columns: Array,
    pulses: TwoPulses,
) -> None:
    """Give each pulse the time and the signals of the hits that the fit `found` in it.

    `columns` is scratch: (2, 4, COMPONENTS), with ones in [1, 0].
    """
    for row in range(isolated.origins.size):
        event, pulse = events[row // 2], row % 2
        if not np.isfinite(found.shift[row]):
            continue
        pulses.times[event, pulse] = isolated.origins[row] + found.shift[row]
        hits = found.hits[found.first_hit[row] : found.first_hit[row] + found.n_hits[row]]
        for place in range(signals.n_segments[event]):
            segment, summed, charge = (
                signals.segments[event, place],
                simd.fill(0.0, COMPONENTS),
                0.0,
            )
            for hit in hits:
                if hit[SEGMENT] == segment and hit[CHARGE] > 0:
                    at = simd.four(hit[X], hit[Y], hit[Z], 1.0)
                    interpolate(model.lattice, segment, at, columns[1, 0], columns, 0)
                    summed += simd.load(columns, (0, 3), COMPONENTS) * hit[CHARGE]
                    charge += hit[CHARGE]
            if np.isfinite(simd.total(summed)) and charge > 0:
                simd.store(pulses.coordinates, (event, pulse, place), summed * (1 / charge))
