"""Draw an event's parts over its whole trace, and fit their charges together."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.pile_up.state import MOST_PARTS, Parts, TwoPulses, WholeTraces
from psatool.kernels.pile_up.windows import entry_of
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.project import Axes
from psatool.kernels.timing.interpolate import TAPS, set_weights

ENDS = 4  # samples that give a signal's level at either end of its window
_LEAST_EVIDENCE = 25.0  # χ² that a part's charge must gain, or else the part is dropped
_RISING_WEIGHT = 0.05  # of samples during a rise, which depend on hits that are not yet known
_EVENT = MOST_PARTS  # the row of the normal equations that holds the event's own products


@helper
def mark_used(signals: WholeTraces, event: int, work: Parts) -> None:
    """Set `work.used` for an event."""
    for channel in range(work.used.shape[0]):
        first, stop = signals.first[event], signals.stop[event, channel]
        for t in range(0, signals.values.shape[2], LANES):
            simd.store(work.used, (channel, work.front + t), lanes_between(first - t, stop - t))


@inline
def _window_of(signal: Array, n: int, work: Parts) -> float:
    """Put one channel's signal in `work.window`, from LANES on. Returns its final level."""
    window = work.window
    # Whitening takes an offset off the basis's signals, which shows before the pulse begins.
    offset = simd.total(simd.load(signal, 0, ENDS)) * np.float32(1 / ENDS)
    final = simd.total(simd.load(signal, n - ENDS, ENDS)) * np.float32(1 / ENDS) - offset
    for t in range(0, n + 2 * LANES, LANES):
        values = simd.load(signal, t if t < n else 0, LANES) - offset
        simd.store(window, LANES + t, simd.if_less(simd.lane_numbers(LANES), n - t, values, final))
    return final


@helper
def draw_part(
    axes: Axes,
    detector: Detector,
    segment: int,
    entry: int,
    time: float,
    k: int,
    work: Parts,
) -> None:
    """Fill `work.parts[k]` with `work.windows[entry]`, moved to `time`, and its decay."""
    whole, n, parts = int(np.floor(time)), detector.window, work.parts
    back, begin = set_weights(whole - time, work.weights), work.front + whole
    work.slots[k] = False
    for slot, channel in enumerate(axes.channels[segment]):
        if channel < 0:
            break
        work.slots[k, channel] = True
        final, decay = (
            _window_of(work.windows[entry, slot], n, work),
            detector.decay[channel],
        )
        for t in range(0, parts.shape[2], LANES):
            after = simd.lane_numbers(LANES) + (t - begin - n + (ENDS + 1) / 2)
            tail = simd.if_less(0.0, after, (1.0 - after * decay) * final, 0.0)
            simd.store(parts, (k, channel, t), tail)
        for t in range(0, n, LANES):
            at, values = min(t, n - LANES), simd.fill(0.0, LANES)
            for tap in range(TAPS):
                weight = np.float32(item(work.weights, (0, tap)))
                values += simd.load(work.window, LANES + at + back + tap, LANES) * weight
            simd.store(parts, (k, channel, begin + at), values)


