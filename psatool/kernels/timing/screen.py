"""Align an event on a `Template` to a whole sample; detect clipping, pile-up and a cut edge."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper
from psatool.kernels.timing.template import N_ACTIVE, PEAK, START, STOP, WIDTH, Template

LEADING_CHANNELS = 3  # the strongest channels, which are enough to align on
_EDGE_INSIDE = 0.85  # share of the edge's power that the trace must hold to be timed
_CLIPPED_RUN = 6  # equal samples at the top of a noisy pulse; noise would make them differ
_PILE_UP_SIGMAS = 8  # a second edge must exceed this many rms of the edge filter's residual
# It must also exceed a share of the main edge: a large one near the window, where a small edge may
# be the foot of the pulse itself.
_PILE_UP_NEAR, _PILE_UP_FAR = 0.5, 0.03


@helper
def _correlation(template: Template, edges: Array, lag: int, stride: int) -> float:
    params = template.params
    first, stop = max(params[START], -lag), min(params[STOP], edges.shape[1] - lag)
    summed = 0.0
    for k in range(min(params[N_ACTIVE], LEADING_CHANNELS)):
        reference = template.edges[template.active[k]]
        for t in range(first, stop, stride):
            summed += reference[t] * edges[k, t + lag]
    return abs(summed)


@helper
def best_lag(template: Template, edges: Array) -> int:
    """The event's delay in whole samples. `edges` is the `edge_filter` of its leading channels."""
    stride, peak = max(1, template.params[WIDTH] // 2), template.params[PEAK]
    best, highest, before, here, stop = 0, -1.0, 0.0, 0.0, edges.shape[1] - peak
    for lag in range(-peak, stop + stride, stride):
        after = _correlation(template, edges, lag, stride) if lag < stop else 0.0
        if here > 0 and here >= max(before, after):
            # A ringing pulse has many peaks of like height, so compare their parabolic maxima.
            top = here + (after - before) ** 2 / (8 * (2 * here - before - after) + 1e-30)
            if top > highest:
                best, highest = lag - stride, top
        before, here = here, after
    highest = _correlation(template, edges, best, 1)
    for direction in (-1, 1):
        for _ in range(2 * stride):
            value = _correlation(template, edges, best + direction, 1)
            if not value > highest:
                break
            best, highest = best + direction, value
    return best


@helper
def edge_is_inside(template: Template, edge: Array, lag: int) -> bool:
    """Whether the event's trace holds most of the edge; `edge` is its `edge_filter`."""
    params, samples = template.params, edge.size
    reference = template.edges[template.active[0]]
    peak = min(max(params[PEAK] + lag, 0), samples - 1)
    for end in (0, -1):
        # The foot of an edge looks like a small whole edge, but the trace ends while it rises.
        still_moving = abs(edge[end]) > 0.5 * abs(edge[peak])
        touches = abs(end % samples - peak) < 3 * params[WIDTH]
        if touches and still_moving and abs(reference[end]) < 0.25 * abs(reference[params[PEAK]]):
            return False
    inside = whole = 0.0
    for channel in template.active[: min(params[N_ACTIVE], LEADING_CHANNELS)]:
        for t in range(params[START], params[STOP]):
            power = template.edges[channel, t] ** 2
            whole += power
            inside += power * (0 <= t + lag < samples)
    return inside > _EDGE_INSIDE * whole


@helper
def is_clipped(trace: Array, rising: bool, limit: float, noisy: bool) -> bool:
    """Whether the pulse stays at its type's `limit`, or has a flat top although it is `noisy`."""
    top = trace[0]
    for value in trace:
        top = max(top, value) if rising else min(top, value)
    run = longest = 0
    for value in trace:
        run = run + 1 if value == top else 0
        longest = max(longest, run)
    return longest >= 2 if top == limit else noisy and longest >= _CLIPPED_RUN


@helper
def _edge_residual(template: Template, edge: Array, lag: int, amplitude: float, t: int) -> float:
    reference = template.edges[template.active[0]]
    return abs(edge[t] - (amplitude * reference[t - lag] if 0 <= t - lag < reference.size else 0))


@helper
def _lag_error(template: Template, lag: int, t: int) -> float:
    """The error of the reference's edge filter at `t` if `lag` is wrong by half a sample."""
    reference, at = template.edges[template.active[0]], t - lag
    if not 1 <= at < reference.size - 1:
        return 0.0
    return max(abs(reference[at + 1] - reference[at]), abs(reference[at - 1] - reference[at])) / 2


@helper
def second_pulse(template: Template, edge: Array, lag: int, amplitude: float) -> tuple[bool, float]:
    """Look for pile-up outside the window. Returns (found, rms of the edge filter's residual)."""
    params, width = template.params, template.params[WIDTH]
    before = (min(params[START] + lag, edge.size - 1), width, -1)
    after = (max(params[STOP] + lag, 0), edge.size - width, 1)
    limit, variance = np.inf, 0.0
    for _ in range(4):
        summed = count = 0.0
        for first, stop, direction in (before, after):
            for t in range(first, stop, direction * width):
                square = _edge_residual(template, edge, lag, amplitude, t) ** 2
                if square <= limit:
                    summed, count = summed + square, count + 1
        variance = summed / count if count >= 8 else 0.0
        limit = 9 * variance
    if count < 8:
        return False, 0.0
    height = abs(amplitude * template.edges[template.active[0], params[PEAK]])
    for first, stop, direction in (before, after):
        valley = np.inf  # a slow start or end of the pulse itself only falls away from the window
        for t in range(first, stop, direction):
            size = _edge_residual(template, edge, lag, amplitude, t)
            valley = min(valley, size)
            size -= abs(amplitude) * _lag_error(template, lag, t)
            share = _PILE_UP_NEAR if abs(t - first) < params[STOP] - params[START] else _PILE_UP_FAR
            threshold = max(_PILE_UP_SIGMAS * np.sqrt(variance), share * height)
            if size - valley > threshold and valley < 0.2 * size:
                return True, np.sqrt(variance)
    return False, np.sqrt(variance)
