"""Record what was wrong with a crystal, or has changed, and in which events."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, spans
from psatool.decomposition.usual import differences
from psatool.quality.corrections import Correction, LeaveOut
from psatool.quality.state import ChunkResult, CrystalState

_UNCORRECTED = "nothing was corrected (--corrections report)"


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


def _changes(old: CrystalState, new: CrystalState) -> dict[str, str]:
    """Describe how the measured quantities of two states differ, by the name of each."""
    found = differences(old.usual, new.usual) if old.usual and new.usual else {}
    before, now = (state.decomposer for state in (old, new))
    rates = [float(each.readout.response.decay_per_us[0]) for each in (before, now)]
    if all(rates) and rates[0] != rates[1]:
        found["decay"] = f"the decay time changed from {1 / rates[0]:.0f} to {1 / rates[1]:.0f} µs"
    if before.tails and now.tails and before.tails is not now.tails and old.faults == new.faults:
        found["tails"] = "the levels towards which the baselines decay changed"
    return found


class FaultLog:
    """The events that each fault and each finding bore on, for one crystal."""

    def __init__(self) -> None:
        self._events: dict[Correction | Finding, _Events] = {}
        self._changes: dict[str, Finding] = {}
        self._corrected: set[Correction] = set()
        self._all = _Events()
        self._state: CrystalState | None = None

    def add(self, result: ChunkResult, is_settled: bool) -> None:
        """Record a chunk. Unless the state before it `is_settled`, it came from too few events for
        a difference to be a change of the run."""
        rows, state, changed = result.events.rows, result.state, result.first.changed
        if not len(rows):
            return
        dead = np.flatnonzero(state.decomposer.readout.response.dead).tolist()
        switched_off = [LeaveOut("dead", (channel,)) for channel in dead]
        self._corrected |= {*changed, *switched_off}
        entries: dict[Any, Array] = dict.fromkeys([*switched_off, *state.findings.values()], rows)
        entries |= {f: rows[changed[f]] if f in changed else rows for f in state.faults}
        for entry, affected in entries.items():
            if len(affected):
                self._events[entry] = self._events.get(entry, _Events()).extended(affected)
        if self._state and state is not self._state and is_settled:
            for quantity, problem in _changes(self._state, state).items():
                self._note_change(quantity, problem, int(rows[0]))
        self._all, self._state = self._all.extended(rows), state

    def _note_change(self, quantity: str, problem: str, row: int) -> None:
        """Keep one finding for each quantity: its first change, and the rows of all of them."""
        advice = "the fit has followed it; check that it was intended"
        facts = {"quantity": quantity, "count": 0}
        first = Finding("run-change", problem, (), (row, row), True, None, facts, advice)
        first = self._changes.setdefault(quantity, first)
        first.facts["count"] += 1
        self._changes[quantity] = replace(first, rows=((first.rows or (row,))[0], row))

    def findings(self, numbers: Array) -> list[Finding]:
        """Return one finding of each kind, in the words of the entry that bore on most events.
        `numbers` are the run's numbers for the basis's channels."""
        kinds: dict[tuple[str, bool, bool], dict[Any, _Events]] = {}
        for entry, events in self._events.items():
            key = entry.kind, isinstance(entry, Finding), entry in self._corrected
            if entry.kind == "gain-drift" and events.number == self._all.number:
                key = "gain", *key[1:]
            kinds.setdefault(key, {})[entry] = events
        found = [self._finding(key[0], group, numbers) for key, group in kinds.items()]
        return found + list(self._changes.values())

    def _finding(self, kind: str, group: dict[Any, _Events], numbers: Array) -> Finding:
        main = max(group, key=lambda entry: group[entry].number)
        channels = sorted({int(numbers[k]) for c in group for k in c.channels if main.channels})
        firsts, lasts, counts = zip(*group.values(), strict=True)
        rows = min(firsts), max(lasts)
        if isinstance(main, Finding):
            problem = main.problem.format(channels=named(channels))
            is_whole_run = sum(counts) == self._all.number
            return replace(
                main, problem=problem, channels=tuple(channels), rows=None if is_whole_run else rows
            )
        assert self._state
        period_ns = self._state.decomposer.recording.sample_period_ns
        problem, action, advice = replace(main, kind=kind).describe(named(channels), period_ns)
        is_corrected = main in self._corrected
        problem += f", and {action if is_corrected else _UNCORRECTED}"
        facts = {"count": max(counts)}
        facts |= {"sample_period_ns": main.value} if kind == "sample-period" else {}
        mended = is_corrected and main.restores
        return Finding(kind, problem, tuple(channels), rows, mended, None, facts, advice)
