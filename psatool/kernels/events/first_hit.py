"""The probability that each hit of an event was its photon's first interaction.

An order of the hits has the likelihood

    entry x Π (Klein-Nishina x agreement of the angles x flight to the next hit) x last hit,

and a hit's probability is the sum over the orders that begin with it. A photon's energy depends
only on which hits lie behind it, so that sum is a recursion over subsets of the hits. The vector
lanes hold eight values of the energy that finally escapes, of which the first is none.
docs/spectra.md explains the factors.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from psatool.core import germanium
from psatool.core.arrays import Array, aligned_zeros
from psatool.core.germanium import COMPTON_PER_MM, ELECTRON_KEV
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.simd import Vector

MOST_ORDERED = 6  # hits; the energy of any smaller ones goes to the nearest of these
X, Y, Z, ENERGY, SIGMA_X, SIGMA_Y, SIGMA_Z, XY, XZ, YZ, SIGMA_ENERGY, HIT_VALUES = range(12)
ESCAPE_EDGES_KEV = (30.0, 110.0, 190.0, 300.0, 480.0, 800.0, 1500.0, 3500.0)  # lanes 1 to 7
WAY_OUT_MM = 25.0  # the germanium that an escaping photon typically crosses
MERGED_KEV = 18.0  # over a photon's energy: the chance that it scatters and ends within one hit
ELECTRON_MM_PER_KEV = 3e-4  # rms, from an interaction to the centre of its electron's deposit
BINDING_RADIANS, BINDING_KEV = 0.02, 2.0  # the blur of Compton's formula by the electron's motion
ANNIHILATION_MM = 20.0  # the mean free path of 511 keV
# Of a pair's two photons: the chances that just one, or both, are absorbed whole; and of anything.
PAIR_PEAKS, PAIR_CONTINUUM, PAIR_OF_THIS_FOLD = (0.3, 0.1), 0.6, 0.25
STEP_SCALE = 1e7  # on each hit's likelihood, which keeps the product within float32
ROOT_KEV_STEP, TABLE_ROWS = 0.125, 1200  # the coefficients are tabulated by √keV, up to 22 MeV
TOTAL, LAST, PAIR = range(3)  # the table's columns
_SOURCE, _WIDTH = MOST_ORDERED, 8


class Tolerances(NamedTuple):
    """What allows for wrong hits. `benchmarks/tune_first_hit.py` scores other values.

    The defaults are a little more cautious than its best, since its basis is exact.
    """

    unrelated: float = 0.1  # the chance that a hit hides two, so that its angle says nothing
    power: float = 0.8  # to which each likelihood is raised
    by_energy: float = 0.03  # the share of the probability that goes by the hits' energies alone


class Orderings(NamedTuple):
    chosen: Array  # (MOST_ORDERED,) the rows of the hits that are ordered
    energy: Array  # (MOST_ORDERED,)
    flights: Array  # (from, to, 5) the direction, the length in mm, and the direction's variance
    angles: Array  # (from, at, to, 2) the cosine of the scattering angle, and its variance
    photon: Array  # (subsets, 2, lanes) the photon's keV and attenuation after those hits
    onward: Array  # (subsets, from, at, lanes) the likelihood of all from the hit `at` onwards
    reach: Array  # (MOST_ORDERED, lanes)


@cache
def coefficients() -> tuple[Array, Array]:
    """Tabulate the attenuation per mm; and the escaping keV, its variance and its weight."""
    kev = (np.arange(TABLE_ROWS).clip(min=1) * ROOT_KEV_STEP) ** 2
    photo, compton = germanium.absorption_per_mm(kev), germanium.scattering_per_mm(kev)
    pair, last = germanium.pairs_per_mm(kev), photo + compton * (MERGED_KEV / kev).clip(max=0.3)
    edges = np.array(ESCAPE_EDGES_KEV)
    middles, widths = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges)
    leaves = np.exp(-WAY_OUT_MM * np.interp(middles, kev, photo + compton + pair))
    escapes = [np.r_[0, middles], np.r_[0, widths**2 / 12], np.r_[1, widths * leaves]]
    return np.column_stack([photo + compton + pair, last, pair]).astype("f4"), np.array(
        escapes, "f4"
    )


def first_probabilities(
    n_hits: Array, hits: Array, source_mm: Array, tolerances: Tolerances | None = None
) -> Array:
    """Return the probability of each of `hits`, (HIT_VALUES, hits) in mm and keV, by event."""
    n, out = MOST_ORDERED, np.ones(hits.shape[1], np.float32)
    shapes = (n,), (n + 1, n, 5), (n + 1, n, n, 2), ((1 << n), 2, _WIDTH)
    floats = map(aligned_zeros, (*shapes, ((1 << n), n + 1, n, _WIDTH), (n, _WIDTH)))
    scratch = Orderings(np.zeros(n, np.int64), *floats)
    given = n_hits.astype(np.int64), np.ascontiguousarray(hits, "f4"), np.array(source_mm, "f8")
    _first_probabilities(*given, tolerances or Tolerances(), *coefficients(), scratch, out)
    return out


@inline
def _coefficient(table: Array, kev: float, column: int) -> float:
    return table[int(min(TABLE_ROWS - 1.0, np.sqrt(kev) / ROOT_KEV_STEP + 0.5)), column]


@inline
def _surviving(paths: Vector) -> Vector:
    """Nearly exp(-paths), for a number of mean free paths. It falls more slowly beyond three."""
    return 1.0 / (1.0 + paths * (1.0 + paths * (0.5 + paths * (1 / 6 + paths * (1 / 24)))))


@inline
def _peak(offset: Vector, variance: Vector) -> Vector:
    """Student's density with two degrees of freedom, whose tails forgive a wrong error bar."""
    spread = variance * 2.0 + offset * offset
    return variance / (spread * simd.sqrt(spread))


