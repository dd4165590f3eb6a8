"""Repeat the numerical studies of Désesquelles et al."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.threads import Progress, map_with_progress
from psatool.evaluate.trials import PaperSetUp

JITTERS_NS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20)
SHIFTS_NS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40, 50, 70, 100)
LOCATION_SHIFTS_NS = (0, 1, 2, 3, 4, 5, 7, 9, 12, 15, 20, 25)
NOISE = 0.01  # rms, as a fraction of the charge
NOISES = {"0%": 0.0, "1%": NOISE, "3%": 0.03, "10%": 0.1}  # 0% isolates the truncation error
SCOPES = ("centre", "whole")


def run_studies(
    set_up: PaperSetUp, events: int, threads: int | None, progress: Progress
) -> dict[str, Any]:
    """Run all studies. `results[scope][study]` is a list with a row per jitter or shift."""
    centre = set_up.centre()
    everywhere = np.random.default_rng(0).integers(len(set_up.positions), size=events)
    points = {"centre": np.full(events, centre), "whole": everywhere}
    studies: dict[str, tuple[Callable[..., dict[str, Any]], tuple[int, ...]]] = {
        "location_vs_jitter": (_location_vs_jitter, JITTERS_NS),
        "shift_vs_shift": (_shift_vs_shift, SHIFTS_NS),
        "location_vs_shift": (_location_vs_shift, LOCATION_SHIFTS_NS),
    }
    cases = [(scope, name, ns) for scope in SCOPES for name in studies for ns in studies[name][1]]

    def run(number: int) -> dict[str, Any]:
        scope, name, ns = cases[number]
        return {
            "ns": ns,
            **studies[name][0](set_up, points[scope], ns, np.random.default_rng(number)),
        }

    rows = map_with_progress(run, range(len(cases)), threads, progress, "Running the studies")
    results: dict[str, Any] = {
        "test_signals": "simulated in 1 ns steps" if set_up.simulator else "interpolated",
        "events_per_point": events,
        "centre_mm": set_up.positions[centre].tolist(),
    }
    for scope in SCOPES:
        limits = set_up.limit_ns(points[scope], NOISE)
        results[scope] = {"cramer_rao_ns": float(np.sqrt(np.mean(limits**2)))}
    results["centre"]["nearest_rival_sigma"] = set_up.nearest_point_sigma(centre, NOISE)
    for (scope, name, _), row in zip(cases, rows, strict=True):
        results[scope].setdefault(name, []).append(row)
    return results


def _noisy(signals: Array, noise: float, rng: np.random.Generator) -> Array:
    return signals + np.float32(noise) * rng.standard_normal(signals.shape, np.float32)


def _location_figures(errors: Array) -> dict[str, float]:
    return {
        "mean_mm": float(errors.mean()),
        "exact": float(np.mean(errors < 1e-3)),
        "beyond_2_mm": float(np.mean(errors > 1.999)),
    }


def _location_vs_jitter(
    set_up: PaperSetUp, points: Array, jitter: float, rng: np.random.Generator
) -> dict[str, Any]:
    trial = set_up.trial(points, np.round(rng.normal(0, jitter, len(points))))
    events = _noisy(trial.signals, NOISE, rng)
    return {
        method: _location_figures(set_up.location_errors(trial, events, method, NOISE, jitter))
        for method in ("residue", "chi2")
    }


def _location_vs_shift(
    set_up: PaperSetUp, points: Array, shift: float, rng: np.random.Generator
) -> dict[str, Any]:
    trial = set_up.trial(points, np.full(len(points), shift))
    events = _noisy(trial.signals, NOISE, rng)
    return {
        method: _location_figures(set_up.location_errors(trial, events, method, NOISE))
        for method in ("residue", "taylor2")
    }


def _shift_vs_shift(
    set_up: PaperSetUp, points: Array, shift: float, rng: np.random.Generator
) -> dict[str, Any]:
    trial = set_up.trial(points, np.full(len(points), shift))
    row: dict[str, Any] = {}
    for label, noise in NOISES.items():
        events = _noisy(trial.signals, noise, rng)
        for method in (
            ("taylor2", "taylor3", "scalar") if noise == NOISE else ("taylor2", "taylor3")
        ):
            errors = set_up.shift_errors(trial, events, method)
            solved = errors[np.isfinite(errors)]
            p68 = float(np.percentile(np.abs(errors), 68, method="nearest"))
            row.setdefault(method, {})[label] = {
                "mean_ns": float(solved.mean()) if 2 * len(solved) > len(errors) else None,
                "p68_ns": p68 if np.isfinite(p68) else None,
                "unsolved": 1 - len(solved) / len(errors),
            }
    return row
