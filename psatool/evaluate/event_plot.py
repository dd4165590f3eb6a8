"""One event over its fitted signal."""

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array, Table
from psatool.decomposition.locator import Locator
from psatool.evaluate.canvas import joined, label_channels, panels
from psatool.evaluate.pairing import positions

_MOST_CHANNELS = 12


def event_figure(
    locator: Locator, waveforms: Array, row: int, shift_ns: float, hits: Table
) -> Figure:
    """`waveforms` is the one event (1, channels, samples), and `hits` are its own."""
    layout = locator.basis.layout
    event, model = locator.compare(waveforms, shift_ns, hits)
    shown = np.argsort(-np.abs(model).max(axis=1), kind="stable")[:_MOST_CHANNELS]
    shown = shown[model[shown].any(axis=1)]
    unit = locator.recording.energy_unit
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
    top.set_ylabel(unit)
    top.legend()
    bottom.plot(joined((event - model)[shown]), color="grey", lw=0.7)
    bottom.set_ylabel("residual")
    for ax in (top, bottom):
        label_channels(ax, shown, layout.core, layout.window, layout.sample_period_ns)
    top.set_xlabel("")
    return figure
