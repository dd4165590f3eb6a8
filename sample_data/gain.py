"""The demo's last step: compare the files that `psatool evaluate --json` wrote."""

import json
import sys
from pathlib import Path

plain, grid, fit, aligned = (json.loads(Path(name).read_text()) for name in sys.argv[1:])
energies = [group["energy"] for group in plain["by_energy"]]


def row(label, values, style):
    print(f"{label:46}" + "".join(f"{format(value, style):>10}" for value in values))


def errors(scores):
    return [group["position"]["mean_mm"] for group in scores["by_energy"]]


print()
row("mean position error, mm", [f"{energy:g} keV" for energy in energies], "")
row("  uncorrected grid search", errors(plain), ".2f")
row("  analytic shift, on the grid", errors(grid), ".2f")
row("  analytic shift and continuous fit (default)", errors(fit), ".2f")
row("gain", [f"{a / b:.1f}x" for a, b in zip(errors(plain), errors(fit), strict=True)], "")
row(
    "jitter left after correct, ns rms (was 10)",
    [g["shift"]["rms_ns"] for g in aligned["by_energy"]],
    ".2f",
)
