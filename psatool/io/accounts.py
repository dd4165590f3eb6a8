"""What became of every byte and every event of a run."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from psatool.core.findings import counted
from psatool.core.status import Status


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
    passes_through: bool = False  # whether those are copied to the output

    def as_json(self) -> dict[str, Any]:
        located, processed = self.statuses[Status.GOOD.label], self.statuses.total()
        events = {
            "read": processed + self.skipped.total(),
            "located": located,
            "flagged": processed - located,
            "skipped": dict(+self.skipped),
        }
        by_type = {str(kind): count for kind, count in sorted(self.other_records.items())}
        others = {"passed_through" if self.passes_through else "left_out": by_type}
        return {"events": events} | (
            {"bytes": self.bytes, "other_records": others} if self.bytes else {}
        )

    def notes(self) -> list[str]:
        """Describe the skipped events and the records without traces, for the run's summary."""
        notes = []
        if skipped := +self.skipped:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
            notes.append(f"skipped {counted(skipped.total(), 'event')}: {reasons}")
        if records := self.other_records:
            types = ", ".join(f"{n:,} of type {kind}" for kind, n in sorted(records.items()))
            verb = "passed through" if self.passes_through else "passed over"
            notes.append(f"{verb} {counted(records.total(), 'record')} without traces: {types}")
        return notes
