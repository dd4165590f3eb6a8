"""Draw an ordinary run from a seed, with all of its conditions varied together.

To add a condition, draw it in `draw`, and name it in `conditions`. To add a fault, add to `FAULTS`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables, positions
from psatool.core.chain import Readout, Response
from psatool.electronics.response import ideal_response
from psatool.simulation.events import Source, simulate_events
from psatool.simulation.faults import typical_faults
from psatool.simulation.simulator import START_NS, Simulator

CORE, CHANNELS = 36, 37
_BASELINE_COUNTS = 3000
_HIGHEST_COUNTS = 6000  # of a pulse, so that its negative image charges stay within range
_HEALTHY_LAG_NS = 7.0  # of the core; more is a fault, which may be corrected
_MARGIN_NS = 400.0  # simulated on each side of a trace, so that its trigger can be moved


@dataclass
class Run:
    """A run's traces and columns, and what is true of each of its events."""

    waveforms: Array
    attributes: dict[str, float]
    columns: Table
    kev: Array
    centre_mm: Array  # energy-weighted; NaN for a pulser event
    is_piled_up: Array
    is_healthy: Array  # False if no method could locate it: a pulser, or information is gone
    calibration: Readout | None  # the true read-out, if the user is taken to have calibrated
    basis_matches: bool
    conditions: list[str]
    faults: list[str] = field(default_factory=list)


def _noise(rng: np.random.Generator, like: Array, rms: float) -> Array:
    return rms * rng.standard_normal(like.shape, np.float32)


def _dead(rng: np.random.Generator, counts: Array, rms: float) -> None:
    channel = rng.integers(CHANNELS)
    counts[:, channel] = _noise(rng, counts[:, channel], rms)


def _board_off(rng: np.random.Generator, counts: Array, rms: float) -> None:
    counts[:, 9 * rng.integers(4) + np.arange(9)] = -_BASELINE_COUNTS


def _inverted(rng: np.random.Generator, counts: Array, rms: float) -> None:
    counts[:, rng.integers(CORE)] *= -1


def _swapped(rng: np.random.Generator, counts: Array, rms: float) -> None:
    pair = rng.choice(CORE, 2, replace=False)
    counts[:, pair] = counts[:, pair[::-1]]


def _late_board(rng: np.random.Generator, counts: Array, rms: float) -> None:
    board, samples = 9 * rng.integers(4) + np.arange(9), rng.integers(2, 4)
    counts[:, board, samples:] = counts[:, board, :-samples]


def _gain(rng: np.random.Generator, counts: Array, rms: float) -> None:
    counts[:, rng.integers(CORE)] *= rng.choice([0.6, 0.75, 1.3])


def _noisy_channel(rng: np.random.Generator, counts: Array, rms: float) -> None:
    channel = rng.integers(CORE)
    counts[:, channel] += _noise(rng, counts[:, channel], rng.uniform(4, 10) * rms)


def _more_noise(rng: np.random.Generator, counts: Array, rms: float) -> None:
    counts += _noise(rng, counts, rms)


def _pick_up(rng: np.random.Generator, counts: Array, rms: float) -> None:
    phases = rng.uniform(0, 2 * np.pi, (len(counts), 1, 1))
    counts += 4 * rms * np.sin(rng.uniform(0.15, 0.6) * np.arange(counts.shape[2]) + phases)


def _spikes(rng: np.random.Generator, counts: Array, rms: float) -> None:
    rows = np.flatnonzero(rng.random(len(counts)) < 0.1)
    counts[(rows, *(rng.integers(size, size=len(rows)) for size in counts.shape[1:]))] += 1024


# Each damages (events, channels, samples) in place. They are in counts, on baselines of zero.
FAULTS: list[Callable[[np.random.Generator, Array, float], None]] = [
    *(_dead, _dead, _board_off, _inverted, _swapped, _late_board, _gain),
    *(_noisy_channel, _more_noise, _pick_up, _spikes),
]


def _read_out(rng: np.random.Generator, simulator: Simulator, kind: str, rms: float) -> Response:
    """Draw the electronics. The core's gain is 1, so that `kev_per_count` is right for it."""
    if kind == "ideal":
        decay = np.full(CHANNELS, 1 / rng.uniform(40, 60))
        return ideal_response(CHANNELS)._replace(noise=np.full(CHANNELS, rms), decay_per_us=decay)
    response = typical_faults(simulator.crystal, rms, int(rng.integers(2**31)))
    return response._replace(gain=response.gain / response.gain[CORE])


