"""Plot one event with its fitted signal."""

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array, Table
from psatool.decomposition.locator import Locator
from psatool.evaluate.canvas import joined, label_channels, panels
from psatool.evaluate.pairing import positions

_MOST_CHANNELS = 12


def event_figure(
    locator: Locator, waveforms: Array, row: int, shift_ns: float, hits: Table, unit: str
) -> Figure:
    """Plot an event (1, channels, samples), the signal of its `hits`, and the residual."""
    layout = locator.basis.layout
    event, model = locator.compare(waveforms, shift_ns, hits)
    event *= np.vdot(model, model) / np.vdot(event, model)  # the hits may have another scale
    event, model = event - model[:, :1], model - model[:, :1]
    shown = np.argsort(-np.abs(model).max(axis=1), kind="stable")[:_MOST_CHANNELS]
    shown = shown[model[shown].any(axis=1)]
    places = [
        f"{energy:.0f} {unit} at ({x:.1f}, {y:.1f}, {z:.1f}) mm"
        for energy, (x, y, z) in zip(hits["energy"], positions(hits), strict=True)
    ]
    title = f"Event {row}: " + "; ".join(places[:3]) + ("; ..." if len(places) > 3 else "")
    if np.isfinite(shift_ns):
        title += f"; shift {shift_ns:.1f} ns"
    figure, axes = panels(2, 1, title, width=11, sharex=True, height_ratios=[3, 1])
    figure.set_figheight(5.5)
    top, bottom = axes[:, 0]
    top.plot(joined(event[shown]), color="C1", lw=0.8, label="event")
    top.plot(joined(model[shown]), color="C0", lw=1.1, label="fitted signal")
    top.set_ylabel(f"{unit}, after the fit's noise filter")
    top.legend()
    bottom.plot(joined((event - model)[shown]), color="grey", lw=0.7)
    bottom.set_ylabel("residual")
    for ax in (top, bottom):
        label_channels(ax, shown, layout.core, layout.window, layout.sample_period_ns)
    top.set_xlabel("")
    return figure
