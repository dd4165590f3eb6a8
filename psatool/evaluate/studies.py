"""Repeat the numerical studies of Désesquelles et al."""

from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.transform import apply_response
from psatool.core.arrays import Array
from psatool.core.filters import interpolation, paper_derivatives
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.threads import Progress, map_with_progress
from psatool.decomposition.locator import Locator
from psatool.evaluate.pairing import positions
from psatool.kernels.preprocess.pulses import new_pulses
from psatool.kernels.preprocess.traces import as_traces
from psatool.simulation.simulator import Simulator
from psatool.timing.corrector import Corrector

STUDIES_NS = {  # the jitters or the shifts of each study
    "location_vs_jitter": (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20),
    "shift_vs_shift": (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40, 50, 70, 100),
    "location_vs_shift": (0, 1, 2, 3, 4, 5, 7, 9, 12, 15, 20, 25),
}
NOISE = 0.01  # rms, as a fraction of the charge
NOISES = {"0%": 0.0, "1%": NOISE, "3%": 0.03, "10%": 0.1}  # 0% isolates the truncation error
SCOPES = ("centre", "whole")
_FIRST_EVENTS = 32  # of each point of a study, on which the noise is measured
_BOUND_NS = 50.0  # well beyond the shifts imposed, so that the bound cannot supply the answer


class PaperSetUp:
    """Runs psatool's kernels on test signals, under the paper's conditions: nine segments, no core,
    no alignment, a known amplitude, and hits on the grid.

    A `simulator` makes the signals in 1 ns steps, then shifts and bins them. Without one they are
    interpolated from the basis.
    """

    def __init__(self, basis: Basis, simulator: Simulator | None) -> None:
        self.layout, self.simulator = basis.layout, simulator
        self.period = basis.layout.sample_period_ns
        self.positions = basis.grid.positions
        self.segment = np.repeat(np.arange(basis.channels), basis.layout.points)
        core = basis.layout.core
        self._slots = np.delete(np.arange(basis.signals.shape[1]), [1] if core >= 0 else [])
        self.channels = basis.grid.space.channels[:, self._slots]
        self._signals = basis.signals
        coreless = apply_response(basis, lambda channels, x: x * (channels != core)[:, None, None])
        self._coreless = Basis(basis.layout._replace(first_sample=0), coreless.part)

    def centre(self) -> int:
        """The point nearest the middle of the segment that lies at mid-depth."""
        covered = np.flatnonzero(self.layout.points)
        middles = np.array([self.positions[self.segment == s].mean(axis=0) for s in covered])
        depths = self.positions[:, 2]
        chosen = np.argmin(np.abs(middles[:, 2] - np.ptp(depths) / 2 - depths.min()))
        rows = np.flatnonzero(self.segment == covered[chosen])
        return int(rows[np.argmin(np.linalg.norm(self.positions[rows] - middles[chosen], axis=1))])

    def references(self, points: Array) -> Array:
        return self._signals[points][:, self._slots]

    def shifted(self, points: Array, shifts_ns: Array) -> Array:
        """The shifted, noise-free signals (events, segments, samples) of some basis points."""
        window, first = self.layout.window, self.layout.first_sample
        cases, case = np.unique(np.column_stack([points, shifts_ns]), axis=0, return_inverse=True)
        rows, shifts = cases[:, 0].astype(int), cases[:, 1]
        if self.simulator is None:
            steps, step = np.unique(shifts, return_inverse=True)
            times = (np.arange(window) - steps[:, None] / self.period).ravel()
            movers = interpolation(window, times).reshape(len(steps), window, window)
            signals = self.references(rows) @ movers.astype(np.float32)[step].swapaxes(1, 2)
        else:
            sampling = self.simulator.sampling(self.period)
            start = shifts[:, None] - first * self.period
            made = self.simulator.pulses(self.positions[rows], start, sampling, window).waveforms
            signals = made[np.arange(len(rows))[:, None], self.channels[self.segment[rows]]]
        return signals[case.ravel()].astype(np.float32)

    def limit_ns(self, points: Array, noise: float) -> Array:
        """The Cramér-Rao limit of each point's shift: noise / |p|."""
        p = self.references(points) @ paper_derivatives(self.layout.window)[0].T
        return noise * self.period / np.sqrt((p**2).sum(axis=(1, 2)))

    def nearest_point_sigma(self, point: int, noise: float) -> float:
        """The distance to the most similar other signal, in noise σ, with the shift left free."""
        others = np.flatnonzero(self.segment == self.segment[point])
        signals = self.references(others[others != point])
        gaps = signals - self.references(np.array([point]))
        p = signals @ paper_derivatives(self.layout.window)[0].T
        along_p = (gaps * p).sum(axis=(1, 2)) ** 2 / (p**2).sum(axis=(1, 2))
        left = (gaps**2).sum(axis=(1, 2)) - along_p
        return float(np.sqrt(max(left.min(initial=1.0), 0)) / noise)

    def found_shifts(self, points: Array, events: Array, method: str) -> Array:
        """Shifts in ns, given the true reference; infinite if there is no minimum."""
        recording = Recording(events.shape[1], events.shape[2], self.period, True)
        options, references = Options(method=method, align="none"), self.references(points)
        first = events[:_FIRST_EVENTS], references[:_FIRST_EVENTS]
        corrector = Corrector(recording, recording, options, *first, each_has_one=True)
        corrector.settings = corrector.settings._replace(same_scale=True)
        found = corrector.measure(events, references)["shift_ns"]
        return np.nan_to_num(found, nan=np.inf)

    def location_errors(
        self, points: Array, events: Array, method: str, noise: float, jitter_ns: float
    ) -> Array:
        """Position errors in mm, from an exhaustive grid search of the hit segment."""
        rows, channels, segment = len(events), len(self.channels), self.segment[points]
        waveforms = np.zeros((rows, channels, self.layout.window), np.float32)
        waveforms[np.arange(rows)[:, None], self.channels[segment]] = events
        pulses = new_pulses(rows, channels, True)
        pulses.n_segments[:], pulses.segments[:, 0], pulses.noise[:] = 1, segment, noise
        pulses.energy[:] = pulses.charges[:, 0] = pulses.scale[:] = 1
        options = Options(
            method=method, align="none", search="full", jitter_ns=jitter_ns, max_shift_ns=_BOUND_NS
        )
        recording = Recording(channels, self.layout.window, self.period, True)
        locator = Locator(self._coreless, recording, options)
        if self.layout.core >= 0:
            locator.detector.gain[self.layout.core] = 0
        hits = locator.search(as_traces(waveforms), pulses).hits
        return np.linalg.norm(positions(hits) - self.positions[points[hits["event"]]], axis=1)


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
