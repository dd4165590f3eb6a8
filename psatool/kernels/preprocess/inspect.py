"""First look at raw events: is there a pulse, where does it start, which segments hold charge.

Everything is measured from the event alone, so no event's result depends on another's.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.status import Status
from psatool.kernels.preprocess.edge import EDGE_TAPS, Edges, find_edge, find_t0, has_second_edge
from psatool.kernels.preprocess.levels import (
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
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Detector, Pulses, floats, new_pulses
from psatool.kernels.preprocess.traces import Traces, all_finite, lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES

SIGNIFICANCE = 5.0  # of a net charge, in standard deviations
SMALLEST_SHARE = 0.01  # of the event's charge that makes a segment a hit segment
NOISE_FLOOR = 1e-4  # relative to the charge: lets noise-free events through


def preprocess(traces: Traces, detector: Detector) -> Pulses:
    rows, channels = traces.data.shape[:2]
    pulses = new_pulses(rows, channels, detector.zero_baseline)
    length = traces.samples + 2 * (EDGE_TAPS * max(1, detector.rise) + 2 * LANES)
    edges = Edges(floats(length), floats(length))
    _preprocess(traces, detector, new_levels(detector), edges, pulses)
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


class Charge(NamedTuple):
    """What an event's levels say of its charge. Sizes are counts times `unit`."""

    unit: float  # keeps squares in range, whatever the input's own unit
    total: float  # on the core, or else on the strongest segment; signed
    sign: float  # of the segments' pulses
    measured_noise: float  # rms of a sample
    noise: float  # the same, or what the user gave
    level_noise: float  # of a level, as a share of a sample's
    resolution: float  # the least net charge that is not noise
    threshold: float  # the least that makes a hit segment


@inline
def _strongest_segment(detector: Detector, levels: Levels) -> float:
    """The net charge of greatest size, with its sign."""
    highest = lowest = simd.fill(0.0, LANES)
    for first in range(0, detector.gain.size, LANES):
        is_core = lanes_between(detector.core - first, detector.core - first + 1)
        net = simd.load(levels.net, first, LANES) * (1.0 - is_core)
        highest, lowest = simd.maximum(net, highest), simd.minimum(net, lowest)
    top, bottom = simd.greatest(highest), simd.least(lowest)
    return float(top if top >= -bottom else bottom)


@inline
def _measure_charge(detector: Detector, levels: Levels, unit: float) -> Charge:
    strongest, measured = _strongest_segment(detector, levels), pooled_noise(levels)
    total = float(levels.net[detector.core]) if detector.core >= 0 else strongest
    noise = detector.noise * unit if detector.noise else measured
    level_noise = np.sqrt((1 if detector.zero_baseline else 2) / LEVEL)
    resolution = SIGNIFICANCE * net_charge_noise(levels, noise * level_noise)
    threshold = max(resolution, SMALLEST_SHARE * abs(total))
    shows_sign = abs(strongest) > max(threshold, detector.deficit * abs(total) / 2)
    sign = np.sign(strongest if shows_sign else detector.polarity * total)
    return Charge(unit, total, sign, measured, noise, level_noise, resolution, threshold)


@inline
def _clipped_run(traces: Traces, charge: Charge) -> int:
    """How many equal samples mean clipping. With noise under one count, any number may be equal."""
    count = charge.unit if np.isfinite(traces.highest) else 7e-4 * abs(charge.total)
    noise = charge.measured_noise
    return 10 if noise > 1.5 * count else LANES if noise > 0.7 * count else LANES + 1


@inline
def _find_hit_segments(
    traces: Traces,
    row: int,
    detector: Detector,
    tail: int,
    charge: Charge,
    levels: Levels,
    out: Pulses,
) -> tuple[int, float, bool]:
    """List them in `out`. Returns their number, their charge, and whether any pulse is clipped."""
    core, sign, run = detector.core, charge.sign, _clipped_run(traces, charge)
    saturated = core >= 0 and is_saturated(traces, row, core, tail, charge.total > 0, run)
    count, collected = 0, 0.0
    for first in range(0, detector.gain.size, LANES):
        # The end of a slow transient is not a net charge: it is still falling.
        least = simd.maximum(simd.load(levels.fall, first, LANES) * sign, charge.threshold)
        own_noise = simd.sqrt(simd.load(levels.variance, first, LANES)) * charge.level_noise
        least = simd.maximum(own_noise * (SIGNIFICANCE - 1), least)
        charged = simd.at_most(least, simd.load(levels.net, first, LANES) * sign)
        while charged:
            channel, charged = first + simd.first_lane(charged), charged & (charged - 1)
            if channel != core:
                own = sign * levels.net[channel]
                count, collected = add_segment(row, count, channel, own, out), collected + own
                saturated |= is_saturated(traces, row, channel, tail, sign > 0, run)
    return count, collected, saturated


