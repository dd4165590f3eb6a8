"""`evaluate` on the output of `correct`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array, Table
from psatool.evaluate.coincidences import coincidences
from psatool.evaluate.plots import error_figures
from psatool.evaluate.scores import checked_truth, score, true_shifts
from psatool.evaluate.shift_plots import timing_pictures
from psatool.evaluate.shifts import compare_shifts, timing_figures
from psatool.io.hdf5.corrected import CorrectedFile, read_corrected, read_true_shifts
from psatool.io.hdf5.reading import about
from psatool.io.results import read_truth_for


def _truth_of(run: CorrectedFile, truth: Path) -> tuple[Array, Table]:
    """The true shifts in the shape of the run's, and as a table whose `event` counts the shifts."""
    rows, width = run.status.shape
    if (true_ns := read_true_shifts(truth, run)) is None:
        with about(truth):
            table = checked_truth(read_truth_for(truth, run.path, rows), rows)
        true_ns = np.broadcast_to(true_shifts(table, rows)[:, None], (rows, width))
        if width == 1:
            return true_ns, table
    return true_ns, {"event": np.arange(true_ns.size), "shift_ns": true_ns.ravel()}


def evaluate_shifts(
    path: Path, truth: Path | None, with_pictures: bool
) -> tuple[dict[str, Any], dict[str, Figure]]:
    """Return the figures of `correct`'s output, and any pictures by file name."""
    run = read_corrected(path)
    pairs = list(coincidences(run))
    figures = timing_figures(run, pairs)
    drawings = timing_pictures(run, pairs) if with_pictures else {}
    if truth:
        true_ns, true_table = _truth_of(run, truth)
        events, by_channel = compare_shifts(run, true_ns)
        figures |= score(events, None, true_table)
        for channel, errors in zip(figures["by_channel"], by_channel, strict=True):
            channel |= errors
        drawings |= error_figures(events, None, true_table, figures) if with_pictures else {}
    return figures, drawings
