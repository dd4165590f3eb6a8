"""Figure layout, channel axes and maps of hit density, shared by the plots."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array


def panels(
    rows: int, columns: int, title: str, width: float = 5.2, **shared: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 3.7 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)  # so that a colour map covers the grid
    return figure, axes


def joined(signals: Array) -> Array:
    """Join signals (channels, samples) end to end, with a NaN that breaks the line between them."""
    return np.pad(signals.astype(float), ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def label_channels(axes: Any, channels: Array, core: int, samples: int, period_ns: float) -> None:
    """Label the horizontal axis of `joined` signals with their channels."""
    edges = np.arange(len(channels) + 1) * (samples + 1)
    axes.set_xticks(edges[:-1] + samples / 2, ["core" if c == core else str(c) for c in channels])
    axes.set_xticks(edges, minor=True)
    axes.grid(False, axis="x")
    axes.grid(True, axis="x", which="minor", alpha=0.5)
    axes.set(xlim=(0, edges[-1]), xlabel=f"channel, {samples * period_ns:g} ns each")


def draw_density(axes: Any, positions: Array, extent: Array, title: str = "hits") -> None:
    """Draw the density of hits on two `axes`, x-y and z-radius, over the points `extent`."""
    (x, y, z), radius = positions.T, np.hypot(*positions[:, :2].T)
    cell = float(np.clip(np.ptp(extent[:, 0]) / np.sqrt(max(len(x), 1) / 12), 1.0, 5.0))
    edges = [np.arange(v.min() - 2, v.max() + 2 + cell, cell) for v in extent.T]
    radii = np.arange(0, np.hypot(*extent[:, :2].T).max() + 2 + cell, cell)
    front = np.histogram2d(x, y, edges[:2])[0]
    side = np.histogram2d(z, radius, [edges[2], radii])[0] / (radii[1:] + radii[:-1])
    views = (edges[:2], front, "x", "y", "front"), ([edges[2], radii], side, "z", "radius", "side")
    for ax, (bins, counts, horizontal, vertical, view) in zip(axes, views, strict=True):
        relative = counts / max(counts[counts > 0].mean() if counts.any() else 0, 1e-30)
        mesh = ax.pcolormesh(*bins, np.where(counts > 0, relative, np.nan).T, vmin=0, vmax=3)
        ax.set(xlabel=f"{horizontal} (mm)", ylabel=f"{vertical} (mm)", aspect="equal")
        ax.set_title(f"{title}, from the {view}")
    ax.figure.colorbar(mesh, ax=ax, extend="max", shrink=0.8, label="density / mean")
