"""Report a run that loses many of its events, with the likely cause."""

from collections.abc import Iterable, Mapping
from typing import Any

from psatool.core.findings import Finding
from psatool.core.status import Status

# Shares of a run's events.
_MOST_LOST = 0.05  # a healthy run loses under 1%, apart from pile-up
_USUAL_PILE_UP = 0.08  # that cannot be separated at 200 kHz; this much is the beam's doing
_MOST_LOST_IN_ALL = 0.5  # even for a reason that is reported: the run is then of little use
_FEWEST_EVENTS = 10  # lost or saturated; fewer may be chance in a short run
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
    Status.POOR_FIT: "look for a pulser, and check the digitiser's energies and the basis",
    Status.NO_BASIS: "add the crystals to the array file",
    Status.DAMAGED: "see the other findings",
}
_WITHOUT_BASIS = {
    Status.NOISE_ONLY: "check the trigger's threshold, and the traces' axes",
    Status.PILE_UP: "look for second pulses in the traces",
    Status.POOR_FIT: "check that the references are pulses of this kind",
}


def lost_run(
    counts: Mapping[Any, int],
    unread: int = 0,
    reported: Iterable[Finding] = (),
    has_basis: bool = True,
) -> list[Finding]:
    """Return the findings `clipped` and `lost-run`, if due. `counts` are of events, by status, and
    `unread` more were lost in the reader. A fault that is `reported` as uncorrected accounts for
    the events that it has damaged."""
    counts = {code: count for code, count in counts.items() if code != Status.DUPLICATE}
    total, found = sum(counts.values()) + unread, []
    lost = {Status(code): int(count) for code, count in counts.items() if code and count}
    explained = lost.get(Status.NO_BASIS, 0)
    explained += min(lost.get(Status.PILE_UP, 0), int(_USUAL_PILE_UP * total))
    if any(not finding.mended for finding in reported):
        explained += lost.get(Status.DAMAGED, 0)
    if (saturated := lost.get(Status.SATURATED, 0)) > max(_MOST_LOST * total, _FEWEST_EVENTS):
        problem = f"{saturated / total:.0%} of the pulses are clipped"
        advice = _ADVICE[Status.SATURATED]
        found.append(Finding("clipped", problem, facts={"count": saturated}, advice=advice))
        explained += saturated
    missing = sum(lost.values()) + unread
    is_unexplained = missing - explained > max(_MOST_LOST * total, _FEWEST_EVENTS)
    if is_unexplained or missing > _MOST_LOST_IN_ALL * total:
        advice_for = _ADVICE if has_basis else _ADVICE | _WITHOUT_BASIS
        causes = [(count, status.label, advice_for[status]) for status, count in lost.items()]
        causes += [(unread, "not read whole", _ADVICE[Status.DAMAGED])] * bool(unread)
        commonest = sorted(causes, reverse=True)[:3]
        reasons = ", ".join(f"{count:,} {label}" for count, label, _ in commonest)
        problem = f"{missing:,} of {total:,} events have no result ({reasons})"
        advice = commonest[0][2]
        found.append(Finding("lost-run", problem, facts={"count": missing}, advice=advice))
    return found
