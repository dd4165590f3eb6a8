"""Why a run has hardly any results."""

from collections.abc import Mapping
from typing import Any

from psatool.core.findings import Finding
from psatool.core.status import Status

_MOST_SATURATED = 0.1
_ADVICE = {
    Status.NOT_FINITE: "check what wrote the file",
    Status.FLAT: "check that the dataset holds traces, and that the core is connected",
    Status.NOISE_ONLY: "check the trigger's threshold, the channels' order and the traces' axes",
    Status.SATURATED: "check the digitiser's range and the samples' type",
    Status.EDGE_OUTSIDE: "move the trigger so that the traces hold the whole pulse and a baseline",
    Status.NO_SEGMENT: "check that the segments are connected and numbered as in the basis",
    Status.TOO_MANY_SEGMENTS: "check the baselines, and the attribute baseline_subtracted",
    Status.NO_REFERENCE: "give a basis or a reference that covers these events",
    Status.NO_SOLUTION: "check the sample period, and --max-shift-ns",
    Status.PILE_UP: "lower the rate, or look for a step in the traces after the pulse",
    Status.POOR_FIT: "check the basis, the channels' order and the sample period",
    Status.NO_BASIS: "add the crystals to the array file",
    Status.DAMAGED: "see the other findings",
}


def lost_run(counts: Mapping[Any, int]) -> list[Finding]:
    """`counts` are of events, by status."""
    total = sum(counts.values())
    lost = sorted(
        ((int(n), Status(code)) for code, n in counts.items() if code and n), reverse=True
    )
    found, saturated = [], int(counts.get(Status.SATURATED, 0))
    if saturated > max(_MOST_SATURATED * total, 10):
        message = f"{saturated / total:.0%} of the pulses are clipped; {_ADVICE[Status.SATURATED]}"
        found.append(Finding("clipped", message, facts={"count": saturated}))
    if 2 * (missing := sum(count for count, _ in lost)) <= total:
        return found
    reasons = ", ".join(f"{count:,} {status.label}" for count, status in lost[:3])
    message = f"{missing:,} of {total:,} events have no result ({reasons}); {_ADVICE[lost[0][1]]}"
    return [*found, Finding("lost-run", message, facts={"count": missing})]
