"""Time many random runs of single pulses, and check what must hold for all of them: `make soak`.

A pulse is wrong but good if its shift is off by 5 σ and by a twentieth of its rise time, or if the
trace holds no such pulse. It is healthy if it is alone, unclipped and well above its noise.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pulses

import psatool

MOST_WRONG = MOST_LOST = 0.005  # of the events of all the runs
_CLEAR = 12  # times the rms of the whole noise; a weaker pulse may be lost


class Run(NamedTuple):
    waveforms: np.ndarray
    reference: np.ndarray | str
    shifts: np.ndarray  # NaN without a pulse
    is_healthy: np.ndarray
    rise: float
    start: int
    sign: int
    description: str


def draw(seed):
    """A run of one detector, with some of the troubles that ordinary runs have."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(["decaying", "step", "square", "bipolar", "germanium", "scintillation"])
    rise = float(np.exp(rng.uniform(np.log(10 if kind == "germanium" else 2.5), np.log(60))))
    samples, events = int(rise * rng.uniform(8, 40)) + 40, int(rng.choice([40, 300, 1500]))
    start, fall = int(samples * rng.uniform(0.2, 0.4)), rise * rng.uniform(2, 10)
    shifts = rng.normal(0, rng.uniform(0.3, start / 8), events)
    heights = 1000 * np.exp(rng.uniform(-1, 1, events) * rng.uniform(0, 1.2))
    photons = np.exp(rng.uniform(np.log(200), np.log(3000))) * heights / 1000

    def shapes(late):
        t = np.arange(samples) - start - late[:, None]
        if kind == "germanium":
            return pulses.germanium(rng, t, rise)
        if kind == "scintillation":
            return pulses.scintillation(
                rng, start + late, samples, photons[: len(late)], rise, fall
            )
        if kind == "square":
            return pulses.step(t, rise) - pulses.step(t - 3 * rise - 10, rise)
        if kind == "bipolar":
            return pulses.decaying(t, rise, 2 * rise) - pulses.decaying(t - rise, rise, 2 * rise)
        return pulses.step(t, rise) if kind == "step" else pulses.decaying(t, rise, fall)

    clean, sign = shapes(shifts), int(rng.choice([1, -1]))
    reference = "mean" if rng.random() < 0.6 else sign * shapes(np.zeros(events)).mean(axis=0)
    colour = rng.choice(["white", "white", "smooth", "slow", "tone", "hum"])
    noise = pulses.noise_of(rng, colour, clean.shape) * np.exp(rng.uniform(np.log(1.5), np.log(20)))
    traces, is_healthy = clean * heights[:, None], np.ones(events, bool)
    troubles = [name for name in _TROUBLES if rng.random() < 0.2]
    if "noisier later" in troubles:
        noise[events * 2 // 3 :] *= 2.5
    if "pile-up" in troubles:
        rows = np.flatnonzero(rng.random(events) < 0.08)
        second = shapes(shifts + rng.uniform(4 * rise, 0.5 * samples, events))
        traces[rows] += (second * heights[:, None] * rng.uniform(0.2, 0.6))[rows]
        is_healthy[rows] = False
    for name, share in (("empty traces", rng.uniform(0.1, 0.8)), ("resets", 0.05)):
        if name in troubles:
            rows = np.flatnonzero(rng.random(events) < share)
            traces[rows] = -3000.0 * (name == "resets") * (np.arange(samples) > start)
            shifts[rows], is_healthy[rows] = np.nan, False
    is_healthy &= np.ptp(traces, axis=1) > _CLEAR * noise.std(axis=1).clip(min=noise.std())
    traces += noise + rng.normal(0, 200, (events, 1)) * ("baselines drift" in troubles)
    if "clipping" in troubles:
        rail = np.quantile(traces.max(axis=1), 0.9)
        is_healthy &= traces.max(axis=1) < rail - 1
        traces = traces.clip(max=rail)
    traces = 20_000 + sign * traces
    waveforms = traces.round().astype("u2") if rng.random() < 0.7 else traces.astype("f4") * 1e-5
    given = "the mean" if isinstance(reference, str) else "a reference"
    description = (
        f"{events} {kind} pulses against {given}; rise {rise:.1f} of {samples} samples; "
        f"{colour} noise of {noise.std():.1f}; {', '.join(troubles) or 'no trouble'}"
    )
    return Run(waveforms, reference, shifts, is_healthy, rise, start, sign, description)


_TROUBLES = ["pile-up", "empty traces", "resets", "clipping", "noisier later", "baselines drift"]


class Score(NamedTuple):
    seed: int
    events: int
    wrong: int  # but good
    healthy: int
    lost: int  # of the healthy
    over_crossing: float  # the healthy pulses' error, over that of the best constant fraction
    within_sigma: float
    description: str


def score(seed):
    run = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psatool.PsaWarning)
        events = psatool.correct(run.waveforms, run.reference, 1.0, threads=1).events
    is_good, errors = events["status"] == 0, events["shift_ns"] - run.shifts
    timed, ratio, within = is_good & run.is_healthy, np.nan, np.nan
    errors -= np.nanmedian(errors) if np.isfinite(errors).any() else 0
    is_right = np.abs(errors) < np.maximum(5 * events["shift_sigma_ns"], run.rise / 20)
    # A reset that is taken for a pulse has the other sign, by which a user can tell it.
    is_right |= np.isnan(run.shifts) & (events["amplitude"] < 0) & ("resets" in run.description)
    if timed.sum() >= 100:
        upright = run.sign * run.waveforms[timed].astype(float)
        best = pulses.best_crossing(upright, run.shifts[timed], run.start // 2)
        ratio = pulses.spread(errors[timed]) / best
        within = np.mean(np.abs(errors[timed]) < events["shift_sigma_ns"][timed])
    counts = (is_good & ~is_right).sum(), run.is_healthy.sum(), (run.is_healthy & ~is_good).sum()
    return Score(seed, len(errors), *map(int, counts), ratio, within, run.description)


def shares(scores):
    """The share of the events that are wrong but good, and of the healthy ones that are lost."""
    events, wrong, healthy, lost = np.sum([each[1:5] for each in scores], axis=0)
    return wrong / events, lost / max(healthy, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--worst", type=int, default=5, help="how many of the worst runs to print")
    given = parser.parse_args()
    scores = [score(seed) for seed in range(given.first, given.first + given.runs)]
    for title, figure in (
        ("share wrong but good", lambda each: shares([each])[0]),
        ("share lost", lambda each: shares([each])[1]),
        ("error over a constant fraction's", lambda each: np.nan_to_num(each.over_crossing)),
        ("share beyond σ", lambda each: np.nan_to_num(1 - each.within_sigma)),
    ):
        print(f"The runs with the largest {title}:")
        for each in sorted(scores, key=figure, reverse=True)[: given.worst]:
            print(f"  seed {each.seed}: {figure(each):.3f}; {each.description}")
    for title, name in (
        ("error over the best constant fraction's", "over_crossing"),
        ("share within σ", "within_sigma"),
    ):
        low, median, high = np.nanquantile([getattr(s, name) for s in scores], [0.05, 0.5, 0.95])
        print(f"{title}: {median:.2f}; {low:.2f} to {high:.2f} in nine runs of ten")
    wrong, lost = shares(scores)
    print(f"{len(scores)} runs of single pulses, {sum(each.events for each in scores):,} events")
    print(f"wrong but good: {wrong:.3%}; at most {MOST_WRONG:.1%} is wanted")
    print(f"healthy but lost: {lost:.3%}; at most {MOST_LOST:.1%} is wanted")
    sys.exit(bool(wrong > MOST_WRONG or lost > MOST_LOST))


if __name__ == "__main__":
    main()
