"""Figure layout and channel axes, shared by the plots."""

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
