"""First look at raw events: is there a pulse, where does it start, which segments hold charge.

Everything is measured from the event alone, so no event's result depends on another's.
"""

import numpy as np

from psatool.kernels import simd
from psatool.kernels.edge import EDGE_TAPS, Edges, find_edge, has_second_edge, window_start
from psatool.kernels.jit import inline, kernel
from psatool.kernels.levels import (
    LEVEL,
    Levels,
    add_segment,
    is_saturated,
    likeliest_dead_segment,
    measure_baselines,
    measure_levels,
    net_charge_noise,
    new_levels,
    pooled_noise,
    remove_common_drift,
)
from psatool.kernels.pulses import MAX_SEGMENTS, Detector, Pulses, floats, new_pulses
from psatool.kernels.reference import by_reference
from psatool.kernels.simd import LANES
from psatool.kernels.traces import Traces, all_finite, lanes_between
from psatool.status import Status

SIGNIFICANCE = 5.0  # of a net charge, in standard deviations
SMALLEST_SHARE = 0.01  # of the event's charge that makes a segment a hit segment
NOISE_FLOOR = 1e-4  # relative to the charge: lets noise-free events through


def condition(traces: Traces, detector: Detector) -> Pulses:
    rows, channels = traces.data.shape[:2]
    pulses = new_pulses(rows, channels, detector.zero_baseline)
    length = traces.samples + 2 * (EDGE_TAPS * max(1, detector.rise) + 2 * LANES)
    edges = Edges(floats(length), floats(length))
    _condition(traces, detector, new_levels(detector), edges, pulses)
    return pulses


@inline
def _to_unit_charge(
    row: int, count: int, charge: float, sign: float, unit: float, out: Pulses
) -> None:
    """`charge` is the core's; it and `out.charges` are counts times `unit`."""
    energy = abs(charge)
    for k in range(count):
        out.charges[row, k] /= energy
    out.energy[row] = energy / unit
    out.scale[row, 0] = sign * unit / energy
    out.scale[row, 1] = np.sign(charge) * unit / energy


@inline
def _correct_charges(
    row: int, detector: Detector, at: float, drift: float, levels: Levels, out: Pulses
) -> None:
    """Measure the charges, taken at sample `at` and less `drift`, from the final baselines instead.

    A lesser one that its baseline's slope explains was no hit.
    """
    found, core, count, collected = out.n_segments[row], detector.core, 0, 0.0
    for k in range(found + (core >= 0)):
        channel = core if k == found else out.segments[row, k]
        gain, slope = detector.gain[channel], out.slope[row, channel]
        moved = (levels.before[channel] - out.baseline[row, channel] - slope * at) * gain
        moved = (moved + drift * (gain != 0)) * out.scale[row, int(k == found)]
        if k == found:
            collected = max(1 + moved, 0.5)
        elif k == 0 or slope == 0 or moved > -0.6 * out.charges[row, k]:
            out.charges[row, count] = max(out.charges[row, k] + moved, out.charges[row, k] / 2)
            out.segments[row, count] = channel
            count, collected = count + 1, collected + out.charges[row, count]
    out.n_segments[row] = count
    sign, unit = np.sign(out.scale[row, 0]), abs(out.scale[row, 0])
    _to_unit_charge(row, count, collected * np.sign(out.scale[row, 1]), sign, unit, out)


