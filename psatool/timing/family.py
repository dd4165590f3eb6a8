"""A family of timing filters, from least squares to one that sees only the foot of the edge.

As in the χ² of Désesquelles et al., a sample's variance is that of the noise plus a term from the
pulse. Here that term is (the share of the edge that has risen / a fraction)² times the noise's, so
each member acts much like a constant-fraction discriminator at its fraction. Beyond the edge the
term goes on growing with the time, since tails differ too.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.timing.references import References, baseline_shapes

_FRACTIONS = np.r_[np.inf, 2.0 ** -np.arange(-1, 10)]  # the first is least squares
# A filter that cancels slow noise rings, which the model of its error cannot see once shapes differ
# by more than a period. So it must beat those for white noise by this factor in variance, or by the
# factor by which its squared weights exceed theirs.
_COLOURED_HANDICAP = 1.5


class FilterFamily(NamedTuple):
    """Timing filters for one reference. Each gives 1 for a shift of one bin, and 0 for none."""

    weights: Array  # (members, channels, window)
    causes: Array  # (causes, members, members) the covariance of their errors, for each cause
    depths: Array  # (members,) how far the output lies below zero before it crosses
    plain: int  # the member that is least squares for white noise
    handicaps: Array  # (members,) factors on the variance, when the best member is chosen


def timing_weights(pulses: Array, slopes: Array, references: References) -> Array:
    """Make timing filters, (..., channels, window), from the references' windows and slopes after
    the inverse covariance has been applied to both."""

    def dots(a: Array, b: Array) -> Array:
        return np.einsum("...ct,...ct", a, b)[..., None, None]

    # A change of amplitude must give nothing, and a shift of one bin must give 1.
    along = dots(slopes, references.windows) / dots(pulses, references.windows)
    weights = slopes - along * pulses
    weights /= dots(weights, references.slopes)
    return weights


def _members(
    references: References, slope: Array, noise: Array, levels: Array, growth: Array, axes: Array
) -> Array:
    """The filter for each fraction. On the columns of `axes` the noise is white, with each
    channel's variance `noise`, and the shapes add `growth` times each channel's `levels` of
    that."""
    excess = np.multiply.outer(_FRACTIONS**-2, np.outer(levels, growth))
    inverse = 1 / (noise[:, None] * (1 + excess))
    free = baseline_shapes(references.baseline, len(axes))
    pulses, slopes, *baselines = (
        (inverse * (each @ axes)) @ axes.T for each in (references.windows[0], slope, *free)
    )
    for k, shape in enumerate(free):  # make all the rest blind to each in turn
        direction = baselines[k] / (baselines[k] @ shape)[..., None]
        for each in (pulses, slopes, *baselines[k + 1 :]):
            each -= direction * (each @ shape)[..., None]
    return timing_weights(pulses, slopes, references)


def family_of(references: References, noise: Array, variance: Array) -> FilterFamily:
    """Design the family for a single reference. `noise` is each channel's variance, and `variance`
    that of the shapes, (channels, window)."""
    slope, length = references.slopes[0], references.window.length
    times = np.arange(length) - references.onsets[0]
    started = slope * (times >= 0)
    steepness = np.sqrt((started**2).sum(axis=0))
    risen = np.minimum(np.cumsum(steepness) - steepness / 2, 1)
    rise = max(times[(risen >= min(0.95, risen[-1])).argmax()], 1)
    scatter = (risen * np.maximum(times / rise, 1)) ** 2
    # The fractions hold for the channel that tells most. Others count for less as they vary more.
    levels = variance.max(axis=1) / noise + 1e-3 * (variance.max() / noise.min() or 1)
    levels /= levels[((slope**2).sum(axis=1) / (levels * noise)).argmax()]
    weights = _members(references, started, noise, levels, scatter, np.eye(length))
    handicaps = np.ones(len(weights))
    if (correlation := references.correlation(length))[0, 1:].any():
        whitening = np.linalg.inv(np.linalg.cholesky(correlation))
        growth, axes = np.linalg.eigh((whitening * scatter) @ whitening.T)
        growth = growth.clip(min=0) / whitening[-1, -1] ** 2
        coloured = _members(references, slope, noise, levels, growth, whitening.T @ axes)
        ringing = (coloured**2).sum(axis=(1, 2)) / (weights**2).sum(axis=(1, 2))
        weights = np.r_[coloured, weights]
        handicaps = np.r_[1, ringing[1:].clip(min=_COLOURED_HANDICAP), handicaps]

    shares = (weights * slope).sum(axis=1)  # that each bin has in the shift
    # The time since the start, which comes a little before the mean pulse can be seen to rise.
    times = (times + 0.4).clip(0, rise)
    causes = [
        shares @ np.minimum.outer(times, times) @ shares.T,  # photons or charges arrive at random
        np.outer(shares @ times, shares @ times),  # the edge is stretched
    ]
    starts = references.starts[0] - np.arange(1, references.window.edge.width + 1)
    earlier = references.pulses[0].take((starts[:, None] + np.arange(length)).clip(min=0), axis=1)
    depths = -np.tensordot(weights, earlier.mean(axis=1))
    return FilterFamily(
        weights, np.stack(causes), depths.clip(min=0), len(weights) - len(_FRACTIONS), handicaps
    )
