"""`psatool.correct` on single pulses, beside a constant-fraction crossing in NumPy."""

import time
import warnings

import numpy as np
import pulses

import psatool

_TEMPLATES = 4000  # different events, which are repeated


def numpy_crossing(waveforms):
    """What a user would write for speed: each pulse's first crossing of 30% of its height."""
    traces = waveforms.astype("f4")
    traces -= traces[:, : traces.shape[1] // 8].mean(axis=1, keepdims=True)
    levels, rows = 0.3 * traces.max(axis=1), np.arange(len(traces))
    after = (traces > levels[:, None]).argmax(axis=1)
    below, above = traces[rows, after - 1], traces[rows, after]
    return after - 1 + (levels - below) / (above - below)


def seconds(work, *arguments, **options):
    began = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - began


def speed_targets(rounds):
    rng = np.random.default_rng(0)
    for samples, rise, events in ((160, 4, 200_000), (2500, 4, 20_000), (2500, 40, 20_000)):
        t = np.arange(samples) - 0.3 * samples - rng.normal(0, 2, (_TEMPLATES, 1))
        clean = rng.uniform(500, 3000, (_TEMPLATES, 1)) * pulses.decaying(t, rise, 8 * rise)
        waveforms = np.tile(rng.normal(clean + 500, 5).astype("i2"), (events // _TEMPLATES, 1))
        times = [
            (
                seconds(numpy_crossing, waveforms),
                seconds(psatool.correct, waveforms, "mean", 1, threads=1),
            )
            for _ in range(rounds + 1)
        ]
        crossing, ours = np.min(times, axis=0)
        name = f"correct, {samples} samples, rise {rise} ({events / ours:,.0f}/s), over a crossing"
        yield name, crossing / ours, True, 0.4


def accuracy_targets():
    rng, t = np.random.default_rng(0), np.arange(400) - 200.0
    shifts, heights = rng.normal(0, 3, 3000), rng.uniform(300, 3000, (3000, 1))
    late, white = t - shifts[:, None], rng.normal(0, 5, (3000, 400))
    plain = heights * pulses.decaying(late, 6, 30) + white
    runs = {
        "germanium": heights * pulses.germanium(rng, late, 25) + white,
        "scintillator": heights * pulses.scintillation(rng, 200 + shifts, 400, heights[:, 0], 6, 30)
        + white,
        "on a tone": plain + 300 * np.sin(0.3 * t + rng.uniform(0, 2 * np.pi, (3000, 1))),
    }
    for name, waveforms in runs.items():
        events = psatool.correct(waveforms, "mean", 1).events
        errors = events["shift_ns"] - shifts
        within = np.mean(np.abs(errors - np.nanmedian(errors)) < events["shift_sigma_ns"])
        ratio = pulses.spread(errors) / pulses.best_crossing(waveforms, shifts, 150)
        yield f"correct, {name}: error over the best constant fraction's", ratio, False, 1.05
        yield (
            f"  distance of the share within σ ({within:.0%}) from 0.7",
            abs(within - 0.7),
            False,
            0.2,
        )
        yield "  good, %", 100 * np.mean(events["status"] == 0), True, 99
    plain[:300] += np.roll(plain[300:600], 80, axis=1) * (t > 50)
    is_flagged = psatool.correct(plain, "mean", 1).events["status"] == psatool.Status.PILE_UP
    yield "correct: second pulses found, %", 100 * is_flagged[:300].mean(), True, 95
    yield "  single pulses taken for two, %", 100 * is_flagged[300:].mean(), False, 1

    slow, long = np.array([[0.3], [0.45]]), np.arange(1000) - 100.0
    kinds = rng.integers(2, size=3000)

    def crystal(t, slow):
        return (1 - slow) * pulses.decaying(t, 3, 70) + slow * pulses.decaying(t, 3, 330)

    library = psatool.build_library(crystal(long, slow), {"kind": [0, 1]}, 10)
    waveforms = rng.normal(1000 * crystal(long - shifts[:, None], slow[kinds]), 10)
    right = np.mean(psatool.locate(waveforms, library, 10).events["kind"] == kinds)
    yield "a library of two tails: right, %", 100 * right, True, 99.5


def targets(rounds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psatool.PsaWarning)
        return [*speed_targets(rounds), *accuracy_targets()]
