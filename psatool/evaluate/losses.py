"""The share of a run's events that have no result, against their energy and by cause."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array, Table
from psatool.core.status import Status
from psatool.evaluate.canvas import panels

# The bins double in width, in keV or in counts. One more holds the events of unknown energy.
_EDGES = np.r_[0, 50 * 2.0 ** np.arange(30)]
_UNKNOWN = len(_EDGES) - 1
_FEWEST_DRAWN = 30  # events in a bin
_CAUSES = [status for status in Status if status not in (Status.GOOD, Status.DUPLICATE)]


def new_losses() -> Array:
    """Allocate the counts of events: (energy bins, statuses)."""
    return np.zeros((_UNKNOWN + 1, len(Status)), np.int64)


def count_losses(counts: Array, events: Table) -> None:
    """Add these events to the `counts`, each at its energy less that of any second pulse.

    The `total_energy` of a lost event includes the second pulse. If that one's energy could not be
    measured, the event counts at their sum.
    """
    status = events["status"].astype(np.int64)
    energy = events.get("total_energy", np.full(len(status), np.nan)).astype(float)
    other = np.nan_to_num(events.get("pile_up_energy", 0.0)) * (status != Status.GOOD)
    energy = np.where(other < energy, energy - other, energy)
    bins = np.where(energy > 0, np.searchsorted(_EDGES, energy, "right") - 1, _UNKNOWN)
    np.add.at(counts, (bins.clip(max=_UNKNOWN), status.clip(max=len(Status) - 1)), 1)


def loss_figures(counts: Array) -> list[dict[str, Any]]:
    """Describe each bin that has events: its `energy_range` (None if unknown), its `events`, the
    share that is `lost`, and that share `by_cause`. A duplicate is no event of its own."""
    found = []
    for index, row in enumerate(counts):
        if events := int(row.sum() - row[Status.DUPLICATE]):
            shares = {cause.label: int(row[cause]) / events for cause in _CAUSES if row[cause]}
            energy_range = None if index == _UNKNOWN else _EDGES[index : index + 2].tolist()
            lost = 1 - int(row[Status.GOOD]) / events
            found.append(
                {"energy_range": energy_range, "events": events, "lost": lost, "by_cause": shares}
            )
    return found


def range_label(energy_range: list[float] | None) -> str:
    return "{:.0f}-{:.0f}".format(*energy_range) if energy_range else "unknown"


def losses_figure(counts: Array, unit: str) -> Figure:
    """Draw the share of lost events in each bin, stacked by cause, with its statistical error.
    Bins with few events are left out, unless all have few."""
    figure, axes = panels(1, 1, "Events without a result", 8.0)
    bins, ax = loss_figures(counts), axes[0, 0]
    bins = [row for row in bins if row["events"] >= _FEWEST_DRAWN] or bins
    labels, below = [range_label(row["energy_range"]) for row in bins], np.zeros(len(bins))
    for cause in _CAUSES:
        shares = 100 * np.array([row["by_cause"].get(cause.label, 0) for row in bins])
        if shares.any():
            ax.bar(labels, shares, bottom=below, label=f"{cause.value}: {cause.label}")
            below = below + shares
    errors = np.sqrt(below * (100 - below).clip(min=0) / [row["events"] for row in bins])
    ax.errorbar(labels, below, errors, fmt="none", color="black", capsize=3)
    ax.set(xlabel=f"energy, less any measured second pulse ({unit})", ylabel="lost events (%)")
    ax.set_ylim(bottom=0)
    ax.tick_params("x", labelrotation=30)
    if below.any():
        figure.legend(loc="outside right center", title="status")
    return figure
