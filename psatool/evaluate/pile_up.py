"""What becomes of piled-up events, against the true time between the two pulses."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array, Table
from psatool.evaluate.canvas import panels
from psatool.evaluate.pairing import positions

_RIGHT_KEV, _RIGHT_SHARE, _RIGHT_MM = 5.0, 0.01, 5.0  # the first two are added
_NEAR_NS, _BIN_NS = 100.0, 50.0
_GAPS_NS = (0, 15, 30, 50, 100, 200, 400, None)
_FEWEST_NEAR = 20  # events that can give a resolving time


class Outcomes(NamedTuple):
    """One row for each event."""

    true_ns: Array  # the other pulse's start less the event's; NaN if there is none
    found_ns: Array
    is_good: Array
    is_right: Array  # good, with its own energy and the centre of its own hits


def outcomes(events: Table, hits: Table, truth: Table, true_ns: Array) -> Outcomes:
    def centres(table: Table) -> tuple[Array, Array]:
        weighted = np.vstack([positions(table).T, np.ones(len(table["energy"]))]) * table["energy"]
        sums = np.array([np.bincount(table["event"], row, len(true_ns)) for row in weighted])
        return sums[:3] / sums[3].clip(min=1e-9), sums[3]

    (found, kev), (true, true_kev), is_good = centres(hits), centres(truth), events["status"] == 0
    is_right = is_good & (np.abs(kev - true_kev) < _RIGHT_KEV + _RIGHT_SHARE * true_kev)
    is_right &= np.linalg.norm(found - true, axis=0) < _RIGHT_MM
    found_ns = events.get("pile_up_ns", np.full(len(true_ns), np.nan))
    return Outcomes(true_ns, found_ns, is_good, is_right)


def _shares(result: Outcomes, rows: Array) -> dict[str, Any]:
    return {
        "events": int(rows.sum()),
        "right": float(result.is_right[rows].mean()),
        "wrong_but_good": float((result.is_good & ~result.is_right)[rows].mean()),
    }


def _resolving_time_ns(result: Outcomes) -> float | None:
    """The gap below which most pairs of pulses pass for one photon, and above which most do not."""
    near = np.flatnonzero(np.abs(result.true_ns) < _NEAR_NS)
    if len(near) < _FEWEST_NEAR:
        return None
    near = near[np.argsort(np.abs(result.true_ns[near]))]
    passes = result.is_good[near] & np.isnan(result.found_ns[near])
    return float(abs(result.true_ns[near[np.cumsum(np.where(passes, 1, -1)).argmax()]]))


def pile_up_figures(result: Outcomes) -> dict[str, Any]:
    """The shares that are right, and wrong but good: in `pile_up` for far, near and no second
    pulses, and in `pile_up_by_gap` for finer steps. Also the `resolving_time_ns`, or None."""
    apart, by_gap = np.abs(result.true_ns), []
    groups = {"far": apart >= _NEAR_NS, "near": apart < _NEAR_NS, "none": np.isnan(apart)}
    for low, high in pairwise(_GAPS_NS):
        if (rows := (apart >= low) & (apart < (high or np.inf))).any():
            by_gap.append({"gap_ns": [low, high], **_shares(result, rows)})
    return {
        "pile_up": {name: _shares(result, rows) for name, rows in groups.items() if rows.any()},
        "pile_up_by_gap": by_gap,
        "resolving_time_ns": _resolving_time_ns(result),
    }


def pile_up_figure(result: Outcomes) -> Figure:
    figure, axes = panels(1, 2, "Events with a second pulse", 6.0)
    piled, label = np.isfinite(result.true_ns), "second pulse, true ns after the event's own"
    times = result.true_ns[piled]
    edges = _BIN_NS * np.arange(times.min() // _BIN_NS, times.max() // _BIN_NS + 2)
    counts, bottom = np.histogram(times, edges)[0].clip(min=1), 0.0
    for name, rows, colour in (
        ("right", result.is_right, "tab:green"),
        ("wrong but good", result.is_good & ~result.is_right, "tab:red"),
        ("given a status", ~result.is_good, "silver"),
    ):
        share = 100 * np.histogram(result.true_ns[piled & rows], edges)[0] / counts
        axes[0, 0].bar(edges[:-1], share, _BIN_NS, bottom, align="edge", color=colour, label=name)
        axes[0, 1].plot(result.true_ns[rows], result.found_ns[rows], ".", ms=3, color=colour)
        bottom = bottom + share
    axes[0, 0].set(xlabel=label, ylabel="events (%)", ylim=(0, 100))
    axes[0, 1].set(xlabel=label, ylabel="pile_up_ns")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
