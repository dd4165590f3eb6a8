"""The corrections of faults. Each changes float32 traces, or the way in which they are fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.recording import Recording

Setup = tuple[Recording, Response]
"""What a locator is built from, besides the basis and the options."""

ORDER_ADVICE = (
    "state the order with the file's attribute channel_order or with the channel_order argument "
    "of psatool.locate, or give a detmap"
)


class Step(IntEnum):
    """The order in which corrections are applied: first to samples, then to whole channels."""

    DISCARD = auto()
    UNPAD = auto()
    FILL_GAPS = auto()
    UNWRAP = auto()
    DESPIKE = auto()
    SUBTRACT_SHARED = auto()
    FILL_CLIPPED = auto()
    FILL_SUPPRESSED = auto()
    FIT_TONE = auto()
    REORDER = auto()
    RESCALE = auto()
    REALIGN = auto()
    DOWNWEIGHT = auto()
    LEAVE_OUT = auto()
    BASELINES = auto()
    PERIOD = auto()


class Text(NamedTuple):
    """The parts of a finding's message, which reads "problem, and action; advice"."""

    problem: str
    action: str
    advice: str


@dataclass(frozen=True)
class Correction:
    """The correction of one fault. `kind` is its finding's; `channels` are in the basis's order."""

    kind: str
    channels: tuple[int, ...] = ()
    value: float = 0.0

    step: ClassVar[Step]
    text: ClassVar[Text]  # with the fields {channels} and {value}
    restores: ClassVar[bool] = True  # whether the results can be trusted again
    changes_samples: ClassVar[bool] = True  # whether it has an `apply` that writes

    def apply(self, traces: Array) -> Array | None:
        """Correct (events, channels, samples) in place.

        Returns a mask of the events that needed it, or None if the correction cannot tell.
        """
        return None

    def adjust(self, setup: Setup) -> Setup:
        """Return the setup with which the corrected traces are to be fitted."""
        return setup

    def describe(self, channels: str, period_ns: float) -> Text:
        """Word the finding. `channels` names them as the run does, as in "channels 3-5"."""
        return Text(*(part.format(channels=channels, value=self.value) for part in self.text))


def in_order(corrections: Iterable[Correction]) -> tuple[Correction, ...]:
    """Sort corrections into the order in which they are applied."""
    return tuple(sorted(corrections, key=lambda correction: correction.step))


@dataclass(frozen=True)
class Reorder(Correction):
    """Gives channel `channels[k]` the trace that was recorded on `sources[k]`."""

    sources: tuple[int, ...] = ()
    step = Step.REORDER

    def apply(self, traces: Array) -> None:
        traces[:, self.channels] = traces[:, self.sources]

    def describe(self, channels: str, period_ns: float) -> Text:
        if self.kind == "swapped":
            return Text(f"{channels} swapped", "put back", "check the cables, or the detmap")
        problem = "the channels are not in the order that the file or the basis says"
        return Text(problem, "were renumbered to fit", ORDER_ADVICE)


class Rescale(Correction):
    """Divides channels by `value`, the gain that they seem to have."""

    step = Step.RESCALE

    def apply(self, traces: Array) -> None:
        traces[:, self.channels] *= np.float32(1 / self.value)

    def describe(self, channels: str, period_ns: float) -> Text:
        if self.kind == "inverted":
            return Text(f"{channels} inverted", "turned over", "check the cables' polarity")
        verb = "changed" if self.kind == "gain-drift" else "is off"
        problem = f"the gain of {channels} {verb} by {self.value - 1:+.1%} against the others"
        return Text(problem, "was corrected", "check the preamplifier, and calibrate again")


def mixing(corrections: Iterable[Correction], channels: int) -> Array:
    """Return the matrix (recorded channel, corrected channel) that reorders and rescales."""
    impulses = np.eye(channels)[:, :, None]
    for correction in in_order(corrections):
        if isinstance(correction, Reorder | Rescale):
            correction.apply(impulses)
    return impulses[:, :, 0]


