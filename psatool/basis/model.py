"""The `Basis` class, and the detector's layout as found in the reference signals."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.packing import StoredModel, pack
from psatool.basis.pages import Contents, from_block, in_huge_pages
from psatool.core.arrays import Array
from psatool.core.chain import EnergyScale, Readout
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.kernels.fit.model import Model
from psatool.kernels.search.grid import Grid


class Layout(NamedTuple):
    """The detector and the time window, as found in the reference signals."""

    sample_period_ns: float
    core: int  # -1 if there is none
    first_sample: int  # where the window starts in the reference signals
    window: int  # samples
    lead: int  # samples of the window before the pulses start
    rise: int  # samples that a typical pulse takes
    points: Array  # (channels,) how many points each segment has; they are stored in this order
    onset: Array  # (channels, 3), see `kernels.preprocess.pulses.Detector`
    transients: Array  # (2, segments, channels) variance in time: 2nd percentile, and mean

    @property
    def onset_ns(self) -> float:
        """When the reference pulses start, after their first sample."""
        return (self.first_sample + self.lead) * self.sample_period_ns

    @property
    def signal_power(self) -> float:
        """The summed squares of a typical unit pulse's window, on its segment and the core."""
        return 2 * (self.window - self.lead - self.rise / 2)

    @property
    def image_power(self) -> Array:
        """The mean power of the image charge that a hit in each segment gives on each channel,
        (segments, channels). It is 0 on the hit segment itself, and on the core."""
        power = self.transients[1] * (np.arange(len(self.points)) != self.core)
        np.fill_diagonal(power, 0)
        return power

    @property
    def channel_order(self) -> ChannelOrder | None:
        """The order of the channels, or None if the image charges do not tell. Sectors form a ring
        and layers do not, so channel 0 neighbours channel 5 in one order, and 30 in the other."""
        if self.core != DETECTOR.core or len(self.points) != DETECTOR.channels:
            return None
        power, k = self.transients[1] + self.transients[1].T, np.arange(6)
        by_layer, by_sector = power[6 * k, 6 * k + 5].sum(), power[k, 30 + k].sum()
        if max(by_layer, by_sector) <= 10 * min(by_layer, by_sector) + 1e-4:
            return None
        return ChannelOrder.BY_LAYER if by_layer > by_sector else ChannelOrder.BY_SECTOR


class Learnt(NamedTuple):
    """The read-out and the uncertainties that `learn` stores with a basis."""

    readout: Readout
    measured_noise: float  # the typical channel's rms in that run, in counts
    unknown_mm: Array  # (channels,) the basis's own position error in each segment, as a σ
    mismatch_mm: float = 0.0  # the mismatch that was left, as `Mismatch.sigma_mm`: more is new


PARTS = {"grid": Grid, "fit": StoredModel, "signals": Array}


class Prepared(NamedTuple):
    """What the fit needs of a learnt basis, after that has passed through its own read-out.

    Making it takes longer than fitting thousands of events, so `learn` stores it with the basis.
    """

    key: str  # stands for the read-out, and for the version of psatool that made it
    read: Callable[[str], tuple[Array, Contents]]  # "packed" or "shapes", for `from_block`


def _aligned_part(parts: dict[str, Any], name: str) -> Any:
    return in_huge_pages(parts[name])  # as pickling does not keep arrays on cache lines


class Basis:
    """One crystal's reference signals, compressed and indexed for `locate`.

    Get one from `build_basis`, `load_basis` or `learn`. Threads may share it.

    Parameters
    ----------
    layout : Layout
        The sample period, the time window, the core, and each segment's number of points.
    fetch : callable
        Returns the large part "grid", "fit" or "signals". It is called when that is first used.
    learnt : Learnt, optional
        The read-out and the uncertainties, if the basis was learnt from a run.
    offset_share : float
        The share of each channel's mean that noise whitening has subtracted from the signals.
    energies : EnergyScale, optional
        The correction of the energies, if the basis was learnt with a source.
    fetch_packed : callable, optional
        Returns `packed`, if there is a quicker way than to pack the part "fit".
    """

    prepared: Prepared | None = None  # of a learnt basis
    # Its `read`, given to the basis that results when the learnt one passes through that read-out.
    read_prepared: Callable[[str], tuple[Array, Contents]] | None = None

    def __init__(
        self,
        layout: Layout,
        fetch: Callable[[str], Any],
        learnt: Learnt | None = None,
        offset_share: float = 0.0,
        energies: EnergyScale | None = None,
        fetch_packed: Callable[[], Model] | None = None,
    ) -> None:
        self.offset_share, self.energies = offset_share, energies
        self.layout, self._fetch, self.learnt = layout, fetch, learnt
        self._fetch_packed = fetch_packed
        self._parts: dict[str, Any] = {}
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"<Basis: {layout.points.sum()} points, {self.channels} channels, {layout.window} "
            f"samples of {layout.sample_period_ns:g} ns, {'' if self.learnt else 'not '}learnt>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        parts = {name: self.borrow(name) for name in PARTS}
        return Basis, (
            self.layout,
            partial(_aligned_part, parts),
            self.learnt,
            self.offset_share,
            self.energies,
        )

    def part(self, name: str) -> Any:
        """Return one of PARTS, or "packed", and keep it in memory."""
        with self._lock:
            if name not in self._parts:
                self._parts[name] = self.borrow(name)
            return self._parts[name]

    def borrow(self, name: str) -> Any:
        """Return a part like `part`, but do not keep it if it has to be fetched."""
        if name in self._parts:
            return self._parts[name]
        if name != "packed":
            return self._fetch(name)
        if self.read_prepared:
            return from_block(Model, *self.read_prepared("packed"))
        if self._fetch_packed:
            return self._fetch_packed()
        return pack(self.borrow("fit"), self.offset_share)

    def forget(self, name: str) -> None:
        """Free a part's memory. It is fetched again if it is needed."""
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
        """The grid search's axes, index and positions."""
        return self.part("grid")

    @property
    def fit(self) -> StoredModel:
        """The continuous fit's model, at full precision."""
        return self.part("fit")

    @property
    def packed(self) -> Model:
        """The continuous fit's model, in the compact form that its kernels read."""
        return self.part("packed")

    def axes_of(self, segment: int) -> tuple[Array, Array]:
        """Return the fit's channels for a segment, and its axes (channels, samples, components)."""
        channels, spans, origins, rows = self.packed.axes
        used = channels[segment, channels[segment] >= 0]
        axes = np.zeros((len(used), self.layout.window, rows.shape[1]), np.float32)
        places = zip(axes, origins[segment].tolist(), spans[segment].tolist(), strict=False)
        for slot, origin, (first, stop) in places:
            slot[first:stop] = rows[origin + first : origin + stop]
        return used, axes

    @property
    def signals(self) -> Array:
        """Unit-charge meta-signals (points, slots, samples), on `grid.space.channels`."""
        return self.part("signals")