@inline
def _distance_squared(hits: Array, a: int, b: int) -> float:
    x, y, z = hits[X, a] - hits[X, b], hits[Y, a] - hits[Y, b], hits[Z, a] - hits[Z, b]
    return x * x + y * y + z * z


@helper
def _choose(hits: Array, first: int, count: int, scratch: Orderings) -> int:
    """List the largest hits, with the energy of the others added. Returns how many they are."""
    n = 0
    for is_second_pass in range(1 + (count > MOST_ORDERED)):
        for row in range(first, first + count):
            rank, kev = 0, hits[ENERGY, row]
            for other in range(first, first + count):
                rank += hits[ENERGY, other] > kev or (hits[ENERGY, other] == kev and other < row)
            if rank < MOST_ORDERED and not is_second_pass:
                scratch.chosen[n], scratch.energy[n], n = row, kev, n + 1
            elif rank >= MOST_ORDERED and is_second_pass:
                nearest, least = 0, np.inf
                for k in range(n):
                    squared = _distance_squared(hits, row, scratch.chosen[k])
                    if squared < least:
                        nearest, least = k, squared
                scratch.energy[nearest] += kev
    return n


@inline
def _variance_across(hits: Array, row: int, u: float, v: float, w: float) -> float:
    """The variance of an interaction's position, on an axis across the direction (u, v, w)."""
    x, y, z = hits[SIGMA_X, row], hits[SIGMA_Y, row], hits[SIGMA_Z, row]
    whole, x, y, z = x * x + y * y + z * z, x * u, y * v, z * w
    mixed = x * y * hits[XY, row] + x * z * hits[XZ, row] + y * z * hits[YZ, row]
    across = max(whole - (x * x + y * y + z * z + 2 * mixed), 0.0) / 2
    return across + (ELECTRON_MM_PER_KEV * hits[ENERGY, row]) ** 2


