"""Drift an electron and a hole in small steps, and read the contacts by Shockley-Ramo."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.simulation.shape import CORE, GERMANIUM, Shape, region, segment_at
from psatool.kernels.simulation.velocity import ELECTRONS, HOLES, Triple, off_axis, velocity

LONGEST_DRIFT = 3000  # steps; a carrier that is still drifting then is not collected


class Fields(NamedTuple):
    """The potentials and the field, on a cubic lattice that reaches a little beyond the crystal."""

    origin: Array  # (3,) mm
    step: float  # mm
    rows: Array  # (nx, ny, nz) each node's row in the arrays below
    potential: Array  # V
    field: Array  # (rows, 3) V/mm
    weighting: Array  # (rows, channels rounded up to LANES) weighting potentials


class Medium(NamedTuple):
    shape: Shape
    fields: Fields
    speeds: Array  # drift speeds against field; see `velocity`
    off_axis: Array  # (carriers, 3), see `off_axis`
    lattice_axes: Array  # (3, 3) each row is the unit vector along a <100> axis
    trapping: tuple[float, float]  # the share of electrons, and of holes, trapped per mm of path
    is_p_type: bool = False  # whether the core collects the holes, and the segments the electrons


class Sampling(NamedTuple):
    period_ns: float
    rise_ns: Array  # (channels,) each preamplifier's time constant
    decay_ns: Array
    step_ns: float = 1.0  # the drift's time step; 4 ns is 4 times as fast, but blurs sharp bends


class InducedSignals(NamedTuple):
    """One row per hit."""

    waveforms: Array  # (hits, channels, samples) for a unit charge; the core is positive too
    segment: Array  # the segment that collected the charge, or -1
    drift_ns: Array  # (hits, 2) of the electron and the hole


@inline
def _cell(fields: Fields, at: Triple) -> tuple[int, int, int, float, float, float]:
    nx, ny, nz = fields.rows.shape
    u = min(max((at[0] - fields.origin[0]) / fields.step, 0.0), nx - 1.001)
    v = min(max((at[1] - fields.origin[1]) / fields.step, 0.0), ny - 1.001)
    w = min(max((at[2] - fields.origin[2]) / fields.step, 0.0), nz - 1.001)
    return int(u), int(v), int(w), u - int(u), v - int(v), w - int(w)


@inline
def _node(fields: Fields, cell: tuple, corner: int) -> tuple[int, float]:
    """The row and the trilinear weight of one of the cell's eight corners."""
    i, j, k, u, v, w = cell
    a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
    weight = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w)
    return fields.rows[i + a, j + b, k + c], weight


@inline
def _move(medium: Medium, carrier: int, start: Triple, probe: Triple, ns: float) -> Triple:
    """The point reached from `start` in `ns`, at the drift velocity of the point `probe`."""
    cell, field = _cell(medium.fields, probe), medium.fields.field
    fx = fy = fz = 0.0
    for corner in range(8):
        row, weight = _node(medium.fields, cell, corner)
        fx += weight * field[row, 0]
        fy += weight * field[row, 1]
        fz += weight * field[row, 2]
    axes = medium.lattice_axes
    fx, fy, fz = (
        axes[0, 0] * fx + axes[0, 1] * fy + axes[0, 2] * fz,
        axes[1, 0] * fx + axes[1, 1] * fy + axes[1, 2] * fz,
        axes[2, 0] * fx + axes[2, 1] * fy + axes[2, 2] * fz,
    )
    modelled = velocity(medium.speeds, carrier, fx, fy, fz)
    vx, vy, vz = off_axis(modelled, (fx, fy, fz), medium.off_axis[carrier])
    x = start[0] + ns * (axes[0, 0] * vx + axes[1, 0] * vy + axes[2, 0] * vz)
    y = start[1] + ns * (axes[0, 1] * vx + axes[1, 1] * vy + axes[2, 1] * vz)
    z = start[2] + ns * (axes[0, 2] * vx + axes[1, 2] * vy + axes[2, 2] * vz)
    return x, y, min(max(z, 0.0), medium.shape.length)


@helper
def _follow(
    medium: Medium, carrier: int, at: Triple, charge: Array, trapped: Array
) -> tuple[int, int]:
    """Drift one carrier's cloud, adding its signal to `charge` (steps, channels).

    The part that is trapped on the way stays where it is, and `trapped` (channels,) is scratch for
    what it induces. Returns the contact that collects the rest (-1 for none) and the steps taken.
    """
    moving, fields = 1.0 if carrier == HOLES else -1.0, medium.fields
    for first in range(0, charge.shape[1], LANES):
        simd.store(trapped, first, simd.fill(0.0, LANES))
    for t in range(LONGEST_DRIFT):
        place = region(medium.shape, at[0], at[1], at[2])
        if place != GERMANIUM and t > 0:
            core = medium.shape.channels.size
            contact = core if place == CORE else segment_at(medium.shape, at[0], at[1], at[2])
            trapped[contact] += moving
            for later in range(t, charge.shape[0]):
                for first in range(0, charge.shape[1], LANES):
                    total = simd.load(charge, (later, first), LANES) + simd.load(
                        trapped, first, LANES
                    )
                    simd.store(charge, (later, first), total)
            return contact, t
        to = _move(medium, carrier, at, _move(medium, carrier, at, at, 0.5), 1.0)
        path = np.sqrt((to[0] - at[0]) ** 2 + (to[1] - at[1]) ** 2 + (to[2] - at[2]) ** 2)
        cell, lost = _cell(fields, at), moving * medium.trapping[carrier] * path
        for first in range(0, charge.shape[1] if t < charge.shape[0] else 0, LANES):
            potential = simd.fill(0.0, LANES)
            for corner in range(8):
                row, weight = _node(fields, cell, corner)
                potential += simd.load(fields.weighting, (row, first), LANES) * weight
            fixed = simd.load(trapped, first, LANES)
            induced = simd.load(charge, (t, first), LANES) + fixed + potential * moving
            simd.store(charge, (t, first), induced)
            simd.store(trapped, first, fixed + potential * lost)
        at, moving = to, moving - lost
    return -1, LONGEST_DRIFT