@inline
def _weigh_down_rise(detector: Detector, time: float, work: Parts) -> None:
    first = work.front + int(time) + detector.lead
    for t in range(0, work.weight.size, LANES):
        rising = lanes_between(first - t, first + detector.rise + detector.rise // 4 - t)
        weight = simd.load(work.weight, t, LANES)
        simd.store(work.weight, t, simd.if_less(0.0, rising, _RISING_WEIGHT, weight))


@inline
def _weights(channel: int, t: int, work: Parts) -> Vector:
    return simd.load(work.used, (channel, t), LANES) * simd.load(work.weight, t, LANES)


@inline
def _normal_equations(signals: WholeTraces, event: int, count: int, work: Parts) -> None:
    """Fill `work.normal`, with a free baseline in every channel."""
    normal, front, n = work.normal, work.front, signals.values.shape[2]
    normal[:count], normal[_EVENT] = 0, 0
    for channel in range(work.used.shape[0]):
        for i in range(count):
            if not work.slots[i, channel]:
                continue
            own = total = product = simd.fill(0.0, LANES)
            for t in range(front, front + n, LANES):
                weights = _weights(channel, t, work)
                own += simd.load(work.parts, (i, channel, t), LANES) * weights
                total += weights
            mean = simd.total(own) / max(simd.total(total), np.float32(1e-3))
            for t in range(0, n, LANES):
                part = simd.load(work.parts, (i, channel, front + t), LANES) - mean
                part *= _weights(channel, front + t, work)
                simd.store(work.target, (0, t), part)
                product += part * simd.load(signals.values, (event, channel, t), LANES)
            normal[_EVENT, i] += simd.total(product)
            for j in range(i + 1):
                if work.slots[j, channel]:
                    product = simd.fill(0.0, LANES)
                    for t in range(0, n, LANES):
                        part = simd.load(work.parts, (j, channel, front + t), LANES)
                        product += part * simd.load(work.target, (0, t), LANES)
                    normal[i, j] += simd.total(product)


@inline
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
def _solve_charges(count: int, noise: float, work: Parts) -> None:
    """Fill `work.charges` by least squares, without those that are negative or insignificant."""
    matrix, charges = work.inverse, work.charges
    for i in range(count):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = work.normal[i, j]
        matrix[i, i] = matrix[i, i] * (1 + 1e-5) + 1e-6
        matrix[count, i], charges[i] = work.normal[_EVENT, i], 1.0
    for i in range(count):
        _sweep(matrix, count, i)
    while True:
        weakest, least = -1, _LEAST_EVIDENCE * noise**2
        for i in range(count):
            evidence = matrix[count, i] * abs(matrix[count, i]) / matrix[i, i]
            if charges[i] and not evidence >= least:
                weakest, least = i, evidence
        if weakest < 0:
            break
        _sweep(matrix, count, weakest)
        charges[weakest] = 0
    for i in range(count):
        charges[i] = matrix[count, i] if charges[i] else 0.0


@inline
def _subtract(signals: WholeTraces, event: int, count: int, noise: float, work: Parts) -> float:
    """Fill `work.residual`, which is 0 where samples are not used. Returns χ² less their number."""
    front, n, misfit = work.front, signals.values.shape[2], 0.0
    for channel in range(work.used.shape[0]):
        samples = max(signals.stop[event, channel] - signals.first[event], 0)
        summed = total = squares = simd.fill(0.0, LANES)
        for t in range(0, n, LANES):
            values = simd.load(signals.values, (event, channel, t), LANES)
            for k in range(count):
                if work.slots[k, channel]:
                    charge = np.float32(work.charges[k])
                    values -= simd.load(work.parts, (k, channel, front + t), LANES) * charge
            simd.store(work.residual, (channel, front + t), values)
            weights = _weights(channel, front + t, work)
            summed, total = summed + values * weights, total + weights
        mean = simd.total(summed) / max(simd.total(total), np.float32(1e-3))
        for t in range(front, front + n, LANES):
            values = simd.load(work.residual, (channel, t), LANES) - mean
            values *= simd.load(work.used, (channel, t), LANES)
            simd.store(work.residual, (channel, t), values)
            squares += values * values
        misfit += simd.total(squares) / noise**2 - samples
    return misfit


@helper
def fit_charges(
    signals: WholeTraces,
    event: int,
    axes: Axes,
    typical: Array,
    detector: Detector,
    noise: float,
    pulses: TwoPulses,
    work: Parts,
) -> int:
    """Draw the parts that are present, and update their charges, the event's misfit and
    `work.residual`. Returns the number of parts."""
    count, work.weight[:] = 0, 1
    for pulse in range(2):
        for place in range(signals.n_segments[event]):
            pulses.charges[event, pulse, place] = 0
            if pulses.present[event, pulse, place]:
                segment, time = signals.segments[event, place], pulses.times[event, pulse]
                entry = entry_of(axes, typical, segment, work.entries[event, pulse, place], work)
                draw_part(axes, detector, segment, entry, time, count, work)
                _weigh_down_rise(detector, time, work)
                work.listed[count, 0], work.listed[count, 1] = pulse, place
                count += 1
    _normal_equations(signals, event, count, work)
    _solve_charges(count, noise, work)
    for k in range(count):
        pulses.charges[event, work.listed[k, 0], work.listed[k, 1]] = work.charges[k]
    pulses.misfit[event] = _subtract(signals, event, count, noise, work)
    return count