@inline
def _inspect(
    traces: Traces, row: int, detector: Detector, levels: Levels, edges: Edges, out: Pulses
) -> Status:
    n, core, net = traces.samples, detector.core, levels.net
    if not all_finite(traces, row):
        return Status.NOT_FINITE
    edge = find_edge(traces, row, detector, edges)
    if edge < 0:
        return Status.FLAT
    span = detector.window - detector.lead
    head, tail = min(max(0, edge - span - LEVEL), n - LANES), max(min(n, edge + span), LANES)
    unit = EDGE_TAPS / edges.steps[edge]  # keeps squares in range, whatever the input's unit
    measure_levels(traces, row, detector, head, tail, unit, levels)
    drift = 0.0 if detector.zero_baseline else remove_common_drift(levels)
    measured = pooled_noise(levels)
    noise = detector.noise * unit if detector.noise else measured

    charge = float(net[core]) if core >= 0 else 0.0
    highest = lowest = simd.fill(0.0, LANES)
    for first in range(0, detector.gain.size, LANES):
        of_segments = simd.load(net, first, LANES) * (
            1.0 - lanes_between(core - first, core - first + 1)
        )
        highest, lowest = simd.maximum(of_segments, highest), simd.minimum(of_segments, lowest)
    top, bottom = simd.greatest(highest), simd.least(lowest)
    strongest = top if top >= -bottom else bottom
    charge = charge if core >= 0 else float(strongest)
    averaged = np.sqrt((1 if detector.zero_baseline else 2) / LEVEL)
    resolution = SIGNIFICANCE * net_charge_noise(levels, noise * averaged)
    if not abs(charge) > max(resolution, 0.2):
        return Status.NOISE_ONLY
    threshold = max(resolution, SMALLEST_SHARE * abs(charge))
    shows_sign = abs(strongest) > max(threshold, detector.deficit * abs(charge) / 2)
    sign = np.sign(float(strongest) if shows_sign else detector.polarity * charge)

    # Integer traces can be flat without being clipped, if the noise is below one count.
    step = unit if np.isfinite(traces.highest) else 7e-4 * abs(charge)
    too_many = 10 if measured > 1.5 * step else LANES if measured > 0.7 * step else LANES + 1
    saturated = core >= 0 and is_saturated(traces, row, core, tail, charge > 0, too_many)
    count, collected = 0, 0.0
    for first in range(0, detector.gain.size, LANES):
        # The end of a slow transient is not a net charge: it is still falling.
        least = simd.maximum(simd.load(levels.fall, first, LANES) * sign, threshold)
        own_noise = simd.sqrt(simd.load(levels.variance, first, LANES)) * averaged
        least = simd.maximum(own_noise * (SIGNIFICANCE - 1), least)
        charged = simd.at_most(least, simd.load(net, first, LANES) * sign)
        while charged:
            channel, charged = first + simd.first_lane(charged), charged & (charged - 1)
            if channel != core:
                own = sign * net[channel]
                count, collected = add_segment(row, count, channel, own, out), collected + own
                saturated |= is_saturated(traces, row, channel, tail, sign > 0, too_many)
    if saturated:
        return Status.SATURATED
    if edge < 2 or edge > n - LEVEL:
        return Status.EDGE_OUTSIDE
    if core < 0:
        charge = collected
    elif abs(charge) - collected > max(1.5 * resolution, detector.deficit * abs(charge)):
        dead = likeliest_dead_segment(traces, row, detector, edge, 3 * threshold, levels)
        if dead >= 0:
            count = add_segment(row, count, dead, abs(charge) - collected, out)
    if count == 0:
        return Status.NO_SEGMENT
    if count > MAX_SEGMENTS:
        return Status.TOO_MANY_SEGMENTS
    for k in range(count):
        if not detector.covered[out.segments[row, k]]:
            return Status.NO_REFERENCE
    out.n_segments[row] = count
    _to_unit_charge(row, count, charge, sign, unit, out)

    out.start[row] = window_start(traces, row, detector, head, tail, levels, edges, out)
    onset = out.start[row] + detector.lead
    summed = 1 if core >= 0 else np.sqrt(detector.gain.size)
    if has_second_edge(n, detector, edge, int(onset), summed * noise / unit, edges):
        return Status.PILE_UP
    if not (-3 if detector.zero_baseline else 4) <= onset <= n - detector.rise - LEVEL:
        return Status.EDGE_OUTSIDE
    if not detector.zero_baseline:
        floor = max(noise, 10 * NOISE_FLOOR * abs(charge))
        measure_baselines(traces, row, max(2, int(onset) - 2), floor / unit, out)
        _correct_charges(row, detector, tail - (LEVEL + 1) / 2, drift / unit, levels, out)
    out.noise[row] = max(noise / (unit * out.energy[row]), NOISE_FLOOR)
    return Status.GOOD


@kernel
def _condition(
    traces: Traces, detector: Detector, levels: Levels, edges: Edges, out: Pulses
) -> None:
    traces, detector, out = by_reference(traces), by_reference(detector), by_reference(out)
    levels, edges = by_reference(levels), by_reference(edges)
    for row in range(traces.data.shape[0]):
        out.status[row] = _inspect(traces, row, detector, levels, edges, out).value
