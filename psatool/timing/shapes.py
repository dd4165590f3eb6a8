"""How much the varying shapes of a run's pulses spoil their timing.

A change of shape that looks like a shift cannot be told from one. But a pulse's time is that of its
start, and shapes drift apart only after it. So the timing filter is chosen from a family that puts
more and more weight on the foot of the edge, where shapes differ least and noise matters most.
How much the family's members disagree on the same pulses shows what the shapes cost each of them.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.timing.family import FilterFamily, family_of
from psatool.timing.references import References
from psatool.timing.residuals import Residuals

_SMALLEST = 0.6  # of the median amplitude; smaller pulses add more noise than they tell
_SIGNIFICANCE = 5.0  # σ by which the residuals must exceed their noise
_NOISE_ERROR = 0.15  # the share by which the noise's variance may be misjudged
# The error of interpolation repeats with each bin. It is fitted by so many harmonics, which may
# miss this share of its variance.
_HARMONICS, _UNFITTED = 2, 0.25
_SHARP_EDGE = 0.45  # of the range in one bin; such an edge may fall between two samples


class ShapeVariation(NamedTuple):
    """How pulses of the `typical` amplitude differ from their reference, relative to that size."""

    typical: float
    exponent: float  # of the amplitude, in the variances: from 0, to -1 for photon statistics
    variance: Array  # (channels, window); 0 where it is not significant
    mismatch: Array  # (channels, window) the pulses' mean less the reference
    family: FilterFamily
    errors: Array  # (members,) the variance of the shift, in bins², that the shapes cause
    interpolation: Array  # (members,) that which a sharp edge causes by falling between samples


def variation_of(left: Residuals, references: References, noise: Array) -> ShapeVariation:
    """Measure the variation on all but the smallest pulses, from the residuals that they have
    `left`. `noise` is each channel's variance."""
    members = np.flatnonzero(left.is_member)
    small, large = np.array_split(members[np.argsort(left.sizes[members], kind="stable")], 2)
    typical, exponent = float(left.sizes[large[0]]), 0.0
    ratio = left.sizes[large[len(large) // 2]] / left.sizes[small[len(small) // 2]]
    excess = [np.median((left.squares - left.of_noise)[rows]) for rows in (small, large)]
    if min(excess) > 0 and ratio > 1.2:
        exponent = float(np.clip(np.log(excess[1] / excess[0]) / np.log(ratio), -1, 0))

    large = members[left.sizes[members] >= _SMALLEST * typical]
    factors = (left.sizes[large, None] / typical) ** exponent
    values = left.values[large] / np.sqrt(factors, dtype=np.float32)[:, :, None]
    levels = (left.noise[large] / factors).mean(axis=0)
    variance = (values**2).mean(axis=0) - levels[:, None]
    variance *= variance > _SIGNIFICANCE * np.sqrt(2 / len(large)) * levels[:, None]
    family = family_of(references, noise, variance)
    weights = family.weights.reshape(len(family.weights), -1)
    coloured = family.weights @ references.correlation(references.window.length) * levels[:, None]
    of_noise = coloured.reshape(weights.shape) @ weights.T
    errors, interpolation = _errors(
        values.reshape(len(large), -1) @ weights.T, left.shifts[large], of_noise, family
    )
    if np.abs(np.diff(references.windows[0])).max() > _SHARP_EDGE:
        interpolation += _of_undersampling(left.shifts[members])
    mismatch = left.values[large].mean(axis=0)
    exponent *= variance.any()
    return ShapeVariation(typical, exponent, variance, mismatch, family, errors, interpolation)


def _of_undersampling(shifts: Array) -> float:
    """The error's variance for `shifts`, in bins, that crowd at some places between samples.

    That happens if an edge rises within a sample or so. True shifts with over half a bin of jitter
    fall everywhere alike, as in the code-density test of a time-to-digital converter.
    """
    count = len(shifts)
    by_chance = 1 / (12 * count)  # the mean of Watson's statistic, which seldom exceeds thrice that
    uneven = np.var(np.sort(shifts % 1) - np.arange(count) / count)
    return float(uneven - by_chance) if shifts.std() > 0.5 and uneven > 3 * by_chance else 0.0


def _of_differences(covariances: Array) -> Array:
    """The variance of the difference of each pair, from covariances (..., members, members)."""
    first, second = np.triu_indices(covariances.shape[-1], 1)
    own = np.diagonal(covariances, axis1=-2, axis2=-1)
    return own[..., first] + own[..., second] - 2 * covariances[..., first, second]


def _errors(
    times: Array, shifts: Array, of_noise: Array, family: FilterFamily
) -> tuple[Array, Array]:
    """Split the members' disagreement into the `errors` and `interpolation` of `ShapeVariation`.

    `times`, (pulses, members), are what each member would add to the pulses' `shifts`. Noise alone
    would give them the covariance `of_noise`.
    """
    angles = 2 * np.pi * shifts[:, None] * np.arange(1, _HARMONICS + 1)
    waves = np.column_stack([np.ones(len(shifts)), np.cos(angles), np.sin(angles)])
    factors, _, rank, _ = np.linalg.lstsq(waves, times, rcond=1e-3)
    periodic, rest = waves @ factors - times.mean(axis=0), times - waves @ factors
    freedom = max(len(times) - rank, 1)
    by_chance = (
        (rest - rest[:, [family.plain]]).var(axis=0) * (rank + 3 * np.sqrt(2 * rank)) / freedom
    )
    interpolation = ((periodic - periodic[:, [family.plain]]).var(axis=0) - by_chance).clip(min=0)
    # The plain member's own error cannot be seen. It is about that of its near neighbour over it.
    interpolation += interpolation[family.plain + 2]

    seen = _of_differences(rest.T @ rest / freedom)
    expected = _of_differences(of_noise + _UNFITTED * periodic.T @ periodic / len(times))
    limit = expected * (1 + _NOISE_ERROR + _SIGNIFICANCE * np.sqrt(2 / freedom))
    # Neighbouring members may be nearly the same filter, whose difference says little.
    least = 0.1 * np.median(seen)
    if not ((seen > limit) & (seen > least)).any():
        return 0 * interpolation, interpolation
    scale = np.maximum(seen, limit) + least
    strengths = _fit_positive((_of_differences(family.causes) / scale).T, (seen - expected) / scale)
    return np.tensordot(strengths, family.causes, 1).diagonal(), interpolation


def _fit_positive(design: Array, values: Array) -> Array:
    """Solve least squares, and leave out the most negative unknown until none is negative."""
    sizes = np.linalg.norm(design, axis=0)
    solution, used = np.zeros(len(sizes)), sizes > 0
    while used.any():
        solution[:] = 0
        solution[used] = np.linalg.lstsq(design[:, used] / sizes[used], values, rcond=None)[0]
        if solution.min() >= 0:
            return solution / np.where(used, sizes, 1)
        used[solution.argmin()] = False
    return 0 * solution
