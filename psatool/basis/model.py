"""What a basis holds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from psatool.arrays import Array
from psatool.kernels.grid import Grid
from psatool.kernels.misfit import Model


class Layout(NamedTuple):
    """The detector and the time window, as found in the reference signals."""

    sample_period_ns: float
    core: int  # -1 if there is none
    first_sample: int  # of the window, counted in the reference signals
    window: int
    lead: int  # samples of the window before the pulses start
    rise: int  # samples that a typical pulse takes
    points: Array  # (channels,) how many points each segment has; they are stored in this order
    onset: Array  # (channels, 3), see `kernels.pulses.Detector`
    transients: Array  # (2, segments, channels) variance in time of a unit hit's: small, and mean


PARTS = {"grid": Grid, "fit": Model, "signals": Array}


@dataclass(frozen=True)
class Basis:
    """Reference signals prepared for searching. Its large parts are fetched when first used."""

    layout: Layout
    fetch: Callable[[str], Any]

    @property
    def channels(self) -> int:
        return len(self.layout.points)

    def points_of(self, segment: int) -> slice:
        """The segment's rows of `signals` and of `grid.positions`."""
        start = int(self.layout.points[:segment].sum())
        return slice(start, start + int(self.layout.points[segment]))

    @cached_property
    def grid(self) -> Grid:
        """What the grid methods search."""
        return self.fetch("grid")

    @cached_property
    def fit(self) -> Model:
        """What the continuous fit uses."""
        return self.fetch("fit")

    @cached_property
    def signals(self) -> Array:
        """Unit-charge meta-signals (points, slots, samples), on `grid.space.channels`."""
        return self.fetch("signals")
