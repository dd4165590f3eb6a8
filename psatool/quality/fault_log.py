"""Record which corrections a run has needed, and in which events."""

from dataclasses import replace
from typing import Any, NamedTuple

from psatool.core.arrays import Array
from psatool.core.findings import Finding, spans
from psatool.quality.corrections import Correction, LeaveOut, Rescale
from psatool.quality.spans import Masks


class Fault(NamedTuple):
    """A finding that only states what is wrong, and the words for its correction, if it has one."""

    finding: Finding
    action: str = ""


class _Events(NamedTuple):
    first: int = -1  # row
    last: int = -1
    number: int = 0

    def extended(self, rows: Array) -> "_Events":
        first = self.first if self.number else int(rows[0])
        return _Events(first, int(rows[-1]), self.number + len(rows))


def named(channels: list[int]) -> str:
    """Name channels for a message, as in "channel 4" and "channels 0-3, 7"."""
    return f"channel{'s' * (len(channels) > 1)} {spans(channels)}"


class FaultLog:
    """The events that each correction has changed, for one crystal."""

    def __init__(self) -> None:
        self._changed: dict[Correction, _Events] = {}
        self._all = _Events()

    def add(self, changed: Masks, rows: Array) -> None:
        """Record a chunk. `rows` are its events' numbers in the run."""
        self._all = self._all.extended(rows) if len(rows) else self._all
        for correction, mask in changed.items():
            if mask.any():
                before = self._changed.get(correction, _Events())
                self._changed[correction] = before.extended(rows[mask])

    def faults(self, dead: list[int], numbers: Array, period_ns: float) -> list[Fault]:
        """Return one fault for each kind of correction, whatever its channels.

        `dead` are the channels that were left out of every event. `numbers` are the run's numbers
        for the basis's channels.
        """
        entries = self._changed | {LeaveOut("dead", (channel,)): self._all for channel in dead}
        kinds: dict[str, dict[Correction, _Events]] = {}
        for correction, events in entries.items():
            is_drift = isinstance(correction, Rescale) and correction.kind == "gain-drift"
            if is_drift and events.number == self._all.number:
                correction = replace(correction, kind="gain")
            kinds.setdefault(correction.kind, {})[correction] = events
        return [_fault(group, numbers, period_ns) for group in kinds.values()]


def _fault(group: dict[Correction, _Events], numbers: Array, period_ns: float) -> Fault:
    """Describe corrections of one kind, in the words of the one that changed most events."""
    main = max(group, key=lambda correction: group[correction].number)
    channels = sorted({int(numbers[k]) for c in group for k in c.channels if main.channels})
    firsts, lasts, counts = zip(*group.values(), strict=True)
    rows = (min(firsts), max(lasts)) if any(counts) else None
    facts: dict[str, Any] = {"count": max(counts)}
    if main.kind == "sample-period":
        facts["sample_period_ns"] = main.value
    problem, action, advice = main.describe(named(channels), period_ns)
    finding = Finding(main.kind, problem, tuple(channels), rows, main.restores, None, facts, advice)
    return Fault(finding, action)