@helper
def _amplify(charge: Array, chain: Array, integral: Array) -> None:
    """Fill `integral` with the running integral of each preamplifier's output.

    It is exact for a piecewise linear input. The rows of `chain` are each channel's rise time,
    exp(-1 / rise), exp(-1 / decay) - 1, and two of scratch. Channels are the inner loop because
    each time step depends on the one before.
    """
    rise, keep, loss, level, output = chain[0], chain[1], chain[2], chain[3], chain[4]
    for c in range(level.size):
        level[c] = output[c] = 0.0
    for t in range(1, charge.shape[0]):
        now, before, summed, earlier = charge[t], charge[t - 1], integral[t], integral[t - 1]
        for c in range(level.size):
            slope = level[c] * loss[c] + now[c] - before[c]
            lag = (output[c] - level[c] + slope * rise[c]) * keep[c] - slope * rise[c]
            new_output = level[c] + slope + lag
            summed[c] = earlier[c] + level[c] + slope / 2 - rise[c] * (new_output - output[c])
            level[c], output[c] = level[c] + slope, new_output


@inline
def _integral_at(integral: Array, channel: int, ns: float) -> float:
    if ns <= 0:
        return 0.0
    t = min(int(ns), integral.shape[0] - 2)
    low = simd.item(integral, (t, channel))
    return low + (ns - t) * (simd.item(integral, (t + 1, channel)) - low)


def make_pulses(
    medium: Medium, positions: Array, start_ns: Array, sampling: Sampling, samples: int
) -> InducedSignals:
    """Simulate pulses that start at `start_ns` (hits, channels), for `positions` (hits, 3), mm."""
    hits, channels = start_ns.shape
    unit = sampling.step_ns  # the kernel counts time in steps
    medium, start_ns = medium._replace(speeds=medium.speeds * unit), start_ns / unit
    sampling = Sampling(
        sampling.period_ns / unit, sampling.rise_ns / unit, sampling.decay_ns / unit
    )
    steps = (
        max(int(samples * sampling.period_ns - start_ns.min(initial=np.inf).clip(max=1e9)), 0) + 3
    )
    out = InducedSignals(
        np.zeros((hits, channels, samples), np.float32),
        np.zeros(hits, np.int16),
        np.zeros((hits, 2), np.float32),
    )
    charge = np.zeros((steps, medium.fields.weighting.shape[1]), np.float32)
    positions, start_ns = (np.array(a, np.float64, order="C") for a in (positions, start_ns))
    chain = np.zeros((5, charge.shape[1]))  # see `_amplify`
    with np.errstate(divide="ignore"):
        keep, loss = np.exp(-1 / sampling.rise_ns), np.expm1(-1 / sampling.decay_ns)
    chain[:3, :channels] = sampling.rise_ns, keep, loss
    period, integral = sampling.period_ns, np.zeros(charge.shape)
    trapped = np.zeros(charge.shape[1], np.float32)
    _make_pulses(medium, positions, start_ns, period, chain, charge, trapped, integral, out)
    out.drift_ns[:] *= unit
    return out


@kernel
def _make_pulses(
    medium: Medium,
    positions: Array,
    start_ns: Array,
    period: float,
    chain: Array,
    charge: Array,
    trapped: Array,
    integral: Array,
    out: InducedSignals,
) -> None:
    medium = by_pointer(medium)
    core = medium.shape.channels.size
    for hit in range(positions.shape[0]):
        for t in range(charge.shape[0]):
            for first in range(0, charge.shape[1], LANES):
                simd.store(charge, (t, first), simd.fill(0.0, LANES))
        at = (positions[hit, 0], positions[hit, 1], positions[hit, 2])
        for carrier in (ELECTRONS, HOLES):
            contact, out.drift_ns[hit, carrier] = _follow(medium, carrier, at, charge, trapped)
            if (carrier == HOLES) != medium.is_p_type:
                out.segment[hit] = contact if contact != core else -1
        _amplify(charge, chain, integral)
        for channel in range(core + 1):
            sign = -1.0 if (channel == core) != medium.is_p_type else 1.0
            before = _integral_at(integral, channel, -start_ns[hit, channel])
            for t in range(out.waveforms.shape[2]):
                after = _integral_at(integral, channel, (t + 1) * period - start_ns[hit, channel])
                out.waveforms[hit, channel, t] = sign * (after - before) / period
                before = after
