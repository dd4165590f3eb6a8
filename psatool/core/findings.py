"""Signs that a result may be wrong. They always reach stderr, or Python's `warnings`."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    kind: str
    message: str  # what is wrong, what was done about it, and the advice
    channels: tuple[int, ...] = ()
    rows: tuple[int, int] | None = None  # the first and the last that it bears on
    mended: bool = False
    crystal: int | None = None
    facts: dict[str, Any] = field(default_factory=dict, compare=False)  # further keys of its JSON

    def __str__(self) -> str:
        where = [] if self.crystal is None else [f"crystal {self.crystal}"]
        where += [f"rows {self.rows[0]}-{self.rows[1]}"] if self.rows else []
        return f"{', '.join(where)}: {self.message}" if where else self.message

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Finding":
        """Its message already says where."""
        channels, mended = tuple(stored.get("channels", ())), bool(stored.get("mended"))
        return cls(stored["kind"], stored["message"], channels, mended=mended, facts=stored)

    def as_json(self) -> dict[str, Any]:
        known = {
            "kind": self.kind,
            "channels": list(self.channels),
            "message": str(self),
            "advice": self.message.rpartition("; ")[2],
            "mended": self.mended,
            "rows": self.rows and list(self.rows),
            "crystal_id": self.crystal,
        }
        return {key: value for key, value in known.items() if value is not None} | self.facts


class PsaWarning(UserWarning):
    """The result may be wrong; `finding` has the kind and the channels."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return str(self.finding)


def warn(findings: Iterable[Finding]) -> None:
    """For a public function to call: the warning points at that function's caller."""
    for finding in findings:
        warnings.warn(PsaWarning(finding), stacklevel=3)


@contextmanager
def collected() -> Iterator[list[Finding]]:
    """The findings of which public functions warn meanwhile, once the block has ended."""
    findings: list[Finding] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PsaWarning)
        yield findings
    findings += [each.message.finding for each in caught if isinstance(each.message, PsaWarning)]


def spans(numbers: Iterable[int]) -> str:
    """Such as "0-3, 7"."""
    runs: list[list[int]] = []
    for number in sorted(map(int, numbers)):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in runs)


def counted(number: int, noun: str) -> str:
    """Such as "1 event" and "2,000 events"."""
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"