@helper
def _measure_geometry(hits: Array, n: int, source: Array, scratch: Orderings) -> None:
    """Fill `flights` and `angles`."""
    flights, chosen = scratch.flights, scratch.chosen
    for b in range(n):
        for a in range(-1, n):
            u, v, w = (
                float(hits[X, chosen[b]]),
                float(hits[Y, chosen[b]]),
                float(hits[Z, chosen[b]]),
            )
            if a < 0:
                u, v, w = u - source[0], v - source[1], w - source[2]
            else:
                u, v, w = u - hits[X, chosen[a]], v - hits[Y, chosen[a]], w - hits[Z, chosen[a]]
            length = np.sqrt(u * u + v * v + w * w + 1e-6)
            u, v, w = u / length, v / length, w / length
            blur = _variance_across(hits, chosen[b], u, v, w)
            blur += _variance_across(hits, chosen[a], u, v, w) if a >= 0 else 0.0
            flight = flights[_SOURCE if a < 0 else a, b]
            flight[0], flight[1], flight[2] = u, v, w
            flight[3], flight[4] = np.sqrt(length**2 + blur), blur / (length**2 + blur)
    for before in range(-1, n):
        a = _SOURCE if before < 0 else before
        for b in range(n):
            for c in range(n):
                come, go = flights[a, b], flights[b, c]
                cosine = come[0] * go[0] + come[1] * go[1] + come[2] * go[2]
                variance = come[4] + go[4] + BINDING_RADIANS**2
                scratch.angles[a, b, c, 0] = cosine
                scratch.angles[a, b, c, 1] = max(1 - cosine**2, 0.0) * variance + variance**2 / 2


@helper
def _follow_photon(n: int, table: Array, escapes: Array, scratch: Orderings) -> None:
    """Fill `photon` for every subset of the hits."""
    for done in range(1 << n):
        left = 0.0
        for k in range(n):
            left += 0.0 if done >> k & 1 else scratch.energy[k]
        for lane in range(_WIDTH):
            kev = max(left + escapes[0, lane], 1.0)
            scratch.photon[done, 0, lane] = kev
            scratch.photon[done, 1, lane] = _coefficient(table, kev, TOTAL)


@helper
def _interact(
    hits: Array,
    n: int,
    done: int,
    b: int,
    unrelated: float,
    table: Array,
    escapes: Array,
    scratch: Orderings,
) -> None:
    """Fill `onward` for the hit `b`, as the latest of the subset `done`."""
    earlier = done ^ 1 << b
    before = 1.0 / simd.load(scratch.photon, (earlier, 0), _WIDTH)  # these two are per keV
    after = 1.0 / simd.load(scratch.photon, (done, 0), _WIDTH)
    cosine = 1.0 - (after - before) * ELECTRON_KEV
    by_deposit, by_escape = after * after * ELECTRON_KEV, (after * after - before * before)
    variance = (
        by_deposit * by_deposit * (hits[SIGMA_ENERGY, scratch.chosen[b]] ** 2 + BINDING_KEV**2)
    )
    variance += by_escape * by_escape * ELECTRON_KEV**2 * simd.load(escapes, 1, _WIDTH)
    variance, possible = simd.minimum(variance, 1.0), simd.maximum(cosine, -1.0)
    scatters = after / before + before / after - 1.0 + possible * possible
    scatters *= before * before * (COMPTON_PER_MM * ELECTRON_KEV)

    is_last = done == (1 << n) - 1
    if is_last:
        beyond = cosine - possible
        leaves = scatters * _surviving(beyond * beyond / variance) * simd.load(escapes, 2, _WIDTH)
        absorbed = _coefficient(table, scratch.energy[b], LAST)
        scatters = simd.if_less(simd.lane_numbers(_WIDTH), 0.5, absorbed, leaves)
    attenuation = simd.load(scratch.photon, (done, 1), _WIDTH)
    for c in range(n):
        if not done >> c & 1:
            length = scratch.flights[b, c, 3]
            arrives = _surviving(attenuation * length) * (STEP_SCALE / (2 * np.pi * length**2))
            simd.store(
                scratch.reach, c, arrives * simd.load(scratch.onward, (done | 1 << c, b, c), _WIDTH)
            )
    for came in range(n if earlier else 1):
        if earlier and not earlier >> came & 1:
            continue
        a, total = came if earlier else _SOURCE, simd.fill(1.0 * is_last, _WIDTH)
        for c in range(n):
            if not done >> c & 1:
                angle = scratch.angles[a, b, c]
                agrees = _peak(cosine - angle[0], variance + angle[1]) * (1 - unrelated)
                total += (agrees + unrelated / 2) * simd.load(scratch.reach, c, _WIDTH)
        simd.store(scratch.onward, (done, a, b), total * scatters)


