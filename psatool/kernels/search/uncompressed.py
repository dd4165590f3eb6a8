"""Compare an event with a reference on the samples themselves, both (slots, samples)."""

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.simd import LANES, Vector
from psatool.kernels.search.project import Space
from psatool.kernels.search.taylor import shift_order2, shift_order3
from psatool.kernels.search.window import Block

_MARGIN = 3  # samples on either side that the third derivative r needs


@helper
def meta_signal(
    block: Block,
    segments: Array,
    k: int,
    space: Space,
    samples: Array,
    models: Array,
    like: Vector,
    charge: float,
    out: Array,
) -> int:
    """Write the unit-charge meta-signal of hit segment `k` to `out`, with the other segments'
    `models` subtracted. Returns the number of its channels that are live."""
    used, length = 0, block.detector.window
    for slot, channel in enumerate(space.channels[segments[k]]):
        live = channel >= 0 and block.detector.gain[channel] != 0
        used += live
        for t in range(length):
            out[slot, t] = samples[channel, t] / charge if live else 0.0
        for other, neighbour in enumerate(segments):
            for place, shared in enumerate(space.channels[neighbour]):
                if other != k and live and shared == channel:
                    model = simd.load(models, other, like)
                    for t in range(length):
                        axes = simd.load(space.axes, (neighbour, place, t), like)
                        out[slot, t] -= simd.total(axes * model) / charge
    return used


@inline
def _pad(s0: Array, out: Array) -> None:
    """Copy `s0` to `out[_MARGIN:]`, and pad it with its first and last values."""
    simd.store(out, 0, simd.fill(s0[0], LANES))
    simd.store(out, _MARGIN + s0.size, simd.fill(s0[s0.size - 1], LANES))
    for t in range(0, s0.size, LANES):
        at = min(t, s0.size - LANES)
        simd.store(out, _MARGIN + at, simd.load(s0, at, LANES))


@inline
def _terms(
    padded: Array, event: Array, t: int, length: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return s0 - s, p, q and r for LANES samples from `t`, with zeros from `length` on."""
    at, inside = _MARGIN + t, lanes_between(0, length - t)
    s0 = simd.load(padded, at, LANES)
    one = simd.load(padded, at + 1, LANES) - simd.load(padded, at - 1, LANES)
    two = simd.load(padded, at + 2, LANES) + simd.load(padded, at - 2, LANES)
    three = simd.load(padded, at + 3, LANES) - simd.load(padded, at - 3, LANES)
    p, q, r = one * (1 / 2), (two - 2.0 * s0) * (1 / 4), (three - 3.0 * one) * (1 / 8)
    return (s0 - simd.load(event, t, LANES)) * inside, p * inside, q * inside, r * inside


def room_for_meta_signal(slots: int, samples: int) -> Array:
    return aligned_zeros((slots, samples + 2 * _MARGIN + LANES))


@helper
def shifted_residue(
    reference: Array, event: Array, order: int, bound: float, padded: Array
) -> tuple[float, float]:
    """Return (R², Δ) as `taylor.score_references` does, but without compression. `event` and the
    scratch `padded` come from `room_for_meta_signal`."""
    slots, length = reference.shape
    a = b = c = delta = residue = simd.fill(0.0, LANES)
    for slot in range(slots):
        _pad(reference[slot], padded[slot])
        for t in range(0, length, LANES):
            gap, p, q, r = _terms(padded[slot], event[slot], t, length)
            a, b, c = a + 3.0 * p * q + r * gap, b + p * p + q * gap, c + p * gap
    b, c = simd.fill(simd.total(b), LANES), simd.fill(simd.total(c), LANES)
    if order == 2:
        delta = shift_order2(c, b, bound)
    elif order == 3:
        delta = shift_order3(c, b, simd.fill(simd.total(a), LANES), bound)
    third = delta * (1 / 3 if order == 3 else 0.0)
    for slot in range(slots):
        for t in range(0, length, LANES):
            gap, p, q, r = _terms(padded[slot], event[slot], t, length)
            gap += delta * (p + delta * 0.5 * (q + third * r))
            residue += gap * gap
    return simd.total(residue), simd.least(delta)


@helper
def tolerant_chi2(
    reference: Array, event: Array, noise: float, jitter: float, give_up: float
) -> float:
    """Σ (s0 - s)² / (noise² + p² jitter²) over (slots, samples), until it exceeds `give_up`."""
    length = reference.shape[1]
    chi2 = 0.0
    for slot in range(reference.shape[0]):
        summed = simd.fill(0.0, LANES)
        for t in range(1, length - 1, LANES):
            at = min(t, length - 1 - LANES)
            after = simd.load(reference, (slot, at + 1), LANES)
            spread = (after - simd.load(reference, (slot, at - 1), LANES)) * (jitter / 2)
            gap = simd.load(reference, (slot, at), LANES) - simd.load(event, (slot, at), LANES)
            term = gap * gap / (spread * spread + noise * noise)
            summed += simd.if_less(simd.lane_numbers(LANES), t - at, 0.0, term)
        chi2 += simd.total(summed)
        for end, inner in ((0, 1), (length - 1, length - 2)):
            slope = (reference[slot, end] - reference[slot, inner]) * jitter / 2
            chi2 += (reference[slot, end] - event[slot, end]) ** 2 / (noise**2 + slope**2)
        if chi2 > give_up:
            break
    return chi2
