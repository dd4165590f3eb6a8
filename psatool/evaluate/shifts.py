"""The figures of `correct`'s output: statuses, shifts, coincidences, and errors against a truth."""

import math
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.evaluate.coincidences import Coincidence, why_no_coincidences
from psatool.evaluate.scores import robust_fwhm, shift_figures
from psatool.io.hdf5.corrected import Channel, CorrectedFile
from psatool.io.summary import count_statuses


def format_ns(value: float | None, precision: float | None) -> str:
    """Write a time with the decimals, at most 4, that show two digits of its `precision`."""
    decimals = min(max(1 - math.floor(math.log10(precision)), 0), 4) if precision else 2
    return "-" if value is None else f"{round(value, decimals) + 0:.{decimals}f}"


def format_measured(value: float | None, error: float | None) -> str:
    """Write a time and its error with the same decimals, as in "0.73 ± 0.21"."""
    return "-" if value is None else f"{format_ns(value, error)} ± {format_ns(error, error)}"


def _median(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else None


def _distribution(run: CorrectedFile, channel: Channel) -> dict[str, Any]:
    """One channel's counts by status, and its good shifts' centre and width."""
    status, shifts = channel.of(run.status), channel.of(run.shift_ns).astype(float)
    is_good = np.isfinite(shifts)
    shifts = shifts[is_good]
    median = _median(shifts)
    return {
        "channel": channel.number,
        "events": len(status),
        "good": len(shifts),
        "by_status": count_statuses(status),
        "mean_ns": float(shifts.mean()) if shifts.size else None,
        "median_ns": median,
        "rms_ns": float(shifts.std()) if shifts.size else None,
        "fwhm_ns": robust_fwhm(shifts - (median or 0)),
        "median_sigma_ns": _median(channel.of(run.shift_sigma_ns)[is_good]),
    }


def timing_figures(run: CorrectedFile, pairs: list[Coincidence]) -> dict[str, Any]:
    """The figures that need no truth. `measure_resolution` describes them."""
    return {
        "by_channel": [_distribution(run, channel) for channel in run.channels],
        "coincidences": [pair.figures() for pair in pairs],
        "undetermined": {} if pairs else {"coincidences": why_no_coincidences(run)},
    }


def compare_shifts(run: CorrectedFile, true_ns: Array) -> tuple[Table, list[dict[str, Any]]]:
    """Compare the shifts with `true_ns`, which has their shape.

    Shifts from a mean pulse have an arbitrary origin, so each channel's median error is subtracted.
    Returns a table for `score`, with a row for each shift, and for each channel that `offset_ns`
    and the figures of the `errors` that remain.
    """
    shifts, by_channel = run.shift_ns.copy(), []
    for channel in run.channels:
        errors = channel.of(shifts) - channel.of(true_ns)
        offset_ns = _median(errors) if run.reference_is_mean else None
        shifts[channel.rows, channel.column] -= offset_ns or 0
        figures = shift_figures(errors - (offset_ns or 0), channel.of(run.shift_sigma_ns))
        by_channel.append({"offset_ns": offset_ns, "errors": figures})
    columns = {"status": run.status, "shift_ns": shifts, "shift_sigma_ns": run.shift_sigma_ns}
    return {name: values.ravel() for name, values in columns.items()}, by_channel