@helper
def _as_pair(hits: Array, n: int, b: int, table: Array, scratch: Orderings) -> float:
    """The likelihood that hit `b` is a pair, and that the others are its annihilation photons'."""
    kev, rest = scratch.energy[b] + 2 * ELECTRON_KEV, scratch.photon[1 << b, 0, 0]
    variance = hits[SIGMA_ENERGY, scratch.chosen[b]] ** 2 + 4 * BINDING_KEV**2
    density = PAIR_CONTINUUM / (2 * ELECTRON_KEV) * min(1.0, 2 * ELECTRON_KEV / rest) ** 8
    for photons in range(1, 3):
        spread = 2 * variance + (rest - photons * ELECTRON_KEV) ** 2
        density += PAIR_PEAKS[photons - 1] * variance / (spread * np.sqrt(spread))
    likelihood, placed = _coefficient(table, kev, PAIR) / kev * density * PAIR_OF_THIS_FOLD, 0
    for c in range(n):
        if c != b:
            nearby = 0.0  # the density of hit c about any other
            for a in range(n):
                paths = scratch.flights[a, c, 3] / ANNIHILATION_MM
                nearby += 0.0 if a == c else 1 / (paths**2 * (1 + paths * (1 + paths / 2)))
            likelihood *= STEP_SCALE * nearby / ((n - 1) * 4 * np.pi * ANNIHILATION_MM**3)
            likelihood *= (placed + 1) * placed / rest if placed else 1.0
            placed += 1
    return likelihood


@kernel
def _first_probabilities(
    n_hits: Array,
    hits: Array,
    source: Array,
    tolerances: Tolerances,
    table: Array,
    escapes: Array,
    scratch: Orderings,
    out: Array,
) -> None:
    stop = 0
    for count in n_hits:
        first, stop = stop, stop + count
        if count < 2:
            continue
        n = _choose(hits, first, count, scratch)
        _measure_geometry(hits, n, source, scratch)
        _follow_photon(n, table, escapes, scratch)
        for done in range((1 << n) - 1, 0, -1):
            for b in range(n):
                if done >> b & 1:
                    _interact(hits, n, done, b, tolerances.unrelated, table, escapes, scratch)

        nearest, summed, deposited = np.inf, 0.0, 0.0
        for b in range(n):
            nearest = min(nearest, scratch.flights[_SOURCE, b, 3])
        for row in range(first, stop):
            out[row], deposited = 0.0, deposited + hits[ENERGY, row]
        kev, attenuation = (
            simd.load(scratch.photon, (0, 0), _WIDTH),
            simd.load(scratch.photon, (0, 1), _WIDTH),
        )
        for b in range(n):
            distance = scratch.flights[_SOURCE, b, 3]
            enters = _surviving(attenuation * (distance - nearest)) * (nearest / distance) ** 2
            scattered = simd.load(scratch.onward, (1 << b, _SOURCE, b), _WIDTH) / kev
            likelihood = simd.total(enters * scattered) + simd.lane(enters, 0) * _as_pair(
                hits, n, b, table, scratch
            )
            out[scratch.chosen[b]] = likelihood**tolerances.power
            summed += out[scratch.chosen[b]]
        share = tolerances.by_energy if 0 < summed < np.inf else 1.0
        for row in range(first, stop):
            by_order = (1 - share) * out[row] / summed if share < 1 else 0.0
            out[row] = by_order + share * hits[ENERGY, row] / deposited
