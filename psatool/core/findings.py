"""Signs that a result may be wrong. They always reach stderr, or Python's `warnings`."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    kind: str
    message: str
    channels: tuple[int, ...] = ()

    def as_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "channels": list(self.channels), "message": self.message}


class PsaWarning(UserWarning):
    """The result may be wrong; `finding` has the kind and the channels."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return self.finding.message


def warn(findings: Iterable[Finding]) -> None:
    """For a public function to call: the warning points at that function's caller."""
    for finding in findings:
        warnings.warn(PsaWarning(finding), stacklevel=3)


def spans(numbers: Iterable[int]) -> str:
    """Such as "0-3, 7"."""
    runs: list[list[int]] = []
    for number in sorted(map(int, numbers)):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in runs)
