"""Repeat the numerical studies of Désesquelles et al."""

from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.threads import Progress, map_with_progress
from psatool.evaluate.trials import PaperSetUp

STUDIES_NS = {  # the jitters or the shifts of each study
    "location_vs_jitter": (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20),
    "shift_vs_shift": (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40, 50, 70, 100),
    "location_vs_shift": (0, 1, 2, 3, 4, 5, 7, 9, 12, 15, 20, 25),
}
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
    cases = [(scope, key, ns) for scope in SCOPES for key in STUDIES_NS for ns in STUDIES_NS[key]]

    def run(number: int) -> dict[str, Any]:
        scope, name, ns = cases[number]
        rng = np.random.default_rng(number)
        if name == "shift_vs_shift":
            return _shift_errors(set_up, points[scope], ns, rng)
        return _location_errors(set_up, points[scope], ns, name == "location_vs_jitter", rng)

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


def curve(rows: list[Any], *path: str, low: int = 0, high: float = np.inf) -> dict[int, float]:
    """The value at `path` in a study's rows from `low` to `high` ns; infinite if not measured."""
    values = {row["ns"]: reduce(getitem, path, row) for row in rows if low <= row["ns"] <= high}
    return {ns: np.inf if value is None else value for ns, value in values.items()}


def _noisy(signals: Array, noise: float, rng: np.random.Generator) -> Array:
    return signals + np.float32(noise) * rng.standard_normal(signals.shape, np.float32)


def _location_errors(
    set_up: PaperSetUp, points: Array, ns: float, is_jitter: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Locate events with a jitter or a shift of `ns`, without and with the paper's remedy."""
    shifts = np.round(rng.normal(0, ns, len(points))) if is_jitter else np.full(len(points), ns)
    events = _noisy(set_up.shifted(points, shifts), NOISE, rng)
    row: dict[str, Any] = {"ns": ns}
    for method in ("residue", "chi2" if is_jitter else "taylor2"):
        errors = set_up.location_errors(points, events, method, NOISE, ns if is_jitter else 0.0)
        row[method] = {
            "mean_mm": float(errors.mean()),
            "exact": float(np.mean(errors < 1e-3)),
            "beyond_2_mm": float(np.mean(errors > 1.999)),
        }
    return row


def _shift_errors(
    set_up: PaperSetUp, points: Array, ns: float, rng: np.random.Generator
) -> dict[str, Any]:
    shifts = np.full(len(points), ns)
    signals = set_up.shifted(points, shifts)
    row: dict[str, Any] = {"ns": ns}
    for label, noise in NOISES.items():
        events = _noisy(signals, noise, rng)
        for method in ["taylor2", "taylor3"] + (["scalar"] if noise == NOISE else []):
            errors = set_up.found_shifts(points, events, method) - shifts
            solved = errors[np.isfinite(errors)]
            p68 = float(np.percentile(np.abs(errors), 68, method="nearest"))
            row.setdefault(method, {})[label] = {
                "mean_ns": float(solved.mean()) if 2 * len(solved) > len(errors) else None,
                "p68_ns": p68 if np.isfinite(p68) else None,
                "unsolved": 1 - len(solved) / len(errors),
            }
    return row
