"""Score matches against a labelled library: the right rows, and each label's confusion matrix."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Table
from psatool.core.errors import PsaError
from psatool.evaluate.canvas import panels
from psatool.evaluate.scores import rms

_MOST_VALUES = 200  # of a label, for a confusion matrix
_MOST_TICKS = 10


def score_labels(events: Table, library: Table, truth: Table) -> dict[str, Any]:
    """`library` has the labels of its rows. `truth` has a row for each event: the library's `row`
    or some of the labels, and perhaps `shift_ns` and `amplitude`. It may be empty."""
    is_good = events["status"] == 0
    figures: dict[str, Any] = {"events": len(is_good), "lost": int((~is_good).sum())}
    if "row" in truth:
        rows = truth["row"].astype(np.int64)
        if rows.max(initial=0) >= len(next(iter(library.values()))):
            raise PsaError(
                "/truth_events/row lies beyond the library; give the events that were matched"
            )
        truth = {name: values[rows] for name, values in library.items()} | truth
        figures["right_row"] = float(np.mean(events["reference"] == rows)) if len(rows) else None
    if "shift_ns" in truth:
        figures["shift_rms_ns"] = rms(events["shift_ns"] - truth["shift_ns"])
    if "amplitude" in truth:
        figures["amplitude_rms"] = rms(events["amplitude"] / truth["amplitude"] - 1)
    labels: dict[str, Any] = {}
    for name, known in library.items():
        true, found = truth.get(name, known[:0]), events[name][is_good]
        values, labels[name] = np.unique(np.concatenate([known, true])), {}
        if name in truth and len(is_good):
            labels[name]["right"] = float(np.sum(found == true[is_good]) / len(is_good))
        if len(values) > _MOST_VALUES:
            continue
        column = np.searchsorted(values, found)
        labels[name] |= {
            "values": [None if value != value else value for value in values.tolist()],
            "found": np.bincount(column, None, len(values)).tolist(),
        }
        if name in truth:
            cells = np.searchsorted(values, true[is_good]) * len(values) + column
            counts = np.bincount(cells, None, len(values) ** 2)
            labels[name]["confusion"] = counts.reshape(len(values), -1).tolist()
    return {"all": figures, "labels": labels}


def labels_figure(scores: dict[str, Any]) -> Figure:
    """Draw a panel for each label: its confusion matrix or, if the true values are not known, how
    often each value was found."""
    drawn = {name: label for name, label in scores["labels"].items() if "values" in label}
    title = f"{scores['all']['events']:,} events, matched to the library"
    figure, axes = panels(1, len(drawn), title, 4.6)
    for ax, (name, label) in zip(axes[0], drawn.items(), strict=True):
        ticks = range(0, len(label["values"]), -(-len(label["values"]) // _MOST_TICKS))
        names, plain = [str(label["values"][k]) for k in ticks], {"parse_math": False}
        ax.set_xticks(ticks, names, rotation=45 * (max(map(len, names)) > 4), **plain)
        ax.set_xlabel(f"{name}, found", **plain)
        if "confusion" not in label:
            ax.bar(range(len(label["found"])), label["found"])
            ax.set_ylabel("events")
            continue
        counts = np.ma.masked_equal(label["confusion"], 0)
        image = ax.imshow(counts, origin="lower", vmin=0)
        ax.set_yticks(ticks, names, **plain)
        ax.set_ylabel(f"{name}, true", **plain)
        ax.set_title(f"{label.get('right', 0):.1%} right")
        figure.colorbar(image, ax=ax, label="events", shrink=0.8)
    return figure