@inline
def _judge_segments(row: int, count: int, detector: Detector, out: Pulses) -> Status:
    if count == 0:
        return Status.NO_SEGMENT
    if count > MAX_SEGMENTS:
        return Status.TOO_MANY_SEGMENTS
    for k in range(count):
        if not detector.covered[out.segments[row, k]]:
            return Status.NO_REFERENCE
    return Status.GOOD


@inline
def _inspect(
    traces: Traces, row: int, detector: Detector, levels: Levels, edges: Edges, out: Pulses
) -> Status:
    """The five steps of "Preprocessing" in docs/method.md."""
    n, has_core = traces.samples, detector.core >= 0
    if not all_finite(traces, row):
        return Status.NOT_FINITE

    # 1. The edge.
    edge = find_edge(traces, row, detector, edges)
    if edge < 0:
        return Status.FLAT

    # 2. Net charge = the level that ends at `tail` - the level that starts at `head`.
    span, unit = detector.window - detector.lead, EDGE_TAPS / edges.steps[edge]
    head, tail = min(max(0, edge - span - LEVEL), n - LANES), max(min(n, edge + span), LANES)
    measure_levels(traces, row, detector, head, tail, unit, levels)
    drift = 0.0 if detector.zero_baseline else remove_common_drift(levels)
    charge = _measure_charge(detector, levels, unit)
    out.energy[row] = abs(charge.total) / unit  # an event that fails keeps this
    if not abs(charge.total) > max(charge.resolution, 0.2):
        return Status.NOISE_ONLY

    # 3. The hit segments. What the core has and they lack is in a dead one.
    count, collected, saturated = _find_hit_segments(
        traces, row, detector, tail, charge, levels, out
    )
    if saturated:
        return Status.SATURATED
    if edge < 2 or edge > n - LEVEL:
        return Status.EDGE_OUTSIDE
    total = charge.total if has_core else collected
    if abs(total) - collected > max(1.5 * charge.resolution, detector.deficit * abs(total)):
        dead = likeliest_dead_segment(traces, row, detector, edge, 3 * charge.threshold, levels)
        if dead >= 0:
            count = add_segment(row, count, dead, abs(total) - collected, out)
    status = _judge_segments(row, count, detector, out)
    if status != Status.GOOD:
        return status
    out.n_segments[row] = count
    _to_unit_charge(row, count, total, charge.sign, unit, out)

    # 4. t0.
    out.t0[row] = find_t0(traces, row, detector, head, tail, levels, edges, out)
    onset = out.t0[row] + detector.lead
    edge_noise = (1 if has_core else np.sqrt(detector.gain.size)) * charge.noise / unit
    if has_second_edge(n, detector, edge, int(onset), edge_noise, edges):
        return Status.PILE_UP
    if not (-3 if detector.zero_baseline else 4) <= onset <= n - detector.rise - LEVEL:
        return Status.EDGE_OUTSIDE

    # 5. The baselines, from all that precedes t0.
    if not detector.zero_baseline:
        floor = max(charge.noise, 10 * NOISE_FLOOR * abs(total))
        measure_baselines(traces, row, max(2, int(onset) - 2), floor / unit, levels, out)
        _correct_charges(row, detector, tail - (LEVEL + 1) / 2, drift / unit, levels, out)
    out.noise[row] = max(charge.noise / (unit * out.energy[row]), NOISE_FLOOR)
    return Status.GOOD


@kernel
def _preprocess(
    traces: Traces, detector: Detector, levels: Levels, edges: Edges, out: Pulses
) -> None:
    traces, detector, out = by_pointer(traces), by_pointer(detector), by_pointer(out)
    levels, edges = by_pointer(levels), by_pointer(edges)
    for row in range(traces.data.shape[0]):
        out.status[row] = _inspect(traces, row, detector, levels, edges, out).value
