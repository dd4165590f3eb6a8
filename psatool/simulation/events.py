"""Seeded events with a known truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.chain import Response
from psatool.core.errors import PsaError
from psatool.core.recording import blocks
from psatool.core.threads import ordered_map
from psatool.kernels.simulation.shape import Shape
from psatool.simulation.faults import coloured_noise
from psatool.simulation.geometry import grid_points, inside
from psatool.simulation.photons import source_events
from psatool.simulation.simulator import Simulator

_BLOCK_ROWS = 256  # each block has its own random stream, so this is part of what a seed means
_MEAN_HOP_MM = 15.0  # from one interaction of a gamma ray to its next
_SMALLEST_HIT_KEV = 50.0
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
    isotope: str | None = None  # of a source, in place of the energies and the hits


def sample_type(source: Source, response: Response | None) -> type:
    return np.uint16 if response else np.float32 if source.kev_per_count is None else np.int16


def simulate_events(
    simulator: Simulator,
    source: Source,
    threads: int | None = None,
    response: Response | None = None,
) -> Iterator[tuple[Array, Table]]:
    """Blocks of waveforms, each with its rows of the truth table.

    With a `response`, they are unsigned counts on a baseline, and have its noise.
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
        sampling, delays = (
            sampling._replace(rise_ns=response.rise_ns, decay_ns=decay_ns),
            response.delay_ns,
        )
    baselines = np.random.default_rng([source.seed, 2**32 + 1]).uniform(
        *_BASELINES, (simulator.channels, 1)
    )

    def make(rows: slice) -> tuple[Array, Table]:
        rng = np.random.default_rng([source.seed, rows.start])
        count = rows.stop - rows.start
        event, positions, energy = _interactions(simulator.shape, source, grid, rows, rng)
        shift = rng.normal(source.shift_ns, source.jitter_ns, count)[event]
        pulses = simulator.pulses(positions, shift[:, None] + delays, sampling, source.samples)
        kev = np.zeros((count, simulator.channels, source.samples), np.float32)
        np.add.at(kev, event, pulses.waveforms * energy[:, None, None].astype(np.float32))
        if response:
            counts = (
                _read_out(kev, source, response)
                + baselines
                + coloured_noise(response, kev.shape, rng)
            )
        else:
            kev += source.noise_kev * rng.standard_normal(kev.shape, np.float32)
            counts = kev / (source.kev_per_count or 1)
        truth = {
            "event": event + rows.start,
            "segment": pulses.segment,
            **{f"{axis}_mm": positions[:, k].astype(np.float32) for k, axis in enumerate("xyz")},
            "energy": energy.astype(np.float32),
            "shift_ns": shift.astype(np.float32),
        }
        return _digitise(counts, sample_type(source, response)), truth

    return ordered_map(make, blocks(source.events, _BLOCK_ROWS), threads)


def _read_out(kev: Array, source: Source, response: Response) -> Array:
    """Crosstalk, gains and dead channels, in counts."""
    slopes = np.gradient(kev, source.sample_period_ns, axis=2) if kev.shape[2] > 1 else 0 * kev
    mixed = kev + response.proportional @ kev + response.differential_ns @ slopes
    return (
        mixed * (np.where(response.dead, 0, response.gain) / (source.kev_per_count or 1))[:, None]
    )


def _digitise(counts: Array, dtype: type) -> Array:
    if dtype is np.float32:
        return counts
    return np.round(counts).clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def _interactions(
    shape: Shape, source: Source, grid: Array | None, rows: slice, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each hit's event (counted from the block's first), position and energy."""
    count, (fewest, most) = rows.stop - rows.start, source.hits
    if source.isotope:
        return source_events(shape, source.isotope, count, rng)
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
                trial = rng.uniform(
                    low, (shape.radius, shape.radius, shape.length), (waiting.size, 3)
                )
            else:
                hop = rng.standard_normal((waiting.size, 3))
                hop *= rng.exponential(_MEAN_HOP_MM, (waiting.size, 1)) / np.linalg.norm(
                    hop, axis=1, keepdims=True
                )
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
