"""Scores as a table: one row per figure, one column per energy."""

from typing import Any

from psatool.cli.display import print_table

_ROWS = [
    ("events", "events", ",d"),
    ("lost", "lost", ",d"),
    ("transport, mean (mm)", "transport_mm", ".2f"),
    ("events with one true hit", "position.events", ",d"),
    ("  position error, mean (mm)", "position.mean_mm", ".2f"),
    ("  median (mm)", "position.median_mm", ".2f"),
    ("  68% below (mm)", "position.p68_mm", ".2f"),
    *((f"  {axis} rms (mm)", f"position.{axis}.rms_mm", ".2f") for axis in "xyz"),
    *((f"  {axis} within 1 sigma", f"position.{axis}.coverage", ".1%") for axis in "xyz"),
    ("  wrongly split", "split", ".1%"),
    ("recall", "recall", ".3f"),
    ("precision", "precision", ".3f"),
    ("shift error, rms (ns)", "shift.rms_ns", ".2f"),
    ("  median (ns)", "shift.median_ns", ".2f"),
    ("  68% below (ns)", "shift.p68_ns", ".2f"),
    ("  bias (ns)", "shift.bias_ns", ".2f"),
    ("  within 1 sigma", "shift.coverage", ".1%"),
]


def _look_up(figures: Any, path: str) -> Any:
    for key in path.split("."):
        figures = figures.get(key) if figures else None
    return figures


def _title(group: dict[str, Any]) -> str:
    low, high = group["energy_range"]
    return f"{group['energy']:.4g}" if high - low <= 0.05 * abs(high) else f"{low:.4g}-{high:.4g}"


def print_scores(scores: dict[str, Any]) -> None:
    groups = scores["by_energy"]
    columns = [*groups, scores["all"]] if len(groups) != 1 else groups
    titles = [_title(group) for group in groups] + ["all"]
    rows = []
    for label, path, style in _ROWS:
        values = [_look_up(figures, path) for figures in columns]
        if any(value is not None for value in values):
            rows.append([label, *("-" if v is None else format(v, style) for v in values)])
    print_table(["energy", *titles[: len(columns)]], rows)
