"""What became of every byte and every event of a run."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from psatool.core.findings import counted
from psatool.core.status import Status

MODE2_TYPE = 1  # of an earlier decomposition's records, which would double every hit in the output


@dataclass
class Accounts:
    """The counts of one pass over a run. They are complete once it has ended."""

    # Of a raw stream, after decompression: `read`, which is the sum of `traces`, `other_records`
    # and `corrupt`.
    bytes: dict[str, int] = field(default_factory=dict)
    statuses: Counter[str] = field(default_factory=Counter)  # of the events that were processed
    skipped: Counter[str] = field(default_factory=Counter)  # events, by reason
    lost: Counter[int | None] = field(default_factory=Counter)  # those that were wanted, by crystal
    other_records: Counter[int] = field(default_factory=Counter)  # by type
    passes_through: bool = False  # whether those are copied to the output, but for mode 2

    def _other_records_by_fate(self) -> dict[str, dict[str, int]]:
        usual = "passed_through" if self.passes_through else "left_out"
        fates: dict[str, dict[str, int]] = {usual: {}}
        for kind, count in sorted(self.other_records.items()):
            fates.setdefault("left_out" if kind == MODE2_TYPE else usual, {})[str(kind)] = count
        return fates

    def as_json(self) -> dict[str, Any]:
        located, processed = self.statuses[Status.GOOD.label], self.statuses.total()
        events = {
            "read": processed + self.skipped.total(),
            "located": located,
            "flagged": processed - located,
            "skipped": dict(+self.skipped),
        }
        others = self._other_records_by_fate()
        return {"events": events} | (
            {"bytes": self.bytes, "other_records": others} if self.bytes else {}
        )

    def notes(self) -> list[str]:
        """Describe the skipped events and the records without traces, for the run's summary."""
        notes = []
        if skipped := +self.skipped:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
            notes.append(f"skipped {counted(skipped.total(), 'event')}: {reasons}")
        for fate, records in self._other_records_by_fate().items():
            if total := sum(records.values()):
                types = ", ".join(f"{count:,} of type {kind}" for kind, count in records.items())
                verb = "passed through" if fate == "passed_through" else "passed over"
                notes.append(f"{verb} {counted(total, 'record')} without traces: {types}")
        return notes
