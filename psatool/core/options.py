"""What a user can choose about a search or a shift estimate. Light enough for `--help`."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from psatool.core.errors import PsaError
from psatool.core.findings import Finding

MAX_HITS_PER_SEGMENT = 3
EXHAUSTIVE_RANGE = 2.0  # samples
MAX_TRIALS = 1001
GATHER_MB = 192


class LocateMethod(StrEnum):
    FIT = "fit"
    TAYLOR2 = "taylor2"
    TAYLOR3 = "taylor3"
    CHI2 = "chi2"
    RESIDUE = "residue"
    EXHAUSTIVE = "exhaustive"


class CorrectMethod(StrEnum):
    FIT = "fit"
    TAYLOR2 = "taylor2"
    TAYLOR3 = "taylor3"
    SCALAR = "scalar"
    EXHAUSTIVE = "exhaustive"


class Align(StrEnum):
    AUTO = "auto"
    NONE = "none"


class Search(StrEnum):
    FAST = "fast"
    FULL = "full"


class Isotope(StrEnum):
    CO60 = "co60"
    CS137 = "cs137"
    EU152 = "eu152"


class Format(StrEnum):
    HDF5 = "hdf5"
    MODE2 = "mode2"
    GRETA = "greta"
    ROOT = "root"


_USED_BY: dict[str, set[Any]] = {
    "search": {*LocateMethod, CorrectMethod.SCALAR} - {LocateMethod.EXHAUSTIVE},
    "jitter_ns": {"chi2"},
    "max_shift_ns": {"fit", "taylor2", "taylor3", "exhaustive"},
    "shift_step_ns": {"exhaustive"},
    "max_hits_per_segment": {"fit"},
}
_NEED_A_BASIS = ("search", "max_hits_per_segment")


def unused_option(name: str, reason: str) -> Finding:
    return Finding("unused-option", f"--{name.replace('_', '-')} has no effect {reason}")


@dataclass(frozen=True)
class Options:
    """Settings shared by `locate` and `correct`; docs/commands.md describes each."""

    method: str = "fit"
    align: str = "auto"
    search: str = "fast"
    noise: float | None = None
    jitter_ns: float = 10.0
    max_shift_ns: float | None = None
    shift_step_ns: float | None = None
    max_hits_per_segment: int = 3

    def __post_init__(self) -> None:
        require_choice("method", self.method, [*LocateMethod, CorrectMethod.SCALAR])
        require_choice("align", self.align, list(Align))
        require_choice("search", self.search, list(Search))
        for name in ("noise", "max_shift_ns", "shift_step_ns"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if self.jitter_ns != 0:
            require_positive("jitter_ns", self.jitter_ns)
        if self.max_hits_per_segment not in range(1, MAX_HITS_PER_SEGMENT + 1):
            raise PsaError(f"max_hits_per_segment must be from 1 to {MAX_HITS_PER_SEGMENT}")

    def unused(self, has_basis: bool = True) -> dict[str, Finding]:
        """The settings that are not the default, and that the method cannot honour."""
        changed = [name for name in _USED_BY if getattr(self, name) != getattr(Options, name)]
        reasons = {n: "without a basis" for n in changed if n in _NEED_A_BASIS and not has_basis}
        reasons |= {n: f"on {self.method}" for n in changed if self.method not in _USED_BY[n]}
        return {name: unused_option(name, reason) for name, reason in reasons.items()}

    def trial_shifts(self, sample_period_ns: float) -> list[float]:
        """The shifts that the method tries one by one, in samples: none unless `exhaustive`."""
        if self.method != LocateMethod.EXHAUSTIVE:
            return []
        step_ns = self.shift_step_ns or min(1.0, sample_period_ns / 10)
        reach_ns = self.max_shift_ns or EXHAUSTIVE_RANGE * sample_period_ns
        if self.shift_step_ns is None:
            step_ns = max(step_ns, 2 * reach_ns / (MAX_TRIALS - 1))
        steps = int(reach_ns / step_ns + 1e-6)
        if not 3 <= 2 * steps + 1 <= MAX_TRIALS:
            raise PsaError(
                f"±{reach_ns:g} ns in steps of {step_ns:g} ns makes {2 * steps + 1} trial shifts; "
                f"choose --max-shift-ns and --shift-step-ns for 3 to {MAX_TRIALS}"
            )
        return [k * step_ns / sample_period_ns for k in range(-steps, steps + 1)]


def require_choice(name: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise PsaError(f"{name} {value!r} is not one of {', '.join(choices)}")


def require_positive(name: str, value: object) -> None:
    try:
        valid = not isinstance(value, bool | str) and 0 < float(value) < math.inf  # type: ignore[arg-type]
    except TypeError:
        valid = False
    if not valid:
        raise PsaError(f"{name} must be a positive number, not {value!r}")
