"""What can be done about a fault. A mend changes float32 traces, or how they are fitted."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.filters import advance
from psatool.core.recording import Recording

Setup = tuple[Recording, Response]


@dataclass(frozen=True)
class Mend:
    """`channels` are in the basis's order. In `text`, {} stands for them as the run has them."""

    kind: str
    channels: tuple[int, ...] = ()
    value: float = 0.0

    rank: ClassVar[int]  # mends are applied in this order
    text: ClassVar[str]
    undoes: ClassVar[bool] = True  # whether the results can be trusted again
    changes_setup: ClassVar[bool] = False

    def apply(self, traces: Array) -> Array | None:
        """In place. One that tells for itself which events need it returns those."""
        return None

    def adjust(self, setup: Setup) -> Setup:
        return setup

    def describe(self, channels: str, period_ns: float) -> str:
        return self.text.format(channels, value=self.value, ns=abs(self.value) * period_ns)


@dataclass(frozen=True)
class Reorder(Mend):
    """Channel `channels[k]` gets the trace that came on `sources[k]`."""

    sources: tuple[int, ...] = ()
    rank = 10

    def apply(self, traces: Array) -> None:
        traces[:, self.channels] = traces[:, self.sources]

    def describe(self, channels: str, period_ns: float) -> str:
        if self.kind == "swapped":
            return f"{channels} swapped, and put back; check the cables, or the detmap"
        return (
            "the channels are not in the order that the file or the basis says, and were "
            "renumbered to fit; set the attribute channel_order, or give a detmap"
        )


class Rescale(Mend):
    """`value` is the gain that the channel seems to have."""

    rank = 11

    def apply(self, traces: Array) -> None:
        traces[:, self.channels] *= np.float32(1 / self.value)

    def describe(self, channels: str, period_ns: float) -> str:
        if self.kind == "inverted":
            return f"{channels} inverted, and turned over; check the cables' polarity"
        verb = "changed" if self.kind == "gain-drift" else "is off"
        return (
            f"the gain of {channels} {verb} by {self.value - 1:+.0%} against the others, and was "
            "corrected; check the preamplifier, and calibrate again"
        )


class Realign(Mend):
    """`value` is how many samples late the channel is."""

    rank = 12

    def apply(self, traces: Array) -> None:
        matrix = advance(traces.shape[2], self.value).T.astype(np.float32)
        traces[:, self.channels] = traces[:, self.channels] @ matrix

    def describe(self, channels: str, period_ns: float) -> str:
        how = f"{abs(self.value) * period_ns:.0f} ns {'late' if self.value > 0 else 'early'}"
        return f"{channels} {how}, and moved back; check the board's clock and delay"


@dataclass(frozen=True)
class Downweight(Mend):
    """`value` is the channel's noise over the `usual`, which is in counts."""

    usual: float = 1.0
    rank, changes_setup = 13, True
    text = "{} noisy, at {value:.0f} times the usual, and weighted down; check the cable"

    def adjust(self, setup: Setup) -> Setup:
        recording, response = setup
        noise = response.noise.copy() if response.noise.any() else self.usual * response.gain
        noise[list(self.channels)] *= self.value
        return recording, response._replace(noise=noise)


_WHY_LEFT_OUT = {
    "dead": "dead, and left out; check the preamplifier and its cable",
    "not-finite": "filled with NaN or infinity, and left out; check what wrote the file",
    "noisy": "too noisy, and left out; check the cable",
    "disagrees": "at odds with what the others show, and left out; look at the traces",
}


@dataclass(frozen=True)
class LeaveOut(Mend):
    rank, changes_setup = 14, True

    def apply(self, traces: Array) -> None:
        traces[:, self.channels] = 0

    def adjust(self, setup: Setup) -> Setup:
        recording, response = setup
        dead = response.dead | np.isin(np.arange(recording.channels), self.channels)
        return recording, response._replace(dead=dead)

    def describe(self, channels: str, period_ns: float) -> str:
        return f"{channels} {_WHY_LEFT_OUT[self.kind]}"


class Discard(LeaveOut):
    """Before any other mend can meet its values."""

    rank = 0


class EstimateBaselines(Mend):
    rank, changes_setup = 15, True
    text = (
        "the baselines are not zero, as the attribute baseline_subtracted says, and were "
        "measured instead; remove that attribute"
    )

    def adjust(self, setup: Setup) -> Setup:
        return replace(setup[0], baseline_subtracted=False), setup[1]


class OtherPeriod(Mend):
    """The pulses' shapes suggest it, but cannot prove it."""

    rank, changes_setup, undoes = 16, True, False

    def adjust(self, setup: Setup) -> Setup:
        return replace(setup[0], sample_period_ns=self.value), setup[1]

    def describe(self, channels: str, period_ns: float) -> str:
        return (
            f"the pulses fit a sample period of {self.value:g} ns, which was used, and not the "
            f"{period_ns:g} ns that is stated; if so, give --sample-period-ns {self.value:g}"
        )
