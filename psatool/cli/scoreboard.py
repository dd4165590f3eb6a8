"""Scores as a table: one row per figure, and one column for each group of events."""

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
    ("hits within 1 sigma, by axis", "coverage.position", ".1%"),
    ("  in the 68% ellipsoid", "coverage.ellipsoid", ".1%"),
    ("  in energy", "coverage.energy", ".1%"),
    ("  of deposits that share a hit", "coverage.merged_deposits", ".1%"),
    ("shift error, rms (ns)", "shift.rms_ns", ".2f"),
    ("  median (ns)", "shift.median_ns", ".2f"),
    ("  68% below (ns)", "shift.p68_ns", ".2f"),
    ("  bias (ns)", "shift.bias_ns", ".2f"),
    ("  within 1 sigma", "shift.coverage", ".1%"),
]
_BRIEF = ("events", "lost", "transport_mm", "recall", "precision", "coverage.position")


def _look_up(figures: Any, path: str) -> Any:
    for key in path.split("."):
        figures = figures.get(key) if figures else None
    return figures


def _title(group: dict[str, Any]) -> str:
    low, high = group["energy_range"]
    return f"{group['energy']:.4g}" if high - low <= 0.05 * abs(high) else f"{low:.4g}-{high:.4g}"


def _span(group: dict[str, Any], name: str) -> str:
    low, below = group[name], group[f"{name}_below"]
    return f"{low}+" if below is None else str(low) if below == low + 1 else f"{low}-{below}"


def _print(titles: list[str], columns: list[dict[str, Any]], brief: bool) -> None:
    rows = []
    for label, path, style in _ROWS:
        values = [_look_up(figures, path) for figures in columns]
        if any(value is not None for value in values) and (path in _BRIEF or not brief):
            rows.append([label, *("-" if v is None else format(v, style) for v in values)])
    print_table(titles, rows)


def print_scores(scores: dict[str, Any]) -> None:
    groups = scores["by_energy"]
    columns = [*groups, scores["all"]] if len(groups) != 1 else groups
    titles = [_title(group) for group in groups] + ["all"]
    _print(["energy", *titles[: len(columns)]], columns, brief=False)
    for name, title in (("hits", "true hits"), ("segments", "hit segments"), ("lead", "lead")):
        groups = scores[f"by_{name}"]
        if len(scores["by_hits"]) > 1 and len(groups) > 1 and "recall" in scores["all"]:
            print()
            _print([title, *(_span(group, name) for group in groups)], groups, brief=True)
