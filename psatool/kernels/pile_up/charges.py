"""Fit the charges of all of an event's parts together, with a free baseline in every channel."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.pile_up.parts import charge_of, part_samples, set_charge
from psatool.kernels.pile_up.state import MOST_PARTS, Event, Given, Work
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector

_LEAST_EVIDENCE = 25.0  # χ² that a part's charge must gain, or else the part is dropped
_RISING_WEIGHT = 0.03  # of samples during a rise, which depend on how well the hits are known


@inline
def _weigh_down_rises(given: Given, event: Event) -> None:
    work, detector = given.work, given.detector
    for t in range(work.front, work.stop, LANES):
        simd.store(work.weight, t, simd.fill(1.0, LANES))
    for pulse in range(2):
        first = work.front + int(event.times[pulse]) + detector.lead
        for t in range(work.front, work.stop if charge_of(event, pulse) else 0, LANES):
            rising = lanes_between(first - t, first + detector.rise + detector.rise // 4 - t)
            weight = simd.load(work.weight, t, LANES)
            simd.store(work.weight, t, simd.if_less(0.0, rising, _RISING_WEIGHT, weight))


@inline
def _weights(channel: int, t: int, work: Work) -> Vector:
    return simd.load(work.used, (channel, t), LANES) * simd.load(work.weight, t, LANES)


@inline
def _weighted_mean(values: Array, index: int, channel: int, work: Work) -> float:
    summed = total = simd.fill(0.0, LANES)
    for t in range(work.front, work.stop, LANES):
        weights = _weights(channel, t, work)
        summed += simd.load(values, (index, t), LANES) * weights
        total += weights
    return simd.total(summed) / max(simd.total(total), np.float32(1e-3))


@helper
def _add_channel(given: Given, event: Event, channel: int, count: int) -> None:
    """Add one channel to the lower triangle of `event.normal`, and to its row `count`, which holds
    the products with the residual."""
    work, columns, decay = given.work, given.work.columns, item(given.detector.decay, channel)
    present = 0  # a bit for each part that has a signal on this channel
    for i in range(count):
        pulse, place = item(event.listed, (i, 0)), item(event.listed, (i, 1))
        slot = item(given.shapes.slots, (item(event.segments, place), channel))
        if slot < 0 or not item(event.slots, (pulse, place)) >> slot & 1:
            continue
        present |= 1 << i
        for t in range(work.front, work.stop, LANES):
            values = part_samples(given, event, pulse, place, slot, decay, t - work.front)
            simd.store(columns, (i, t), values)
        mean, product = _weighted_mean(columns, i, channel, work), simd.fill(0.0, LANES)
        for t in range(work.front, work.stop, LANES):
            values = (simd.load(columns, (i, t), LANES) - mean) * _weights(channel, t, work)
            simd.store(columns, (MOST_PARTS, t), values)
            product += values * simd.load(work.residual, (channel, t), LANES)
        event.normal[count, i] += simd.total(product)
        for j in range(i + 1):
            product = simd.fill(0.0, LANES)
            for t in range(work.front, work.stop if present >> j & 1 else 0, LANES):
                weighted = simd.load(columns, (MOST_PARTS, t), LANES)
                product += weighted * simd.load(columns, (j, t), LANES)
            event.normal[i, j] += simd.total(product)


@helper
def _sweep(matrix: Array, count: int, k: int) -> None:
    """Goodnight's sweep operator, which takes unknown `k` into a least-squares fit, or out again.
    Row `count` holds the right-hand side, and then the solution."""
    pivot = 1 / matrix[k, k]
    for i in range(count + 1):
        if i != k:
            matrix[i, k] *= pivot
            for j in range(count):
                matrix[i, j] -= matrix[i, k] * matrix[k, j] * (j != k)
    for j in range(count):
        matrix[k, j] *= -pivot
    matrix[k, k] = pivot


@inline
def _solve(count: int, least: float, event: Event) -> int:
    """Solve `event.normal` for the charges, without those that are negative or gain a sum of
    squares under `least`. Returns a bit for each part that is kept."""
    matrix, kept = event.normal, (1 << count) - 1
    for i in range(count):
        matrix[i, i] = matrix[i, i] * (1 + 1e-5) + 1e-6
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    for i in range(count):
        for j in range(count):
            matrix[count, i] += matrix[i, j] * event.charges[event.listed[j, 0], event.listed[j, 1]]
    for i in range(count):
        _sweep(matrix, count, i)
    while True:
        weakest, lowest = -1, least
        for i in range(count):
            evidence = matrix[count, i] * abs(matrix[count, i]) / matrix[i, i]
            if kept >> i & 1 and not evidence >= lowest:
                weakest, lowest = i, evidence
        if weakest < 0:
            return kept
        _sweep(matrix, count, weakest)
        kept ^= 1 << weakest


@inline
def _level_baselines(given: Given) -> float:
    """Subtract each channel's baseline from the residual, and return its sum of squares."""
    work, squares = given.work, simd.fill(0.0, LANES)
    for channel in range(given.detector.gain.size):
        mean = _weighted_mean(work.residual, channel, channel, work)
        for t in range(work.front, work.stop, LANES):
            values = simd.load(work.residual, (channel, t), LANES) - mean
            simd.store(work.residual, (channel, t), values)
            squares += values * values * simd.load(work.used, (channel, t), LANES)
    return simd.total(squares)


@helper
def fit_charges(given: Given, event: Event) -> None:
    """Update the charges, the residual and `event.misfit`. Only the core and the
    hit segments are used for the charges, since image charges say little of them."""
    count, listed = 0, event.listed
    for pulse in range(2):
        for place in range(event.count):
            if item(event.charges, (pulse, place)):
                listed[count, 0], listed[count, 1] = pulse, place
                count += 1
    for i in range(count + 1):
        for j in range(count):
            event.normal[i, j] = 0
    _weigh_down_rises(given, event)
    for place in range(event.count):
        _add_channel(given, event, item(event.segments, place), count)
    if given.detector.core >= 0:
        _add_channel(given, event, given.detector.core, count)
    kept = _solve(count, _LEAST_EVIDENCE * given.run.noise**2, event)
    for i in range(count):
        charge = event.normal[count, i] if kept >> i & 1 else 0.0
        set_charge(given, event, listed[i, 0], listed[i, 1], charge)
    event.misfit = _level_baselines(given) / given.run.noise**2 - event.samples


@inline
def core_chi2(given: Given) -> float:
    """The core's part of the residual's χ², or 0 without a core."""
    work, core, squares = given.work, given.detector.core, simd.fill(0.0, LANES)
    for t in range(work.front, work.stop if core >= 0 else 0, LANES):
        values = simd.load(work.residual, (core, t), LANES)
        squares += values * values * simd.load(work.used, (core, t), LANES)
    return simd.total(squares) / given.run.noise**2