def _source(rng: np.random.Generator) -> Source:
    """Draw the photons, the rate and the sampling. One line at least is above 500 keV."""
    lines = np.exp(rng.uniform(np.log([500, 30, 30, 30]), np.log(10_000)))[: rng.integers(1, 5)]
    energies = tuple(lines.round().tolist())
    period_ns = rng.choice([10.0, 4.0, 5.0, 8.0, 12.5, 16.0], p=[0.7, *[0.06] * 5])
    before_ns, after_ns = rng.choice([70, 100, 200, 300, 600]), rng.uniform(520, 1100)
    is_tracked = rng.random() < 0.6
    rate_khz = float(np.exp(rng.uniform(0, np.log(300)))) if rng.random() < 0.45 else None
    highest_kev = max(energies) * max(1, (rate_khz or 0) / 60)  # the tails take up range too
    return Source(
        events=int(rng.choice([400, 1500, 3000, 7000], p=[0.15, 0.4, 0.3, 0.15])),
        seed=int(rng.integers(2**31)),
        energies_kev=energies,
        lines_kev=energies if is_tracked else (),
        hits=(1, int(rng.integers(1, 4))),
        shift_ns=before_ns + _MARGIN_NS - START_NS,
        jitter_ns=rng.uniform(2, min(25, before_ns / 8)),
        sample_period_ns=period_ns,
        samples=round((before_ns + after_ns + 2 * _MARGIN_NS) / period_ns),
        kev_per_count=max(rng.uniform(0.3, 1.0), highest_kev / _HIGHEST_COUNTS),
        rate_khz=rate_khz,
    )


