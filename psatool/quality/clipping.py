"""Find samples that were not recorded, because they lay beyond a limit or below a threshold.

Statisticians call such data censored. `refill.py` fills them in from the fit, and fits again.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.quality.corrections import Correction, Setup, Step, Text
from psatool.quality.spans import typical_noise

_COMMON, _FEWEST_EVENTS = 0.02, 3  # share and count; a rarer fault is left to each event's status
_RUN = 4  # equal samples at the limit, which noise does not make
_LEAST_COUNTS = 1.5  # of noise in whole counts; with less, samples are equal by chance
_NOISE_FREE = 1e-3  # noise over the pulses' height, below which they are so in any type
_IMAGE_HEIGHT = 0.7  # of the event's highest channel; a lower signal is taken for an image charge
_FEWEST_CHANGES, _FEWEST_CHANNELS = 5, 3  # between constant and not; on so many channels
_THRESHOLD_PERCENTILE = 3  # of the heights that were kept: the threshold, safe from outliers


class Censored(Correction):
    """A correction whose samples are filled in from the fit, and not by `apply`."""

    restores, changes_samples = False, False

    def missing(self, traces: Array) -> Array:
        """Return a mask of the samples that were not recorded, shaped like `traces`."""
        raise NotImplementedError

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        """Put the `predicted` samples in, limited to values that would not have been recorded."""
        raise NotImplementedError

    def apply(self, traces: Array) -> Array:
        return np.asarray(self.missing(traces).any(axis=(1, 2)))


@dataclass(frozen=True)
class Clipped(Censored):
    """Fills in samples at the limit `value`, in counts. `side` is -1 for a lower limit, else 1."""

    side: int = -1
    step = Step.FILL_CLIPPED
    text = Text(
        "the traces are clipped at {value:g}",
        "the fit has filled those samples in, or else given the event status 13",
        "move the baselines away from that limit",
    )

    def missing(self, traces: Array) -> Array:
        return traces == np.float32(self.value)

    def fill(self, traces: Array, missing: Array, predicted: Array) -> Array:
        beyond = (np.minimum if self.side < 0 else np.maximum)(predicted, np.float32(self.value))
        return np.where(missing, beyond, traces)


@dataclass(frozen=True)
class Suppressed(Censored):
    """Fills in channels below the threshold `value`, and tells the fit the `noise`, in counts."""

    noise: float = 0.0
    step = Step.FILL_SUPPRESSED
    text = Text(
        "channels that stay below about {value:.3g} counts are stored as constants",
        "the fit has filled them in, or else given the event status 13",
        "turn zero suppression off",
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


def find_clipping(traces: Array) -> Iterator[Correction]:
    """Yield a correction for each limit, lower or upper, at which image charges are cut off."""
    noise, extremes = typical_noise(traces), extremes_of(traces)
    heights = extremes.height
    is_whole = (traces[:20] % 1 == 0).all()
    if noise < (_LEAST_COUNTS if is_whole else _NOISE_FREE * np.median(heights.max(axis=1))):
        return
    transients = (heights > 0) & (heights < _IMAGE_HEIGHT * heights.max(axis=1, keepdims=True))
    for side, extreme in ((-1, extremes.low), (1, extremes.high)):
        if not (heights > 0).any():
            return
        limit = side * (side * extreme[heights > 0]).max()
        touching = transients & (extreme == limit)  # a clipped pulse has a status of its own
        runs = (traces[touching] == limit).sum(axis=1) >= _RUN
        if len(np.unique(np.nonzero(touching)[0][runs])) >= max(
            _COMMON * len(traces), _FEWEST_EVENTS
        ):
            yield Clipped("clipped", value=float(limit), side=side)


def find_suppression(traces: Array) -> Iterator[Correction]:
    """Yield a correction if quiet channels are stored as constants."""
    heights = extremes_of(traces).height
    constant = (heights == 0) & (heights > 0).any(axis=1, keepdims=True)
    # A dead channel is constant for a while; a suppressed one comes and goes.
    changing = np.count_nonzero(constant[1:] != constant[:-1], axis=0) >= _FEWEST_CHANGES
    noisy = typical_noise(traces) > _NOISE_FREE * np.median(heights.max(axis=1))
    affected = constant[:, changing].any(axis=1)
    if noisy and changing.sum() >= _FEWEST_CHANNELS and affected.mean() > _COMMON:
        sizes = np.abs(traces - traces[:, :, :3].mean(axis=2, keepdims=True)).max(axis=2)
        kept = sizes[affected][:, changing]
        threshold = float(np.percentile(kept[kept > 0], _THRESHOLD_PERCENTILE))
        yield Suppressed("zero-suppressed", (), threshold, typical_noise(traces))
