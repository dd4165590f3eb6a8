"""What a basis holds."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.packing import StoredModel, pack
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.numbering import CHANNELS, CORE, ChannelOrder
from psatool.kernels.fit.model import Model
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

    @property
    def channel_order(self) -> ChannelOrder | None:
        """Six sectors close to a ring and six layers do not, so in one order channels 0 and 5 are
        neighbours, and in the other 0 and 30. None if neither shows."""
        if self.core != CORE or len(self.points) != CHANNELS:
            return None
        power, k = self.transients[1] + self.transients[1].T, np.arange(6)
        by_layer, by_sector = power[6 * k, 6 * k + 5].sum(), power[k, 30 + k].sum()
        if max(by_layer, by_sector) <= 10 * min(by_layer, by_sector) + 1e-4:
            return None
        return ChannelOrder.BY_LAYER if by_layer > by_sector else ChannelOrder.BY_SECTOR


class Learnt(NamedTuple):
    """What `learn` adds to the signals."""

    readout: Readout
    measured_noise: float  # counts, as preprocessing alone finds it: tells if another run has more
    unknown_mm: Array  # (channels,) the σ of positions in each segment that is the basis's own


PARTS = {"grid": Grid, "fit": StoredModel, "signals": Array}


class Basis:
    """Reference signals prepared for searching. Its large parts are fetched when first used."""

    def __init__(
        self,
        layout: Layout,
        fetch: Callable[[str], Any],
        learnt: Learnt | None = None,
        offset_share: float = 0.0,
    ) -> None:
        self.offset_share = offset_share  # of each channel's mean, which its signals have lost
        self.layout, self._fetch, self.learnt = layout, fetch, learnt
        self._parts: dict[str, Any] = {}
        self._lock = threading.Lock()

    def part(self, name: str) -> Any:
        with self._lock:
            if name not in self._parts:
                self._parts[name] = self.borrow(name)
            return self._parts[name]

    def borrow(self, name: str) -> Any:
        """A part for one use: if it has to be fetched, it is not kept."""
        if name in self._parts:
            return self._parts[name]
        return pack(self.borrow("fit")) if name == "packed" else self._fetch(name)

    def forget(self, name: str) -> None:
        with self._lock:
            self._parts.pop(name, None)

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
    def fit(self) -> StoredModel:
        return self.part("fit")

    @property
    def packed(self) -> Model:
        """What the continuous fit uses."""
        return self.part("packed")

    def axes_of(self, segment: int) -> tuple[Array, Array]:
        """The channels that the fit uses for a segment, and its axes on them."""
        channels, spans, origins, rows = self.packed.axes
        own = channels[segment, channels[segment] >= 0]
        axes = np.zeros((len(own), self.layout.window, rows.shape[1]), np.float32)
        places = zip(axes, origins[segment].tolist(), spans[segment].tolist(), strict=False)
        for each, origin, (first, stop) in places:
            each[first:stop] = rows[origin + first : origin + stop]
        return own, axes

    @property
    def signals(self) -> Array:
        """Unit-charge meta-signals (points, slots, samples), on `grid.space.channels`."""
        return self.part("signals")
