"""What the plots share."""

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
    for each in axes.flat:
        each.grid(alpha=0.25)
    return figure, axes


def joined(signals: Array) -> Array:
    """Channels end to end, with a gap that lifts the pen between them."""
    return np.pad(signals.astype(float), ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def label_channels(axes: Any, channels: Array, core: int, samples: int, period_ns: float) -> None:
    """Mark the horizontal axis of `joined` signals."""
    edges = np.arange(len(channels) + 1) * (samples + 1)
    axes.set_xticks(edges[:-1] + samples / 2, ["core" if c == core else str(c) for c in channels])
    axes.set_xticks(edges, minor=True)
    axes.grid(False, axis="x")
    axes.grid(True, axis="x", which="minor", alpha=0.5)
    axes.set(xlim=(0, edges[-1]), xlabel=f"channel, {samples * period_ns:g} ns each")
