"""Plots of the errors that `score` summarises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array, Table
from psatool.evaluate.canvas import panels
from psatool.evaluate.deposits import Pairs, close_pairs
from psatool.evaluate.pairing import positions, single_hits
from psatool.evaluate.scores import checked_truth, has_deposits, shift_errors

_PAIR_MM, _PAIR_RATIOS = (0, 2, 3, 4, 6, 8, 12, 16, 100), (0, 0.05, 0.1, 0.2, 0.5, 1)


class Errors(NamedTuple):
    scores: dict[str, Any]
    shift_ns: Array
    true_mm: Array  # (events, 3) of the single-interaction events found; so are the next two
    offset_mm: Array
    sigma_mm: Array
    pairs: Pairs | None


def collect(events: Table, hits: Table | None, truth: Table, scores: dict[str, Any]) -> Errors:
    truth = checked_truth(truth, len(events["status"]))
    shifts = shift_errors(events, truth)
    true = offset = sigma = np.zeros((0, 3))
    if hits is not None and scores["all"].get("position"):
        singles = single_hits(hits, truth, len(events["status"]))
        found = singles.found_row >= 0
        true, offset = positions(truth)[singles.true_row[found]], singles.offset_mm[found]
        missing = np.full(len(hits["event"]), np.nan)
        sigma = np.column_stack([hits.get(f"sigma_{axis}_mm", missing) for axis in "xyz"])
        sigma = sigma[singles.found_row[found]]
    pairs = close_pairs(hits, truth) if hits is not None and has_deposits(hits, truth) else None
    return Errors(scores, shifts[np.isfinite(shifts)], true, offset, sigma, pairs)


def _histogram(ax: Any, values: Array, reach: float, signed: bool, **style: Any) -> None:
    bins = np.linspace(-reach * signed, reach, 51)
    ax.hist(values.clip(bins[0], bins[-1]), bins, histtype="step", lw=1.4, **style)
    ax.set_ylabel("events")


def _axis_limit(values: Array) -> float:
    return max(float(np.percentile(np.abs(values), 98)), 0.05)


def _distributions(errors: Errors) -> Figure:
    has_position, has_sigma = len(errors.offset_mm) > 0, bool(np.isfinite(errors.sigma_mm).any())
    count = 2 * has_position + has_sigma + bool(errors.shift_ns.size)
    shape = (2, 2) if count == 4 else (1, count)
    figure, axes = panels(*shape, "Errors (the end bins include the overflow)")
    free = iter(axes.flat)
    if has_position:
        ax, distance = next(free), np.linalg.norm(errors.offset_mm, axis=1)
        _histogram(ax, distance, _axis_limit(distance), False)
        ax.set(xlabel="distance from the truth (mm)")
        ax = next(free)
        for name, values in zip("xyz", errors.offset_mm.T, strict=True):
            _histogram(ax, values, _axis_limit(errors.offset_mm), True, label=name)
        ax.set(xlabel="found - true (mm)")
        ax.legend()
    if has_sigma:
        ax, pulls = next(free), errors.offset_mm / errors.sigma_mm
        for name, values in zip("xyz", pulls.T, strict=True):
            _histogram(ax, values, 5, True, label=name)
        x = np.linspace(-5, 5, 200)
        normal = len(pulls) * 0.2 * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        ax.plot(x, normal, "k:", label="unit Gaussian")
        ax.set(xlabel="(found - true) / sigma")
        ax.legend()
    if errors.shift_ns.size:
        ax = next(free)
        _histogram(ax, errors.shift_ns, _axis_limit(errors.shift_ns), True)
        ax.set(xlabel="shift, found - true (ns)")
    return figure


def _against_energy(errors: Errors) -> Figure:
    kinds = {
        "position": (
            "position error (mm)",
            {"mean_mm": "mean", "p68_mm": "68%", "median_mm": "median"},
        ),
        "shift": ("shift error (ns)", {"rms_ns": "rms", "p68_ns": "68%", "median_ns": "median"}),
    }
    present = [kind for kind in kinds if errors.scores["all"].get(kind)]
    figure, axes = panels(1, len(present), "Error against energy")
    for ax, kind in zip(axes[0], present, strict=True):
        groups = [group for group in errors.scores["by_energy"] if group.get(kind)]
        for key, label in kinds[kind][1].items():
            ax.plot(
                [g["energy"] for g in groups], [g[kind][key] for g in groups], "o-", label=label
            )
        ax.set(xlabel="true energy of the event", ylabel=kinds[kind][0], ylim=(0, None))
        ax.legend()
    return figure


def _map(errors: Errors) -> Figure:
    figure, axes = panels(1, 2, "Mean distance from the truth, by true position")
    x, y, z = errors.true_mm.T
    distance = np.linalg.norm(errors.offset_mm, axis=1)
    bins = int(np.clip(np.sqrt(len(distance) / 12), 4, 40))
    views = [(x, y, "x (mm)", "y (mm)"), (z, np.hypot(x, y), "z (mm)", "radius (mm)")]
    for ax, (u, v, across, up) in zip(axes[0], views, strict=True):
        sums, *edges = np.histogram2d(u, v, bins, weights=distance)
        counts = np.histogram2d(u, v, bins)[0]
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        mesh = ax.pcolormesh(*edges, means.T, vmin=0, vmax=max(2.5 * distance.mean(), 0.01))
        ax.set(xlabel=across, ylabel=up, aspect="equal")
        ax.grid(False)
    figure.colorbar(mesh, ax=axes[0], extend="max", pad=0.02).ax.set_title("mm", pad=14)
    return figure


def _resolution(errors: Errors) -> Figure:
    assert errors.pairs
    distance, ratio, resolved = errors.pairs
    figure, axes = panels(1, 1, "Two deposits in one segment: how often they are resolved", 7.5)
    ax, distance, bins = axes[0, 0], distance.clip(max=_PAIR_MM[-1]), [_PAIR_MM, _PAIR_RATIOS]
    counts = np.histogram2d(distance, ratio, bins)[0]
    shares = np.histogram2d(distance, ratio, bins, weights=resolved)[0] / counts.clip(1)
    mesh = ax.pcolormesh(np.where(counts > 0, 100 * shares, np.nan).T, vmin=0, vmax=100)
    for i, j in np.argwhere(counts):
        colour = "k" if shares[i, j] > 0.55 else "w"
        text = f"{shares[i, j]:.0%}\nof {counts[i, j]:.0f}"
        ax.text(i + 0.5, j + 0.5, text, color=colour, ha="center", va="center", size=8)
    ax.set_xticks(range(len(_PAIR_MM)), [*map(str, _PAIR_MM[:-1]), "more"])
    ax.set_yticks(range(len(_PAIR_RATIOS)), map(str, _PAIR_RATIOS))
    ax.set(xlabel="distance between them (mm)", ylabel="smaller energy / larger")
    ax.grid(False)
    figure.colorbar(mesh, ax=ax, pad=0.02, label="resolved (%)")
    return figure


def figures_for(errors: Errors) -> dict[str, Callable[[Errors], Figure]]:
    """The plotting functions for which `errors` has data, by file name."""
    figures: dict[str, Callable[[Errors], Figure]] = {}
    if len(errors.offset_mm) or errors.shift_ns.size:
        figures["error-distributions.png"] = _distributions
        if errors.scores["by_energy"]:
            figures["error-vs-energy.png"] = _against_energy
    if len(errors.offset_mm):
        figures["error-map.png"] = _map
    if errors.pairs and len(errors.pairs.ratio):
        figures["two-hit-resolution.png"] = _resolution
    return figures
