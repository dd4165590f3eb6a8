"""Compare an event with a reference on the samples themselves, both (slots, samples)."""

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.preprocess.traces import lanes_between
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.picks import mixer
from psatool.kernels.runtime.products import dot_products
from psatool.kernels.runtime.simd import LANES, Vector, single
from psatool.kernels.search.project import COMPONENTS, Projection, Space
from psatool.kernels.search.taylor import shift_order2, shift_order3
from psatool.kernels.search.window import Block, cut_channels

_sixteen_dots = dot_products(LANES, 1, COMPONENTS)
# A vector's samples moved by one, with the first or the last repeated.
_sample_before = mixer([0, *range(LANES - 1)])
_sample_after = mixer([*range(1, LANES), LANES - 1])
_MARGIN = 3  # samples on either side that the third derivative r needs


@helper
def meta_signal(
    block: Block,
    row: int,
    start: int,
    k: int,
    charge: float,
    space: Space,
    models: Array,
    scratch: Projection,
    out: Array,
) -> int:
    """Write the unit-charge meta-signal of an event's hit segment `k`, from sample `start`, to
    `out`, with the other segments' `models` subtracted. Returns the number of its live channels."""
    segments, samples = (
        block.pulses.segments[row, : block.pulses.n_segments[row]],
        scratch.samples[0],
    )
    cut_channels(block, row, start, space.channels[segments[k]], scratch.scalings, samples)
    used, length = 0, block.detector.window
    for slot, channel in enumerate(space.channels[segments[k]]):
        live = channel >= 0 and block.detector.gain[channel] != 0
        used += live
        scale = single(1 / charge if live else 0.0)
        for t in range(0, length, LANES):
            at = min(t, length - LANES)
            values = simd.load(samples, (channel, at), LANES) if live else simd.fill(0.0, LANES)
            simd.store(out, (slot, at), values * scale)
    for other, neighbour in enumerate(segments):
        if other == k:
            continue
        for slot, channel in enumerate(space.channels[segments[k]]):
            for place, shared in enumerate(space.channels[neighbour]):
                if shared == channel and channel >= 0 and block.detector.gain[channel] != 0:
                    for t in range(0, length, LANES):
                        at = min(t, length - LANES)
                        model = _sixteen_dots(space.axes, (neighbour, place, at), models, other)
                        model *= lanes_between(t - at, LANES) * (1 / charge)
                        simd.store(out, (slot, at), simd.load(out, (slot, at), LANES) - model)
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


@inline
def _chi2_terms(gap: Vector, difference: Vector, noise: float, jitter: float) -> Vector:
    """The terms of χ², for `gap` = s0 - s and `difference` = s0(t + 1) - s0(t - 1)."""
    spread = difference * (jitter / 2)
    return gap * gap / (spread * spread + noise * noise)


@helper
def tolerant_chi2(
    reference: Array, event: Array, noise: float, jitter: float, give_up: float
) -> float:
    """Σ (s0 - s)² / (noise² + p² jitter²) over (slots, samples), until it exceeds `give_up`."""
    last = reference.shape[1] - LANES  # where a channel's last vector starts
    unseen = lanes_between(-last % LANES, LANES)  # the lanes that no earlier vector holds
    chi2 = simd.fill(0.0, LANES)
    for slot in range(reference.shape[0]):
        s0 = simd.load(reference, (slot, 0), LANES)
        difference = simd.load(reference, (slot, 1), LANES) - _sample_before(s0, s0)
        chi2 += _chi2_terms(s0 - simd.load(event, (slot, 0), LANES), difference, noise, jitter)
        for t in range(LANES, last, LANES):
            gap = simd.load(reference, (slot, t), LANES) - simd.load(event, (slot, t), LANES)
            after = simd.load(reference, (slot, t + 1), LANES)
            difference = after - simd.load(reference, (slot, t - 1), LANES)
            chi2 += _chi2_terms(gap, difference, noise, jitter)
        s0 = simd.load(reference, (slot, last), LANES)
        difference = _sample_after(s0, s0) - simd.load(reference, (slot, last - 1), LANES)
        gap = s0 - simd.load(event, (slot, last), LANES)
        chi2 += _chi2_terms(gap, difference, noise, jitter) * unseen
        if simd.total(chi2) > give_up:
            break
    return simd.total(chi2)
