"""Evaluate, at each event's hits, how trapping and crosstalk change the measured energies."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import inline, kernel

TERMS = 20  # of a cubic polynomial in x, y and z
UNIT_MM = 10.0  # of those coordinates
SMALLEST_SEGMENT_KEV = 8.0  # a segment that has no hit is summed if the digitiser gives it more


class HitShares(NamedTuple):
    """Hits in the order of their events."""

    n_hits: Array  # (events,)
    segment: Array
    share: Array  # of the event's energy
    offset: Array  # (hits, 3) from the segment's centre, in UNIT_MM


@inline
def _fill_terms(x: float, y: float, z: float, out: Array) -> None:
    """Write the products of three factors out of (1, x, y, z), each once. The first is 1."""
    factors, k = (np.float32(1), np.float32(x), np.float32(y), np.float32(z)), 0
    for a in range(4):
        for b in range(a, 4):
            for c in range(b, 4):
                out[k], k = factors[a] * factors[b] * factors[c], k + 1


@kernel
def _all_terms(offsets: Array, out: Array) -> None:
    for row in range(len(offsets)):
        _fill_terms(offsets[row, 0], offsets[row, 1], offsets[row, 2], out[row])


def cubic_terms(offsets: Array) -> Array:
    """The terms (points, TERMS) of the cubic, at `offsets` (points, 3) in UNIT_MM."""
    out = np.empty((len(offsets), TERMS), np.float32)
    _all_terms(np.ascontiguousarray(offsets, np.float32), out)
    return out


def measured_shares(
    hits: HitShares, excess: Array, core: int, readings: Array
) -> tuple[Array, Array, Array]:
    """Find the share of each event's energy that its core reads, and that its hit segments read.

    `excess` is that of an `EnergyScale`. `readings` are the digitiser's (events, channels) in keV,
    or have no channels. Returns the two shares, and the sum of those segments' readings.
    """
    out = np.zeros((3, len(hits.n_hits)))
    summed, terms = np.zeros(excess.shape[1], np.int32), np.zeros(TERMS, np.float32)
    _measured_shares(hits, excess, core, readings, summed, terms, out)
    return out[0], out[1], out[2]


@inline
def _excess_at(excess: Array, segment: int, channel: int, terms: Array) -> float:
    value = np.float32(0)
    for k in range(TERMS):
        value += excess[segment, channel, k] * terms[k]
    return float(value)


@kernel
def _measured_shares(
    hits: HitShares,
    excess: Array,
    core: int,
    readings: Array,
    summed: Array,
    terms: Array,
    out: Array,
) -> None:
    stop = 0
    for event in range(len(hits.n_hits)):
        first, stop, count = stop, stop + hits.n_hits[event], 0
        for channel in range(readings.shape[1]):
            is_summed = channel != core and readings[event, channel] > SMALLEST_SEGMENT_KEV
            for hit in range(first, stop):
                is_summed |= hits.segment[hit] == channel
            if is_summed:
                summed[count], count = channel, count + 1
                out[2, event] += readings[event, channel]
        out[0, event] = out[1, event] = 1.0
        for hit in range(first, stop):
            segment, share = hits.segment[hit], hits.share[hit]
            _fill_terms(hits.offset[hit, 0], hits.offset[hit, 1], hits.offset[hit, 2], terms)
            if core >= 0:
                out[0, event] += share * _excess_at(excess, segment, core, terms)
            for k in range(count):
                out[1, event] += share * _excess_at(excess, segment, summed[k], terms)
