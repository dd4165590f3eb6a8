"""What a basis holds."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.kernels.fit.misfit import Model
from psatool.kernels.search.grid import Grid


class Layout(NamedTuple):
    """The detector and the time window, as found in the reference signals."""

    sample_period_ns: float
    core: int  # -1 if there is none
    first_sample: int  # of the window, counted in the reference signals
    window: int
    lead: int  # samples of the window before the pulses start
    rise: int  # samples that a typical pulse takes
    points: Array  # (channels,) how many points each segment has; they are stored in this order
    onset: Array  # (channels, 3), see `kernels.preprocess.pulses.Detector`
    transients: Array  # (2, segments, channels) variance in time of a unit hit's: small, and mean


class Learnt(NamedTuple):
    """What `learn` adds to the signals."""

    readout: Readout
    measured_noise: float  # counts, as preprocessing alone finds it: tells if another run has more
    unknown_mm: Array  # (channels,) the σ of positions in each segment that is the basis's own


PARTS = {"grid": Grid, "fit": Model, "signals": Array}


class Basis:
    """Reference signals prepared for searching. Its large parts are fetched when first used."""

    def __init__(
        self, layout: Layout, fetch: Callable[[str], Any], learnt: Learnt | None = None
    ) -> None:
        self.layout, self._fetch, self.learnt = layout, fetch, learnt
        self._parts: dict[str, Any] = {}
        self._lock = threading.Lock()

    def part(self, name: str) -> Any:
        with self._lock:
            if name not in self._parts:
                self._parts[name] = self._fetch(name)
            return self._parts[name]

    @property
    def channels(self) -> int:
        return len(self.layout.points)

    def points_of(self, segment: int) -> slice:
        """The segment's rows of `signals` and of `grid.positions`."""
        start = int(self.layout.points[:segment].sum())
        return slice(start, start + int(self.layout.points[segment]))

    @property
    def grid(self) -> Grid:
        """What the grid methods search."""
        return self.part("grid")

    @property
    def fit(self) -> Model:
        """What the continuous fit uses."""
        return self.part("fit")

    @property
    def signals(self) -> Array:
        """Unit-charge meta-signals (points, slots, samples), on `grid.space.channels`."""
        return self.part("signals")
