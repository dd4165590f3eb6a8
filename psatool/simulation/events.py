"""Simulate events with a known truth, reproducibly from a seed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, take
from psatool.core.chain import Response
from psatool.core.emitter import Emitter, Point
from psatool.core.errors import PsaError
from psatool.core.germanium import LINES
from psatool.core.recording import blocks
from psatool.core.threads import ordered_map
from psatool.electronics.response import shape_filters
from psatool.kernels.simulation.drift import Sampling
from psatool.kernels.simulation.shape import Shape
from psatool.simulation.circuits import FINE_STEP_NS, Circuit
from psatool.simulation.faults import coloured_noise, digitiser_energies
from psatool.simulation.geometry import grid_points, inside
from psatool.simulation.photons import IN_FRONT, source_events
from psatool.simulation.rate import earlier_tails, nearest_pulses, other_pulses
from psatool.simulation.simulator import START_NS, Simulator

_BLOCK_ROWS = 256  # each block has its own random stream, so this is part of what a seed means
_MEAN_HOP_MM = 15.0  # mean distance between a gamma ray's successive interaction points
_SMALLEST_HIT_KEV = 50.0  # keeps each hit well above the noise, if the event's energy allows
_MOST_FINE_STEPS = 10_000  # in a trace that passes a circuit, which bounds the memory
_BASELINES = (2000, 6000)  # counts


@dataclass(frozen=True)
class Source:
    """What to simulate; docs/simulator.md describes each field."""

    events: int
    seed: int = 0
    energies_kev: tuple[float, ...] = (300.0,)
    hits: tuple[int, int] = (1, 1)
    at_mm: tuple[float, ...] | None = None
    grid_mm: float | None = None
    shift_ns: float = 0.0
    jitter_ns: float = 10.0
    noise_kev: float = 3.0
    sample_period_ns: float = 10.0
    samples: int = 60
    kev_per_count: float | None = None
    isotope: str | None = None  # a source, which replaces `energies_kev` and `hits`
    lines_kev: tuple[float, ...] = ()  # the same, for equally strong lines of any energy
    source_mm: Point | None = None
    beta: float | None = None
    beam_direction: Point | None = None
    rate_khz: float | None = None

    @property
    def lines(self) -> dict[float, float]:
        """The intensity of each line, by keV. It is empty unless photons are tracked."""
        return LINES[self.isotope] if self.isotope else dict.fromkeys(self.lines_kev, 1.0)


class SimulatedBlock(NamedTuple):
    waveforms: Array  # (events, channels, samples)
    truth: Table  # a row for each hit
    columns: Table  # a row for each event: the digitiser's energies, if photons were tracked
    pile_up: Table  # a row for each event, if there is a counting rate


def sample_type(source: Source, response: Response | None) -> type:
    return np.uint16 if response else np.float32 if source.kev_per_count is None else np.int16


def simulate_events(
    simulator: Simulator,
    source: Source,
    threads: int | None = None,
    response: Response | None = None,
    circuits: list[Circuit] | None = None,
) -> Iterator[SimulatedBlock]:
    """Yield the events, a few hundred at a time.

    If a `response` is given, the waveforms are unsigned counts on a baseline, and have its noise.
    `circuits`, one for each channel, replace its preamplifiers.
    """
    grid = grid_points(simulator.shape, source.grid_mm) if source.grid_mm else None
    if source.at_mm and not inside(simulator.shape, np.array([source.at_mm]))[0]:
        raise PsaError(f"the point {source.at_mm} is not in the germanium; choose another --at")

    sampling, delays = simulator.sampling(source.sample_period_ns), np.zeros(1)
    if response:
        if len(response.gain) != simulator.channels:
            raise PsaError(
                f"it has {simulator.channels} channels; the calibration has {len(response.gain)}"
            )
        with np.errstate(divide="ignore"):
            decay_ns = 1000 / response.decay_per_us
        sampling = sampling._replace(rise_ns=response.rise_ns, decay_ns=decay_ns)
        delays = response.delay_ns
    steps = max(round(source.sample_period_ns / FINE_STEP_NS), 1) if circuits else 1  # in a sample
    if circuits:
        if source.samples * steps > _MOST_FINE_STEPS:
            raise PsaError(f"--electronics allows at most {_MOST_FINE_STEPS // steps:,} samples")
        step_ns = sampling.period_ns / steps
        sampling = sampling._replace(period_ns=step_ns, rise_ns=0 * sampling.rise_ns)
        delays = delays + (source.sample_period_ns - step_ns) / 2

    def make(rows: slice) -> SimulatedBlock:
        rng = np.random.default_rng([source.seed, rows.start])
        count = rows.stop - rows.start
        event, positions, energy = _interactions(simulator.shape, source, grid, rows, rng)
        shift = rng.normal(source.shift_ns, source.jitter_ns, count)[event]
        own, pile_up = slice(len(event)), {}  # the hits of other pulses come after these
        if source.rate_khz:
            span_ns = -START_NS, source.samples * source.sample_period_ns - START_NS
            copied, host, at_ns = other_pulses(event, span_ns, source.rate_khz, rng)
            apart_ns = at_ns - shift[np.searchsorted(event, host)]
            pile_up = nearest_pulses(host, apart_ns, energy[copied], count)
            positions, energy = np.r_[positions, positions[copied]], np.r_[energy, energy[copied]]
            event, shift = np.r_[event, host], np.r_[shift, at_ns]
        pulses, segment = _cloud_pulses(
            simulator, positions, shift[:, None] + delays, sampling, source.samples * steps, rng
        )
        kev = np.zeros((count, *pulses.shape[1:]), np.float32)
        np.add.at(kev, event, pulses * energy[:, None, None].astype(np.float32))
        if circuits:
            for channel, circuit in enumerate(circuits):
                kev[:, channel] = circuit.filter(kev[:, channel], sampling.period_ns)
            kev = kev.reshape(count, simulator.channels, source.samples, steps).mean(axis=3)
        elif response and response.step_shape.any():
            filters = shape_filters(response.step_shape, source.samples)
            kev += np.einsum("cut,nct->ncu", filters, kev)
        if source.rate_khz or source.lines:
            charges = simulator.collected(positions)[0] * energy[:, None]
        if source.rate_khz:
            heights = np.zeros(kev.shape[:2])
            np.add.at(heights, event[own], charges[own])
            times_ns = np.arange(source.samples) * source.sample_period_ns
            kev += earlier_tails(heights, sampling.decay_ns, times_ns, source.rate_khz, rng)
        waveforms = _digitised(kev, source, response, rng)
        truth = {
            "event": event + rows.start,
            "segment": segment,
            **{f"{axis}_mm": positions[:, k].astype(np.float32) for k, axis in enumerate("xyz")},
            "energy": energy.astype(np.float32),
            "shift_ns": shift.astype(np.float32),
        }
        truth, columns = take(truth, own), {}
        if source.lines:
            firsts = np.searchsorted(event[own], event[own])
            truth["order"] = (np.arange(own.stop) - firsts).astype("i2")
            columns = digitiser_energies(event, charges, count, response, source.seed, rng)
        return SimulatedBlock(waveforms, truth, columns, pile_up)

    return ordered_map(make, blocks(source.events, _BLOCK_ROWS), threads)


def _cloud_pulses(
    simulator: Simulator,
    positions: Array,
    shift_ns: Array,
    sampling: Sampling,
    samples: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The pulses of unit charges at `positions`, and the segment that collects most of each.

    A cloud is six equal charges at the corners of a randomly turned octahedron.
    """
    if not (sigma_mm := simulator.crystal.drift.cloud_mm):
        return simulator.pulses(positions, shift_ns, sampling, samples)[:2]
    axes = np.linalg.qr(rng.standard_normal((len(positions), 3, 3)))[0].swapaxes(0, 1)
    pulses, segments = np.zeros((len(positions), simulator.channels, samples), np.float32), []
    for corners in positions + np.sqrt(3) * sigma_mm * np.concatenate([axes, -axes]):
        corners = np.where(inside(simulator.shape, corners)[:, None], corners, positions)
        part = simulator.pulses(corners, shift_ns, sampling, samples)
        pulses += part.waveforms / 6
        segments.append(part.segment)
    votes = (np.array(segments)[:, None] == segments).sum(axis=0)
    return pulses, np.choose(votes.argmax(axis=0), segments)


