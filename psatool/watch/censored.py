"""Samples that were not recorded, because they lay beyond a limit or below a threshold.

They are filled in from the fit, which is repeated. That is the EM algorithm for censored data.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.watch.mends import Mend, Setup
from psatool.watch.spans import typical_noise

_COMMON = 0.02  # of events
_RUN = 4  # equal samples at the limit


class Censored(Mend):
    undoes = False

    def missing(self, traces: Array) -> Array:
        """Which samples were not recorded."""
        raise NotImplementedError

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        """The traces with what the fit predicts, as far as that agrees with their being missing."""
        raise NotImplementedError

    def apply(self, traces: Array) -> Array:
        return np.asarray(self.missing(traces).any(axis=(1, 2)))


@dataclass(frozen=True)
class Clipped(Censored):
    """`value` is the limit, and `side` is -1 if samples cannot go below it."""

    side: int = -1
    rank = 6
    text = (
        "the traces are clipped at {value:g}, so the fit has filled those samples in, and events "
        "that it could not mend have status 13; move the baselines away from that limit"
    )

    def missing(self, traces: Array) -> Array:
        return traces == np.float32(self.value)

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        beyond = (np.minimum if self.side < 0 else np.maximum)(predicted, np.float32(self.value))
        return np.where(missing, beyond, traces)


@dataclass(frozen=True)
class Suppressed(Censored):
    """`value` is the threshold. The quiet channels are gone, so the fit is told the `noise`."""

    noise: float = 0.0
    rank, changes_setup = 7, True
    text = (
        "channels that stay below about {value:.3g} counts are stored as constants, so the fit has "
        "filled them in, and events left with too little have status 13; turn zero suppression off"
    )

    def adjust(self, setup: Setup) -> Setup:
        recording, response = setup
        noise = response.noise if response.noise.any() else self.noise * response.gain
        return recording, response._replace(noise=noise)

    def missing(self, traces: Array) -> Array:
        constant = (traces == traces[:, :, :1]).all(axis=2, keepdims=True)
        return np.broadcast_to(constant, traces.shape)

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        change = predicted - predicted[:, :, :1]
        size = np.abs(change).max(axis=2, keepdims=True)
        change *= self.value / np.maximum(size, self.value)
        return np.where(missing, traces + change, traces)


def find_clipping(traces: Array) -> Iterator[Mend]:
    noise, extremes = typical_noise(traces), extremes_of(traces)
    heights = extremes.height
    if noise < (1.5 if (traces[:20] % 1 == 0).all() else 1e-3 * np.median(heights.max(axis=1))):
        return  # samples may be equal anyway
    transients = (heights > 0) & (heights < 0.7 * heights.max(axis=1, keepdims=True))
    for side, extreme in ((-1, extremes.low), (1, extremes.high)):
        if not (heights > 0).any():
            return
        limit = side * (side * extreme[heights > 0]).max()
        touching = transients & (extreme == limit)  # a clipped pulse has a status of its own
        runs = (traces[touching] == limit).sum(axis=1) >= _RUN
        if len(np.unique(np.nonzero(touching)[0][runs])) >= max(_COMMON * len(traces), 3):
            yield Clipped("clipped", value=float(limit), side=side)


def find_suppression(traces: Array) -> Iterator[Mend]:
    heights = extremes_of(traces).height
    constant = (heights == 0) & (heights > 0).any(axis=1, keepdims=True)
    # A dead channel is constant for a while; a suppressed one comes and goes.
    fickle = np.count_nonzero(constant[1:] != constant[:-1], axis=0) > 4
    noisy = typical_noise(traces) > 1e-3 * np.median(heights.max(axis=1))
    if noisy and fickle.sum() >= 3 and constant[:, fickle].any(axis=1).mean() > _COMMON:
        sizes = np.abs(traces - traces[:, :, :3].mean(axis=2, keepdims=True)).max(axis=2)
        kept = sizes[constant[:, fickle].any(axis=1)][:, fickle]
        threshold = float(np.percentile(kept[kept > 0], 3))
        yield Suppressed("zero-suppressed", (), threshold, typical_noise(traces))
