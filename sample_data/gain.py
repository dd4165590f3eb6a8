"""The demo's last step: compare the files that `psatool evaluate --json` wrote."""

import json
import sys
from pathlib import Path

plain, grid, fit, aligned = (json.loads(Path(name).read_text()) for name in sys.argv[1:])


def row(label, values, style):
    print(f"{label:46}" + "".join(f"{format(value, style):>7}" for value in values))


def groups(scores):
    return [*scores["by_hits"], scores["all"]]


def errors(scores):
    return [group["transport_mm"] for group in groups(scores)]


counts = [f"{g['hits']}{'' if g['hits_below'] else '+'}" for g in plain["by_hits"]]
print()
row("position error (transport, mm), by true hits", [*counts, "all"], "")
row("  uncorrected grid search", errors(plain), ".2f")
row("  analytic shift, on the grid", errors(grid), ".2f")
row("  analytic shift and continuous fit (default)", errors(fit), ".2f")
row("gain", [f"{a / b:.1f}x" for a, b in zip(errors(plain), errors(fit), strict=True)], "")
jitter = [group["shift"]["rms_ns"] for group in groups(aligned)]
row("jitter left after correct, ns rms (was 10)", jitter, ".2f")
