"""Plots of the errors that `score` summarises."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binned_statistic_2d, norm

from psatool.core.arrays import Array, Table
from psatool.evaluate.canvas import panels
from psatool.evaluate.deposits import Pairs, close_pairs
from psatool.evaluate.pairing import event_offsets
from psatool.evaluate.scores import checked_truth, has_deposits, shift_errors

_PAIR_MM, _PAIR_RATIOS = (0, 2, 3, 4, 6, 8, 12, 16, 100), (0, 0.05, 0.1, 0.2, 0.5, 1)


def _distributions(offset_mm: Array, sigma_mm: Array, shift_ns: Array) -> Figure:
    """Draw a histogram of each kind of error that has values. The first two are (events, 3)."""
    pulls = offset_mm / sigma_mm
    kinds = {
        "distance from the truth (mm)": np.linalg.norm(offset_mm, axis=1)[None],
        "found - true (mm)": offset_mm.T,
        "(found - true) / sigma": pulls.T,
        "shift, found - true (ns)": shift_ns[None],
    }
    present = {label: values for label, values in kinds.items() if np.isfinite(values).any()}
    shape = (2, 2) if len(present) == 4 else (1, len(present))
    figure, axes = panels(*shape, "Errors (the end bins include the overflow)")
    for ax, (label, values) in zip(axes.flat, present.items(), strict=True):
        reach = 5 if "sigma" in label else max(np.nanpercentile(np.abs(values), 98), 0.05)
        bins = np.linspace(0 if "distance" in label else -reach, reach, 51)
        for name, row in zip("xyz", values, strict=False):
            ax.hist(row.clip(bins[0], bins[-1]), bins, histtype="step", lw=1.4, label=name)
        if "sigma" in label:
            x = np.linspace(-reach, reach, 200)
            ax.plot(x, len(pulls) * (bins[1] - bins[0]) * norm.pdf(x), "k:", label="unit Gaussian")
        ax.set(xlabel=label, ylabel="events")
        if len(values) > 1:
            ax.legend()
    return figure


def _against_energy(scores: dict[str, Any]) -> Figure:
    kinds = {"position": ("mean", "mm"), "shift": ("rms", "ns")}  # the average, and the unit
    present = {kind: kinds[kind] for kind in kinds if scores["all"].get(kind)}
    figure, axes = panels(1, len(present), "Error against energy")
    for ax, (kind, (average, unit)) in zip(axes[0], present.items(), strict=True):
        groups = [group for group in scores["by_energy"] if group.get(kind)]
        for key, label in {average: average, "p68": "68%", "median": "median"}.items():
            errors = [group[kind][f"{key}_{unit}"] for group in groups]
            ax.plot([group["energy"] for group in groups], errors, "o-", label=label)
        ax.set(xlabel="true energy of the event", ylabel=f"{kind} error ({unit})", ylim=(0, None))
        ax.legend()
    return figure


def _map(true_mm: Array, offset_mm: Array) -> Figure:
    figure, axes = panels(1, 2, "Mean distance from the truth, by true position")
    x, y, z = true_mm.T
    distance = np.linalg.norm(offset_mm, axis=1)
    bins = int(np.clip(np.sqrt(len(distance) / 12), 4, 40))
    views = [(x, y, "x (mm)", "y (mm)"), (z, np.hypot(x, y), "z (mm)", "radius (mm)")]
    for ax, (u, v, across, up) in zip(axes[0], views, strict=True):
        means, *edges, _ = binned_statistic_2d(u, v, distance, bins=bins)
        mesh = ax.pcolormesh(*edges, means.T, vmin=0, vmax=max(2.5 * distance.mean(), 0.01))
        ax.set(xlabel=across, ylabel=up, aspect="equal")
    figure.colorbar(mesh, ax=axes[0], extend="max", pad=0.02).ax.set_title("mm", pad=14)
    return figure


def _resolution(pairs: Pairs) -> Figure:
    distance, ratio, resolved = pairs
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
    figure.colorbar(mesh, ax=ax, pad=0.02, label="resolved (%)")
    return figure


def error_figures(
    events: Table, hits: Table | None, truth: Table, scores: dict[str, Any]
) -> dict[str, Figure]:
    """Draw the plots for which there are data, by file name. `scores` is what `score` returned."""
    truth = checked_truth(truth, len(events["status"]))
    shifts = shift_errors(events, truth)
    true = offset = sigma = np.zeros((0, 3))  # of the single-interaction events that were found
    if hits is not None:
        offsets = event_offsets(hits, truth, len(shifts))
        found = offsets["is_single"] & np.isfinite(offsets["offset_mm"]).all(axis=1)
        true, offset, sigma = (offsets[k][found] for k in ("true_mm", "offset_mm", "sigma_mm"))
    figures = {}
    if len(offset) or np.isfinite(shifts).any():
        figures["error-distributions.png"] = _distributions(offset, sigma, shifts)
        if scores["by_energy"]:
            figures["error-vs-energy.png"] = _against_energy(scores)
    if len(offset):
        figures["error-map.png"] = _map(true, offset)
    if hits and has_deposits(hits, truth) and len((pairs := close_pairs(hits, truth)).ratio):
        figures["two-hit-resolution.png"] = _resolution(pairs)
    return figures
