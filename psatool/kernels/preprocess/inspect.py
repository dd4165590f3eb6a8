"""Inspect raw events: whether there is a pulse, where it starts, which segments hold charge.

Everything is measured from the event alone, so no event's result depends on another's.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.status import Status
from psatool.kernels.preprocess.edge import EDGE_TAPS, Edges, find_edge, find_t0, second_edge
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

SIGNIFICANCE = 5.0  # σ that a net charge must exceed, so that noise makes no hit segment
SMALLEST_SHARE = 0.01  # of the event's charge; less in a segment may be crosstalk
NOISE_FLOOR = 1e-4  # of the event's charge; keeps the χ² of a noise-free event finite
_LEAST_NET_CHARGE = 0.2  # of the edge's height; a spike or a transient leaves less
_EXPLAINED_BY_SLOPE = 0.6  # a weaker segment that loses this share to its baseline was not hit
_POSSIBLE_PILE_UP = 0.33  # of the second edge that gives Status.PILE_UP
_FLOAT_COUNT = 7e-4  # of the event's charge: the size assumed for one ADC count in float traces


def preprocess(traces: Traces, detector: Detector) -> Pulses:
    """Find the status, hit segments, charges, noise, t0 and baselines of every event."""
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
    """Normalise an event to the core's `charge`. That and `out.charges` are counts x `unit`."""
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
    """Refer the net charges to the final baselines, and drop segments that were not hit after all.

    The charges were measured at sample `at`, with the common `drift` (counts) subtracted.
    """
    found, core, count, collected = out.n_segments[row], detector.core, 0, 0.0
    for k in range(found + (core >= 0)):
        channel = core if k == found else out.segments[row, k]
        gain, slope = detector.gain[channel], out.slope[row, channel]
        change = (levels.before[channel] - out.baseline[row, channel] - slope * at) * gain
        change = (change + drift * (gain != 0)) * out.scale[row, int(k == found)]
        if k == found:
            collected = max(1 + change, 0.5)
        elif k == 0 or slope == 0 or change > -_EXPLAINED_BY_SLOPE * out.charges[row, k]:
            out.charges[row, count] = max(out.charges[row, k] + change, out.charges[row, k] / 2)
            out.segments[row, count] = channel
            count, collected = count + 1, collected + out.charges[row, count]
    out.n_segments[row] = count
    sign, unit = np.sign(out.scale[row, 0]), abs(out.scale[row, 0])
    _to_unit_charge(row, count, collected * np.sign(out.scale[row, 1]), sign, unit, out)


class Charge(NamedTuple):
    """An event's total charge, noise and thresholds, in counts times `unit`."""

    unit: float  # keeps squares in range, whatever the input's own unit
    total: float  # signed net charge of the core; without one, of the strongest segment
    sign: float  # of the segments' pulses
    measured_noise: float  # rms of a sample
    noise: float  # the rms that the user gave, or else `measured_noise`
    level_noise: float  # rms of a net charge divided by that of a sample
    resolution: float  # the smallest net charge that stands out from the noise
    threshold: float  # the smallest net charge that makes a hit segment


@inline
def _strongest_segment(detector: Detector, levels: Levels) -> float:
    """The segments' net charge of greatest magnitude, with its sign."""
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
    """The number of equal samples that shows clipping; unattainable if noise is under a count."""
    count = charge.unit if np.isfinite(traces.highest) else _FLOAT_COUNT * abs(charge.total)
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
    """List the hit segments in `out`. Returns (number, summed charge, whether one saturates)."""
    core, sign, run = detector.core, charge.sign, _clipped_run(traces, charge)
    saturated = core >= 0 and is_saturated(traces, row, core, tail, charge.total > 0, run)
    count, collected = 0, 0.0
    for first in range(0, detector.gain.size, LANES):
        # The tail of a slow image charge is still falling, which a net charge is not.
        least = simd.maximum(simd.load(levels.fall, first, LANES) * sign, charge.threshold)
        channel_noise = simd.sqrt(simd.load(levels.variance, first, LANES)) * charge.level_noise
        least = simd.maximum(channel_noise * (SIGNIFICANCE - 1), least)
        charged = simd.at_most(least, simd.load(levels.net, first, LANES) * sign)
        while charged:
            channel, charged = first + simd.first_lane(charged), charged & (charged - 1)
            if channel != core:
                net_charge = sign * levels.net[channel]
                count, collected = (
                    add_segment(row, count, channel, net_charge, out),
                    collected + net_charge,
                )
                saturated |= is_saturated(traces, row, channel, tail, sign > 0, run)
    return count, collected, saturated


@inline
def _segments_status(row: int, count: int, detector: Detector, out: Pulses) -> Status:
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
    """Preprocess one event into `out`, by the five steps of "Preprocessing" in docs/method.md."""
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
    if not abs(charge.total) > max(charge.resolution, _LEAST_NET_CHARGE):
        return Status.NOISE_ONLY

    # 3. The hit segments. Charge that the core has and they lack is assigned to a dead segment.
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
    status = _segments_status(row, count, detector, out)
    if status != Status.GOOD:
        return status
    out.n_segments[row] = count
    _to_unit_charge(row, count, total, charge.sign, unit, out)

    # 4. t0.
    out.t0[row] = find_t0(traces, row, detector, head, tail, levels, edges, out)
    onset = out.t0[row] + detector.lead
    edge_noise = (1 if has_core else np.sqrt(detector.gain.size)) * charge.noise / unit
    second = second_edge(n, detector, edge, int(onset), edge_noise, edges)
    out.second_edge[row] = second > _POSSIBLE_PILE_UP
    if second > 1:
        return Status.PILE_UP
    if not (-3 if detector.zero_baseline else 4) <= onset <= n - detector.rise - LEVEL:
        return Status.EDGE_OUTSIDE

    # 5. The baselines, from all that precedes t0.
    if not detector.zero_baseline:
        floor = max(charge.noise, 10 * NOISE_FLOOR * abs(total))
        measure_baselines(traces, row, detector, max(2, int(onset) - 2), floor / unit, levels, out)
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
