"""Scores as a table: one row per figure, and one column for each group of events."""

from collections import Counter
from typing import Any

from psatool.cli.display import print_table
from psatool.evaluate.losses import range_label
from psatool.evaluate.resolution import error_key

_ROWS = [
    ("events", "events", ",d"),
    ("lost", "lost", ",d"),
    ("energy-weighted position error, mean (mm)", "transport_mm", ".2f"),
    ("largest interaction, FWHM along an axis (mm)", "fwhm_mm", ".2f"),
    ("events with one true hit", "position.events", ",d"),
    ("  position error, mean (mm)", "position.mean_mm", ".2f"),
    ("  median (mm)", "position.median_mm", ".2f"),
    ("  68% below (mm)", "position.p68_mm", ".2f"),
    ("  FWHM along an axis (mm)", "position.fwhm_mm", ".2f"),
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
_MATCHES = [
    *_ROWS[:2],
    ("right row", "right_row", ".1%"),
    ("shift error, rms (ns)", "shift_rms_ns", ".3f"),
    ("amplitude error, rms", "amplitude_rms", ".2%"),
]
_MOST_PRINTED = 12  # values of a label
_MOST_CAUSES = 3  # of lost events
_BRIEF = ("events", "lost", "transport_mm", "recall", "precision", "coverage.position")
_WIDTHS = {
    "line_fwhm_kev": "line's FWHM (keV)",
    "position_fwhm_mm": "position's FWHM (mm)",
    "angular_fwhm_deg": "Compton imaging's FWHM (°)",
    "inhomogeneity": "inhomogeneity",
}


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
    if "pile_up" in scores:
        _print_pile_up(scores)


def _print_pile_up(scores: dict[str, Any]) -> None:
    names = {"far": "100 ns or more away", "near": "nearer", "none": "none"}
    groups = {names[key]: row for key, row in scores["pile_up"].items()}
    for row in scores["pile_up_by_gap"]:
        low, high = row["gap_ns"]
        groups[f"{low}-{high} ns" if high else f"{low} ns or more"] = row
    rows = (
        [name, f"{row['events']:,}", f"{row['right']:.1%}", f"{row['wrong_but_good']:.1%}"]
        for name, row in groups.items()
    )
    print()
    print_table(["second pulse", "events", "right", "wrong but good"], rows)
    if scores["resolving_time_ns"] is not None:
        print(f"Most pulses under {scores['resolving_time_ns']:.0f} ns apart pass for one photon.")


def print_losses(losses: list[dict[str, Any]]) -> None:
    """Print the share of lost events at each energy, and its commonest causes."""
    totals = Counter[str]()
    for row in losses:
        totals.update({cause: share * row["events"] for cause, share in row["by_cause"].items()})
    causes = [cause for cause, _ in totals.most_common(_MOST_CAUSES)]
    rows = (
        [
            range_label(row["energy_range"]),
            f"{row['events']:,}",
            f"{row['lost']:.2%}",
            *(f"{row['by_cause'].get(cause, 0):.2%}" for cause in causes),
        ]
        for row in losses
    )
    if causes:
        print()
        print_table(["energy", "events", "lost", *causes], rows)


def print_labels(scores: dict[str, Any]) -> None:
    """Print the scores of a labelled library, with the confusion matrices that are small enough."""
    rows = [
        [text, format(scores["all"][key], style)]
        for text, key, style in _MATCHES
        if scores["all"].get(key) is not None
    ]
    labels = scores["labels"]
    rows += [
        [f"right {name}", f"{label['right']:.1%}"]
        for name, label in labels.items()
        if "right" in label
    ]
    print_table(["", "all"], rows)
    for name, label in labels.items():
        if 0 < len(values := list(map(str, label.get("values", ())))) <= _MOST_PRINTED:
            by_truth = (
                zip(values, label["confusion"], strict=True)
                if "confusion" in label
                else [("events", label["found"])]
            )
            print()
            print_table(
                [f"{name}: true \\ found", *values],
                ([first, *map(str, counts)] for first, counts in by_truth),
            )


def print_resolution(figures: dict[str, Any]) -> None:
    """Print the figures that need no truth: a row for the run, and one for each of its crystals."""

    def cells(name: str, row: dict[str, Any]) -> list[str]:
        line = f"{row['line_kev']:.1f}" if row["line_kev"] else "-"
        widths = [
            "-" if row[key] is None else f"{row[key]:.2f} ± {row[error_key(key)]:.2f}"
            for key in _WIDTHS
        ]
        return [name, f"{row['good']:,}", line, *widths]

    crystals = figures["by_crystal"] if len(figures["by_crystal"]) > 1 else []
    rows = [cells(str(row["crystal_id"]), row) for row in crystals] + [cells("all", figures)]
    print_table(["crystal", "good events", "line (keV)", *_WIDTHS.values()], rows)
    for key, reason in figures["undetermined"].items():
        print(f"No {_WIDTHS[key].partition(' (')[0]}: {reason}.")