def _span(rng: np.random.Generator, events: int) -> slice:
    """Draw the events of a fault: all of them, the first, the last, or some in the middle."""
    first, stop = np.sort(rng.integers(events // 5, 4 * events // 5, 2))
    stop += events // 6
    spans = [slice(0, events), slice(0, stop), slice(first, events), slice(first, stop)]
    return spans[rng.integers(4)]


def draw(seed: int, simulator: Simulator) -> Run:
    rng = np.random.default_rng(seed)
    kind = rng.choice(["ideal", "uncalibrated", "calibrated"], p=[0.5, 0.3, 0.2])
    source, noise_kev = _source(rng), rng.uniform(1.5, 4.5)
    kev_per_count = source.kev_per_count
    rms = noise_kev / kev_per_count
    response = _read_out(rng, simulator, kind, rms)
    count, period_ns = source.events, source.sample_period_ns
    traces, truths, _, others = zip(*simulate_events(simulator, source, 1, response), strict=True)
    counts, truth = np.concatenate(traces).astype(np.float32), concatenate_tables(truths)
    counts -= np.percentile(counts[:, :, :8].mean(axis=2), 30, axis=0).round()[:, None]
    kev = np.bincount(truth["event"], truth["energy"], count)
    moments = (positions(truth) * truth["energy"][:, None]).T
    centre_mm = np.column_stack([np.bincount(truth["event"], m, count) / kev for m in moments])
    conditions = [
        f"{count} events, {kind}, noise {noise_kev:.1f} keV, {period_ns:g} ns",
        f"{'photons' if source.lines else 'hits'} of {source.energies_kev} keV",
        f"{source.shift_ns + START_NS - _MARGIN_NS:.0f} ns before the pulse",
    ]

    # The trigger walks with the energy, and may be moved once.
    late_ns = np.zeros(count)
    if rng.random() < 0.3:
        late_ns += rng.uniform(10, 60) * (300 / kev).clip(max=4) ** 0.5
        conditions.append("walk")
    if rng.random() < 0.1:
        late_ns[rng.integers(count // 4, 3 * count // 4) :] += rng.uniform(60, 150)
        conditions.append("the trigger moves")
    samples = source.samples - round((2 * _MARGIN_NS - late_ns.max()) / period_ns)
    first = np.round((_MARGIN_NS - late_ns) / period_ns).astype(int)
    counts = np.take_along_axis(counts, (first[:, None] + np.arange(samples))[:, None], axis=2)
    conditions.append(f"{samples} samples")
    other_kev = np.zeros(count)
    if source.rate_khz:
        other_kev = np.nan_to_num(concatenate_tables(others)["pile_up_kev"])
        conditions.append(f"{source.rate_khz:.0f} kHz")
    run = Run(
        counts,
        {"sample_period_ns": period_ns, "kev_per_count": kev_per_count},
        {},
        kev,
        centre_mm,
        other_kev > 0,
        np.ones(count, bool),
        Readout(response) if kind == "calibrated" else None,
        kind != "uncalibrated",
        conditions,
    )
    late_ns = response.delay_ns + response.rise_ns
    if kind == "uncalibrated" and abs(lag := late_ns[CORE] - np.median(late_ns)) > _HEALTHY_LAG_NS:
        run.faults.append(f"the core is {lag:.0f} ns late")
    if rng.random() < 0.2:
        _add_pulser(rng, run, response, source.shift_ns + START_NS - first * period_ns)
    if rng.random() < 0.5:
        _add_digitiser(rng, run, other_kev)
    for damage in rng.choice(FAULTS, rng.choice(3, p=[0.55, 0.35, 0.1]), replace=False):
        rows = _span(rng, count)
        damage(rng, counts[rows], rms)
        run.faults.append(f"{damage.__name__[1:]} in rows {rows.start}-{rows.stop}")
        run.is_healthy[rows] &= damage is not _board_off
    if rng.random() < 0.15:
        _add_limit(rng, run, rms)
    if kind != "calibrated":
        counts[:, :CORE] *= rng.choice([-1, 1])
    run.waveforms = (counts + _BASELINE_COUNTS).round().clip(-(2**15), 2**15 - 1).astype(np.int16)
    return run


def _add_pulser(rng: np.random.Generator, run: Run, response: Response, start_ns: Array) -> None:
    """Replace a few events by steps on the core, on it and one segment, or on all channels."""
    counts = run.waveforms
    rows = np.flatnonzero(rng.random(len(run.kev)) < rng.uniform(0.005, 0.05))
    channels = [[CORE], [CORE, rng.integers(CORE)], np.arange(CHANNELS)][which := rng.integers(3)]
    times = np.arange(counts.shape[2]) * run.attributes["sample_period_ns"] - start_ns[rows, None]
    kev = rng.uniform(1000, 4000)
    step = -np.expm1(-times.clip(min=0) / 30) * kev / run.attributes["kev_per_count"]
    counts[rows] = response.noise[:, None] * rng.standard_normal(counts[rows].shape)
    counts[rows[:, None], channels] += step[:, None]
    run.kev[rows], run.centre_mm[rows] = kev, np.nan
    run.is_healthy[rows] = run.is_piled_up[rows] = False
    run.conditions.append(f"a pulser on {['the core', 'a segment', 'all channels'][which]}")


def _add_limit(rng: np.random.Generator, run: Run, rms: float) -> None:
    """Cut off the highest pulses, in the digitiser or, before its noise, in the preamplifier."""
    counts, is_digitiser = run.waveforms, rng.random() < 0.5
    heights = counts.max(axis=(1, 2))
    limit = max(1.1 * np.percentile(heights, 85), rng.uniform(0.6, 0.95) * heights.max())
    is_cut = counts > limit
    run.is_healthy &= ~is_cut.any(axis=(1, 2))
    counts[is_cut] = limit + _noise(rng, counts[is_cut], 0 if is_digitiser else rms)
    run.conditions.append(f"the {'digitiser' if is_digitiser else 'preamplifier'} saturates")


def _add_digitiser(rng: np.random.Generator, run: Run, other_kev: Array) -> None:
    """Add the digitiser's energies, which hold any second pulse too."""
    kev = run.kev + other_kev + rng.normal(0, 0.8, len(run.kev))
    flaw = rng.choice(["sound", "flagged", "of limited range", "on a rough kev_per_count"])
    if flaw == "flagged":  # for a pulse beyond the trace
        flags = rng.random(len(kev)) < 0.1
        kev[flags] += rng.uniform(20, 1000, flags.sum())
        run.columns["pile_up_flags"] = flags.astype(np.uint64)
    elif flaw == "of limited range":
        kev = kev.clip(max=rng.uniform(2500, 6000))
    elif flaw == "on a rough kev_per_count":
        run.attributes["kev_per_count"] *= rng.uniform(0.7, 1.4)
    run.columns["core_energy"] = kev
    run.conditions.append(f"a digitiser that is {flaw}")
