"""The paper's figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.evaluate.canvas import joined, label_channels, panels
from psatool.evaluate.studies import NOISE, NOISES, SCOPES
from psatool.evaluate.trials import PaperSetUp

_TITLES = {"centre": "centre of a segment", "whole": "whole basis"}
_LABELS = {
    "residue": "residue (uncorrected)",
    "chi2": "chi2",
    "taylor2": "order 2",
    "taylor3": "order 3",
    "scalar": "scalar product",
}


def _meta_signal(set_up: PaperSetUp, _: dict[str, Any]) -> Figure:
    point, shift = np.array([set_up.centre()]), 15.0
    reference, late = set_up.references(point)[0], set_up.trial(point, np.array([shift])).signals[0]
    late = late + np.random.default_rng(0).normal(0, NOISE, late.shape)
    x, y, z = set_up.positions[point[0]]
    figure, axes = panels(1, 1, f"The meta-signal of a hit at ({x:g}, {y:g}, {z:g}) mm", width=11)
    ax = axes[0, 0]
    ax.plot(joined(late), lw=0.8, color="C1", label=f"event: {shift:g} ns late, {NOISE:.0%} noise")
    ax.plot(joined(reference), color="C0", label="reference")
    label_channels(ax, set_up.channels[set_up.segment[point[0]]], -1, late.shape[1], set_up.period)
    ax.set_ylabel("fraction of the charge")
    ax.legend()
    return figure


def _location(results: dict[str, Any], study: str, method: str, cause: str) -> Figure:
    figure, axes = panels(1, 2, f"Location error against {cause}, {NOISE:.0%} noise", sharey=True)
    for ax, scope in zip(axes[0], SCOPES, strict=True):
        rows = results[scope][study]
        for name in ("residue", method):
            means = [row[name]["mean_mm"] for row in rows]
            ax.plot([row["ns"] for row in rows], means, "o-", ms=4, label=_LABELS[name])
        ax.set(title=_TITLES[scope], xlabel=f"{cause} (ns)")
    axes[0, 0].set_ylabel("mean distance from the true point (mm)")
    axes[0, 0].legend()
    return figure


def _draw_errors(
    ax: Any, rows: list[dict[str, Any]], method: str, noise: str, key: str, **style: Any
) -> None:
    values = np.array([row[method][noise][key] for row in rows], float)
    ax.plot([row["ns"] for row in rows], values, marker="o", ms=3, **style)
    ax.set(xscale="log", xlabel="imposed shift (ns)")


def _shift_errors(results: dict[str, Any], scope: str) -> Figure:
    figure, axes = panels(
        2, 2, f"Shift error against imposed shift, {_TITLES[scope]}", sharey="row"
    )
    rows, limit = results[scope]["shift_vs_shift"], results[scope]["cramer_rao_ns"]
    for (top, bottom), method in zip(axes.T, ("taylor2", "taylor3"), strict=True):
        for k, noise in enumerate(list(NOISES)[1:]):
            _draw_errors(top, rows, method, noise, "mean_ns", color=f"C{k}", label=f"{noise} noise")
            _draw_errors(bottom, rows, method, noise, "p68_ns", color=f"C{k}")
            label = "Cramér-Rao limit" if k == 0 else None
            bottom.axhline(limit * NOISES[noise] / NOISE, color=f"C{k}", ls=":", label=label)
        bottom.plot([1, 100], [0.1, 10], "--", color="grey", lw=1, label="10% of the shift")
        top.set_yscale("symlog", linthresh=1)
        top.set(title=_LABELS[method], ylim=(-100, 100), xlim=(0.9, 110))
        bottom.set(yscale="log", ylim=(0.1, 200), xlim=(0.9, 110))
    axes[0, 0].set_ylabel("mean error (ns)")
    axes[1, 0].set_ylabel("68% of errors are below (ns)")
    axes[0, 0].legend()
    axes[1, 0].legend(loc="upper left")
    return figure


def _scalar_product(_: PaperSetUp, results: dict[str, Any]) -> Figure:
    figure, axes = panels(
        1, 2, f"Least residue against greatest scalar product, {NOISE:.0%} noise", sharey=True
    )
    for ax, scope in zip(axes[0], SCOPES, strict=True):
        for method in ("scalar", "taylor2", "taylor3"):
            _draw_errors(
                ax, results[scope]["shift_vs_shift"], method, "1%", "p68_ns", label=_LABELS[method]
            )
        ax.axhline(results[scope]["cramer_rao_ns"], color="grey", ls=":", label="Cramér-Rao limit")
        ax.set(title=_TITLES[scope], yscale="log")
    axes[0, 0].set_ylabel("68% of errors are below (ns)")
    axes[0, 0].legend()
    return figure


FIGURES: dict[str, Callable[[PaperSetUp, dict[str, Any]], Figure]] = {
    "meta-signal.png": _meta_signal,
    "location-vs-jitter.png": lambda _, r: _location(r, "location_vs_jitter", "chi2", "jitter σ"),
    "shift-error-centre.png": lambda _, r: _shift_errors(r, "centre"),
    "shift-error-whole-basis.png": lambda _, r: _shift_errors(r, "whole"),
    "location-vs-shift.png": lambda _, r: _location(
        r, "location_vs_shift", "taylor2", "imposed shift"
    ),
    "scalar-product.png": _scalar_product,
}
