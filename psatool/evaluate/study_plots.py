"""The paper's figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.evaluate.canvas import joined, label_channels, panels
from psatool.evaluate.studies import NOISE, NOISES, SCOPES, PaperSetUp, curve

_TITLES = {"centre": "centre of a segment", "whole": "whole basis"}
_AGAINST_SHIFT = {"xscale": "log", "xlabel": "imposed shift (ns)", "xlim": (0.9, 110)}
_LABELS = {
    "residue": "residue (uncorrected)",
    "chi2": "chi2",
    "taylor2": "order 2",
    "taylor3": "order 3",
    "scalar": "scalar product",
}


def _meta_signal(set_up: PaperSetUp, _: dict[str, Any]) -> Figure:
    point, shift = np.array([set_up.centre()]), 15.0
    late = set_up.shifted(point, np.array([shift]))[0]
    late = late + np.random.default_rng(0).normal(0, NOISE, late.shape)
    x, y, z = set_up.positions[point[0]]
    figure, axes = panels(1, 1, f"The meta-signal of a hit at ({x:g}, {y:g}, {z:g}) mm", width=11)
    ax = axes[0, 0]
    ax.plot(joined(late), lw=0.8, color="C1", label=f"event: {shift:g} ns late, {NOISE:.0%} noise")
    ax.plot(joined(set_up.references(point)[0]), color="C0", label="reference")
    label_channels(ax, set_up.channels[set_up.segment[point[0]]], -1, late.shape[1], set_up.period)
    ax.set_ylabel("fraction of the charge")
    ax.legend()
    return figure


def _draw(ax: Any, values: dict[int, float], **style: Any) -> None:
    ax.plot(list(values), list(values.values()), marker="o", ms=3, **style)


def _location(results: dict[str, Any], study: str, method: str, cause: str) -> Figure:
    figure, axes = panels(1, 2, f"Location error against {cause}, {NOISE:.0%} noise", sharey=True)
    for ax, scope in zip(axes[0], SCOPES, strict=True):
        for name in ("residue", method):
            _draw(ax, curve(results[scope][study], name, "mean_mm"), label=_LABELS[name])
        ax.set(title=_TITLES[scope], xlabel=f"{cause} (ns)")
    axes[0, 0].set_ylabel("mean distance from the true point (mm)")
    axes[0, 0].legend()
    return figure


def _shift_errors(results: dict[str, Any], scope: str) -> Figure:
    title = f"Shift error against imposed shift, {_TITLES[scope]}"
    figure, axes = panels(2, 2, title, sharey="row", subplot_kw=_AGAINST_SHIFT)
    rows, limit = results[scope]["shift_vs_shift"], results[scope]["cramer_rao_ns"]
    for (top, bottom), method in zip(axes.T, ("taylor2", "taylor3"), strict=True):
        for k, noise in enumerate(list(NOISES)[1:]):
            _draw(top, curve(rows, method, noise, "mean_ns"), color=f"C{k}", label=f"{noise} noise")
            _draw(bottom, curve(rows, method, noise, "p68_ns"), color=f"C{k}")
            label = "Cramér-Rao limit" if k == 0 else None
            bottom.axhline(limit * NOISES[noise] / NOISE, color=f"C{k}", ls=":", label=label)
        bottom.plot([1, 100], [0.1, 10], "--", color="grey", lw=1, label="10% of the shift")
        top.set_yscale("symlog", linthresh=1)
        top.set(title=_LABELS[method], ylim=(-100, 100))
        bottom.set(yscale="log", ylim=(0.1, 200))
    axes[0, 0].set_ylabel("mean error (ns)")
    axes[1, 0].set_ylabel("68% of errors are below (ns)")
    axes[0, 0].legend()
    axes[1, 0].legend(loc="upper left")
    return figure


def _scalar_product(_: PaperSetUp, results: dict[str, Any]) -> Figure:
    title = f"Least residue against greatest scalar product, {NOISE:.0%} noise"
    figure, axes = panels(1, 2, title, sharey=True, subplot_kw=_AGAINST_SHIFT)
    for ax, scope in zip(axes[0], SCOPES, strict=True):
        for method in ("scalar", "taylor2", "taylor3"):
            errors = curve(results[scope]["shift_vs_shift"], method, "1%", "p68_ns")
            _draw(ax, errors, label=_LABELS[method])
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
