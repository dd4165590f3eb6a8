"""The mends that a run has needed, as findings."""

from dataclasses import replace

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, spans
from psatool.watch.mends import LeaveOut, Mend, Rescale
from psatool.watch.spans import Masks


class Ledger:
    def __init__(self) -> None:
        self.others: dict[str, Finding] = {}
        self._mends: dict[Mend, list[int]] = {}  # the first row, the last, and how many events
        self._rows = [-1, -1, 0]

    def add(self, needed: Masks, rows: Array) -> None:
        def extend(entry: list[int], own: Array) -> list[int]:
            return [entry[0] if entry[2] else int(own[0]), int(own[-1]), entry[2] + len(own)]

        self._rows = extend(self._rows, rows) if len(rows) else self._rows
        for mend, own in needed.items():
            if own.any():
                self._mends[mend] = extend(self._mends.get(mend, [0, 0, 0]), rows[own])

    def is_constant(self, mend: Mend) -> bool:
        """Whether every event so far has needed it."""
        return self._mends.get(mend, [0, 0, 0])[2] == self._rows[2]

    def findings(self, dead: list[int], numbers: Array, period_ns: float) -> list[Finding]:
        """One for the mends of each kind, whatever their channels."""
        entries = self._mends | {LeaveOut("dead", (channel,)): self._rows for channel in dead}
        kinds: dict[str, list[tuple[Mend, list[int]]]] = {}
        for mend, entry in entries.items():
            if isinstance(mend, Rescale) and mend.kind == "gain-drift" and self.is_constant(mend):
                mend = replace(mend, kind="gain")
            kinds.setdefault(mend.kind, []).append((mend, entry))
        found = []
        for kind, own in kinds.items():
            channels = sorted({int(numbers[each]) for mend, _ in own for each in mend.channels})
            (first, last, counts), (mend, _) = (
                np.array([e for _, e in own]).T,
                max(own, key=lambda each: each[1][2]),
            )
            channels = channels if mend.channels else []
            named = f"channel{'s' * (len(channels) > 1)} {spans(channels)}"
            rows = (int(first.min()), int(last.max())) if counts.any() else None
            facts = {"count": int(counts.max())} | (
                {"sample_period_ns": mend.value} if kind == "sample-period" else {}
            )
            message = mend.describe(named, period_ns)
            found.append(Finding(kind, message, tuple(channels), rows, mend.undoes, facts=facts))
        return found + list(self.others.values())