def _digitised(
    kev: Array, source: Source, response: Response | None, rng: np.random.Generator
) -> Array:
    """Turn signals in keV into samples: add the noise, and any crosstalk, gains and baselines."""
    kev_per_count = source.kev_per_count or 1
    if response:
        slopes = np.gradient(kev, source.sample_period_ns, axis=2) if kev.shape[2] > 1 else 0 * kev
        mixed = kev + response.proportional @ kev + response.differential_ns @ slopes
        gains = np.where(response.dead, 0, response.gain)[:, None] / kev_per_count
        for_all_blocks = np.random.default_rng([source.seed, 2**32 + 1])
        baselines = for_all_blocks.uniform(*_BASELINES, gains.shape)
        counts = mixed * gains + baselines + coloured_noise(response, kev.shape, rng)
    else:
        kev += source.noise_kev * rng.standard_normal(kev.shape, np.float32)
        counts = kev / kev_per_count
    if (dtype := sample_type(source, response)) is np.float32:
        return counts
    return np.round(counts).clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def _interactions(
    shape: Shape, source: Source, grid: Array | None, rows: slice, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw the hits. Returns each one's event (from `rows.start`), position (mm) and keV."""
    count, (fewest, most) = rows.stop - rows.start, source.hits
    if source.lines:
        emitter = IN_FRONT.replaced(Emitter(source.source_mm, source.beta, source.beam_direction))
        return source_events(shape, source.lines, count, rng, emitter.completed(False))
    positions = np.zeros((count, most, 3))
    if source.at_mm:
        positions[:, 0] = source.at_mm
    elif grid is not None:
        positions[:, 0] = rng.choice(grid, count)
    for hit in range(0 if source.at_mm is None and grid is None else 1, most):
        waiting = np.arange(count)
        while waiting.size:
            if hit == 0:
                low = (-shape.radius, -shape.radius, 0)
                high = (shape.radius, shape.radius, shape.length)
                trial = rng.uniform(low, high, (waiting.size, 3))
            else:
                hop = rng.standard_normal((waiting.size, 3))
                lengths = np.linalg.norm(hop, axis=1, keepdims=True)
                hop *= rng.exponential(_MEAN_HOP_MM, lengths.shape) / lengths
                trial = positions[waiting, hit - 1] + hop
            if source.grid_mm:
                trial = (np.floor(trial / source.grid_mm) + 0.5) * source.grid_mm
            positions[waiting, hit] = trial
            waiting = waiting[~inside(shape, trial)]

    n_hits = rng.integers(fewest, most + 1, (count, 1))
    used = np.arange(most) < n_hits
    total = np.array(source.energies_kev)[
        np.arange(rows.start, rows.stop) % len(source.energies_kev), None
    ]
    shares = rng.exponential(1, (count, most)) * used
    floor = np.minimum(_SMALLEST_HIT_KEV, total / (2 * n_hits))
    energy = floor + (total - floor * n_hits) * shares / shares.sum(axis=1, keepdims=True)
    return np.nonzero(used)[0], positions[used], energy[used]
