"""Signs that a result may be wrong. They always reach stderr, or Python's `warnings`."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

_LOSSES = ("incomplete", "sequence-gap", "trace-length")  # kinds of finding
_USUAL_LOSS = 0.02  # of a run's events


@dataclass(frozen=True)
class Finding:
    """Something that is wrong with a run.

    Attributes
    ----------
    kind
        A fixed word for the fault, such as "dead". docs/faults.md lists them.
    problem
        What is wrong, and what was done about it.
    channels
        The channels at fault, in the run's numbering.
    rows
        The first and the last event that it bears on.
    mended
        Whether it was corrected, so that the results can be trusted.
    crystal
        The crystal's id, in a run of many.
    facts
        Further keys of its JSON, such as `count`.
    advice
        What the user can do about it.
    """

    kind: str
    problem: str
    channels: tuple[int, ...] = ()
    rows: tuple[int, int] | None = None
    mended: bool = False
    crystal: int | None = None
    facts: dict[str, Any] = field(default_factory=dict, compare=False)
    advice: str = ""

    @property
    def message(self) -> str:
        """The problem and the advice, as one sentence."""
        return f"{self.problem}; {self.advice}" if self.advice else self.problem

    @property
    def needs_attention(self) -> bool:
        """False if it only reports the loss of a few events, which any acquisition has, a
        change of the run that the fit has followed, or a file that is still growing."""
        is_small_loss = self.kind in _LOSSES and self.facts.get("share", 1) <= _USUAL_LOSS
        return not (is_small_loss or self.kind in ("run-change", "unread"))

    def __repr__(self) -> str:
        return f"<Finding {self.kind}: {self}>"

    def __str__(self) -> str:
        where = [] if self.crystal is None else [f"crystal {self.crystal}"]
        where += [f"rows {self.rows[0]}-{self.rows[1]}"] if self.rows else []
        return f"{', '.join(where)}: {self.message}" if where else self.message

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Finding":
        """Read back `as_json`. The crystal and the rows are then part of the message."""
        channels, mended = tuple(stored.get("channels", ())), bool(stored.get("mended"))
        return cls(stored["kind"], stored["message"], channels, mended=mended, facts=stored)

    def as_json(self) -> dict[str, Any]:
        known = {
            "kind": self.kind,
            "channels": list(self.channels),
            "message": str(self),
            "advice": self.advice or self.problem,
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


def warn(findings: Iterable[Finding]) -> None:
    """Issue warnings that point at the caller of the public function which calls this."""
    for finding in findings:
        warnings.warn(PsaWarning(finding), stacklevel=3)


@contextmanager
def collected() -> Iterator[list[Finding]]:
    """Catch the warnings of a `with` block. The list holds their findings once it has ended."""
    findings: list[Finding] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PsaWarning)
        yield findings
    findings += [w.message.finding for w in caught if isinstance(w.message, PsaWarning)]


def spans(numbers: Iterable[int]) -> str:
    """Write whole numbers as ranges, as in "0-3, 7"."""
    runs: list[list[int]] = []
    for number in sorted(map(int, numbers)):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in runs)


def rounded(value: float, digits: int) -> str:
    """Write a number to so many significant digits, as in "0.013" and "5,500"."""
    return f"{float(f'{value:.{digits}g}'):z,.12g}"


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, as in "1 event" and "2,000 events"."""
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"
