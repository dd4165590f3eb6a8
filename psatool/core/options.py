"""What a user can choose about a search or a shift estimate. Light enough for `--help`."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from psatool.core.emitter import Emitter, Point, emitter_of
from psatool.core.errors import PsaError
from psatool.core.findings import Finding

MAX_HITS_PER_SEGMENT = 3
EXHAUSTIVE_RANGE = 2.0  # samples
MAX_TRIALS = 1001
GATHER_MB = 448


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


class CorrectionMode(StrEnum):
    AUTO = "auto"  # find faults, and correct them
    REPORT = "report"  # find them, and fit the traces as they were recorded
    OFF = "off"  # do not look


class Isotope(StrEnum):
    CO60 = "co60"
    CS137 = "cs137"
    EU152 = "eu152"


class Electronics(StrEnum):
    """The circuits that `simulate` can pass its pulses through."""

    ONE_POLE = "one-pole"
    SECOND_ORDER = "second-order"
    RINGING = "ringing"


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
    "corrections": {*LocateMethod, *CorrectMethod},
}
_NEED_A_BASIS = ("search", "max_hits_per_segment", "corrections")


def unused_option(name: str, reason: str) -> Finding:
    """The warning that an option has no effect. `reason` continues that sentence."""
    return Finding("unused-option", f"--{name.replace('_', '-')} has no effect {reason}")


@dataclass(frozen=True)
class Options:
    """The settings of `locate` and `correct`, named as the commands' options are.

    Parameters
    ----------
    method
        "fit", "taylor2", "taylor3" or "exhaustive"; for `locate` also "chi2" and "residue", and
        for `correct` also "scalar".
    align
        "auto" aligns each event to the nearest sample before the method; "none" does not.
    search
        "fast", or "full", with which "fit" tries more starting points, and the other methods scan
        every point of the segment.
    noise
        The rms noise of a sample, in counts. By default it is measured from the traces.
    jitter_ns
        The σ of the trigger jitter that "chi2" allows for.
    max_shift_ns
        The largest shift that is tried after alignment.
    shift_step_ns
        The step between the shifts that "exhaustive" tries.
    max_hits_per_segment
        The most interactions that "fit" may find in one segment, from 1 to 3.
    corrections
        "auto" finds faults of the electronics and corrects them, "report" only reports them, and
        "off" does not look for them.
    source_mm
        Where the photons come from, (x, y, z): in the laboratory if the array file has frames, and
        otherwise in the crystal's frame. With it, each hit gets its `first_probability`.
    beta, beam_direction
        The emitter's speed over that of light, and its direction, by default (0, 0, 1). With
        `beta`, each event gets its `doppler_energy`.
    per_channel
        For `correct` against reference pulses or the mean: time each channel by itself. The columns
        of the result are then (events, channels).
    """

    method: str = "fit"
    align: str = "auto"
    search: str = "fast"
    noise: float | None = None
    jitter_ns: float = 10.0
    max_shift_ns: float | None = None
    shift_step_ns: float | None = None
    max_hits_per_segment: int = 3
    corrections: str = "auto"
    source_mm: Point | None = None
    beta: float | None = None
    beam_direction: Point | None = None
    per_channel: bool = False

    @property
    def emitter(self) -> Emitter:
        return emitter_of(vars(self))

    def __post_init__(self) -> None:
        vars(self).update(self.emitter._asdict())  # as plain, hashable numbers
        require_choice("method", self.method, [*LocateMethod, CorrectMethod.SCALAR])
        require_choice("align", self.align, list(Align))
        require_choice("search", self.search, list(Search))
        require_choice("corrections", self.corrections, list(CorrectionMode))
        for name in ("noise", "max_shift_ns", "shift_step_ns"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if self.jitter_ns != 0:
            require_positive("jitter_ns", self.jitter_ns)
        if self.max_hits_per_segment not in range(1, MAX_HITS_PER_SEGMENT + 1):
            raise PsaError(f"max_hits_per_segment must be from 1 to {MAX_HITS_PER_SEGMENT}")

    def is_changed(self, name: str) -> bool:
        return bool(getattr(self, name) != getattr(Options, name))

    def unused(self, has_basis: bool = True) -> dict[str, Finding]:
        """The settings that are not the default, and that the method cannot honour."""
        changed = list(filter(self.is_changed, _USED_BY))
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