def combined(corrections: Iterable[Correction]) -> list[Correction]:
    """Replace the steps in which a channel's gain has drifted by their product."""
    others, gains = [], dict[tuple[int, ...], float]()
    for correction in corrections:
        if correction.kind == "gain-drift":
            gains[correction.channels] = gains.get(correction.channels, 1) * correction.value
        else:
            others.append(correction)
    drifted = {channels: round(gain, 3) for channels, gain in gains.items()}
    return others + [Rescale("gain-drift", c, gain) for c, gain in drifted.items() if gain != 1]


class Realign(Correction):
    """Moves channels earlier by `value` whole samples."""

    step = Step.REALIGN

    def apply(self, traces: Array) -> None:
        times = np.arange(traces.shape[2]) + int(self.value)
        traces[:, self.channels] = traces[:, self.channels].take(times, axis=2, mode="clip")

    def describe(self, channels: str, period_ns: float) -> Text:
        how = f"{abs(self.value) * period_ns:.0f} ns {'late' if self.value > 0 else 'early'}"
        return Text(f"{channels} {how}", "moved back", "check the board's clock and delay")


@dataclass(frozen=True)
class Downweight(Correction):
    """Tells the fit that channels have `value` times the `usual` noise, which is in counts."""

    usual: float = 1.0
    step, changes_samples = Step.DOWNWEIGHT, False
    text = Text(
        "{channels} noisy, at {value:.0f} times the usual", "weighted down", "check the cable"
    )

    def adjust(self, setup: Setup) -> Setup:
        recording, response = setup
        noise = response.noise.copy() if response.noise.any() else self.usual * response.gain
        noise[list(self.channels)] *= self.value
        return recording, response._replace(noise=noise)


_WHY_LEFT_OUT = {  # the problem and the advice, by kind
    "dead": ("dead", "check the preamplifier and its cable"),
    "not-finite": ("filled with NaN or infinity", "check what wrote the file"),
    "noisy": ("too noisy", "check the cable"),
    "disagrees": ("at odds with what the others show", "look at the traces"),
}


@dataclass(frozen=True)
class LeaveOut(Correction):
    """Fits the events without these channels."""

    step, changes_samples = Step.LEAVE_OUT, False

    def adjust(self, setup: Setup) -> Setup:
        recording, response = setup
        dead = response.dead | np.isin(np.arange(recording.channels), self.channels)
        return recording, response._replace(dead=dead)

    def describe(self, channels: str, period_ns: float) -> Text:
        problem, advice = _WHY_LEFT_OUT[self.kind]
        return Text(f"{channels} {problem}", "left out", advice)


def leaves_many_out(corrections: Iterable[Correction]) -> bool:
    """Whether more than two of the corrections take channels out of the fit."""
    return sum(isinstance(correction, LeaveOut) for correction in corrections) > 2


class Discard(LeaveOut):
    """Leaves out a channel of NaN, before its values can spread through other corrections."""

    step, changes_samples = Step.DISCARD, True

    def apply(self, traces: Array) -> None:
        traces[:, self.channels] = 0


class EstimateBaselines(Correction):
    """Measures the baselines in each event, although the file says that they are zero."""

    step, changes_samples = Step.BASELINES, False
    text = Text(
        "the baselines are not zero, though the attribute baseline_subtracted says so",
        "were measured instead",
        "remove that attribute",
    )

    def adjust(self, setup: Setup) -> Setup:
        return replace(setup[0], baseline_subtracted=False), setup[1]


class OtherPeriod(Correction):
    """Fits with a sample period of `value` ns, which the pulses suggest but cannot prove."""

    step, changes_samples, restores = Step.PERIOD, False, False

    def adjust(self, setup: Setup) -> Setup:
        return replace(setup[0], sample_period_ns=self.value), setup[1]

    def describe(self, channels: str, period_ns: float) -> Text:
        return Text(
            f"the pulses fit a sample period of {self.value:g} ns, not the stated {period_ns:g} ns",
            f"{self.value:g} ns was used",
            f"if that is right, give --sample-period-ns {self.value:g}",
        )
