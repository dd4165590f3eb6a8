"""Set the tests for noise, clipping, pile-up and a poor fit from what is usual in a run."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.timing.state import Limits, whole_vectors
from psatool.timing.filters import RunStatistics
from psatool.timing.noise import Noise
from psatool.timing.residuals import FEWEST_EVENTS, Residuals

# The share of a pulse's power that a good fit may leave, if shapes are alike. Where they vary, it
# may leave so many times their median share. Several channels have no such limit, since their
# shapes change altogether with the place of the interaction.
_WORST_RESIDUAL, _RARE_SHAPE = 0.35, 20.0
_USUAL_CHI2 = (1.5, 4.0)  # the range of the limit above which a residual widens the uncertainty
_SHARED_TOP = 3  # events with the run's most extreme sample, from which on it may be a rail
_ROUGHEST = 8.0  # σ of the noise's second differences; a larger one is the pulse's
# Pile-up is rare at any one distance from the pulse, so this quantile of the ripple is free of it.
# In a normal distribution it lies at so many σ.
_RIPPLE_QUANTILE, _RIPPLE_SIGMAS = 0.6, 0.84


def no_limits(channels: int, strides: int, window: int) -> Limits:
    """Limits that any pulse passes, for events of so many `strides`. The noise is yet to be
    given."""
    return Limits(
        noise=np.zeros(channels),
        roughness=0.0,
        roughest=0.0,
        is_noisy=False,
        rails=np.full((channels, 2), np.nan, np.float32),
        classes=np.zeros(0),
        variation=np.ones(1),
        shapes=np.zeros((channels, whole_vectors(window)), np.float32),
        ripple=np.full(2 * (strides + LANES), np.inf, np.float32),
        usual_chi2=2.0,
        worst_residual=np.inf,
    )


def with_noise(limits: Limits, noise: Noise, events: Array | None) -> Limits:
    """Add the noise to `limits`. With some binned `events` that have it, any event that is rougher
    than they are will be taken to be noisier."""
    second = np.array([1, -2, 1])
    rms = np.sqrt(second @ noise.correlation(3) @ second * noise.variance.mean())
    usual = 0.0
    if events is not None and len(events):
        sizes = np.minimum(np.abs(np.diff(events, 2)), _ROUGHEST * rms).mean(axis=(1, 2))
        usual = max(float(np.median(sizes)), 0.8 * rms)  # the mean size of a normal variable
    return limits._replace(noise=noise.variance, roughness=usual, roughest=float(_ROUGHEST * rms))


def find_rails(
    events: Array, amplitudes: Array, noise: Array, of_type: tuple[float, float]
) -> Array:
    """The lowest and the highest value at which each channel's pulses are clipped, (channels, 2).

    They are the limits `of_type`, unless pulses of different `amplitudes` (NaN for no pulse) share
    the run's most extreme sample, and more of them than come near it. `noise` is each channel's
    rms.
    """
    rails, has_pulse = (
        np.tile(np.array(of_type, np.float32), (events.shape[1], 1)),
        np.isfinite(amplitudes),
    )
    sizes = np.abs(amplitudes[has_pulse])[:, None]
    for side, extreme in enumerate((np.min, np.max) if len(sizes) >= FEWEST_EVENTS else ()):
        tops = extreme(events, axis=2)[has_pulse].astype(np.float32)
        rail = extreme(tops, axis=0)
        is_at = tops == rail
        count, near = is_at.sum(axis=0), (np.abs(tops - rail) < 6 * noise).sum(axis=0)
        differ = np.where(is_at, sizes, 0).max(0) > 1.02 * np.where(is_at, sizes, np.inf).min(0)
        is_shared = (count >= _SHARED_TOP) & (3 * count > 2 * near)
        if (is_everyone := count > 0.9 * len(tops)).any():
            # Pulses that were scaled to their own heights share a top too, but for one sample each.
            is_flat = (events[has_pulse] == rail[:, None]).sum(axis=2) >= 3
            is_shared &= ~is_everyone | (is_flat.mean(axis=0) > 0.1)
        rails[:, side] = np.where(is_shared & differ, rail, rails[:, side])
    return rails


def _usual_ripple(left: Residuals, factors: Array, taps: int) -> Array:
    """The variance that the shapes add to a search filter of `taps`, by distance from its peak.
    Each pulse's is its one of `factors` times that."""
    usual = np.zeros(left.ripples.shape[1] + taps, np.float32)
    counts = np.isfinite(left.ripples).sum(axis=0)
    seen = np.flatnonzero(counts >= max(FEWEST_EVENTS, len(factors) / 3))  # else those are special
    excess = left.ripples.T[seen] ** 2 * np.float32(_RIPPLE_SIGMAS**-2)
    excess -= left.ripple_noise.astype(np.float32)
    excess /= factors.astype(np.float32)
    excess.sort()
    ranks = (_RIPPLE_QUANTILE * (counts[seen] - 1)).astype(int)
    usual[seen + taps // 2] = excess[np.arange(len(seen)), ranks].clip(min=0)
    # A rare shape reaches a little further than the usual ones.
    return np.lib.stride_tricks.sliding_window_view(usual, len(counts)).max(axis=0)


def with_usual(limits: Limits, left: Residuals, run: RunStatistics, taps: int) -> Limits:
    """Add to `limits` what is usual among the residuals that a `run`'s first pulses have `left`."""
    variation, variance = run.variation, np.zeros_like(limits.shapes)
    worst, usual_chi2 = _WORST_RESIDUAL, limits.usual_chi2
    factors = run.factors(left.sizes)
    if variation:
        variance[:, : variation.variance.shape[1]] = variation.variance
    if variation and len(left.values):
        # What all pulses leave alike is no variation: it shows that the reference is another pulse.
        scatter = ((left.values - np.median(left.values[:99], axis=0)) ** 2).sum(axis=(1, 2))
        share = np.median((scatter - left.of_noise) / left.power)
        worst = float(np.clip(_RARE_SHAPE * share, worst, 1.0))
    if left.is_member.sum() >= FEWEST_EVENTS:
        chi2 = np.sort((left.squares / (left.of_noise + variance.sum() * factors))[left.is_member])
        usual_chi2 = float(np.clip(1.3 * chi2[len(chi2) * 9 // 10], *_USUAL_CHI2))
    bounds = np.sqrt(run.amplitudes[1:] * run.amplitudes[:-1])
    bounds[:1] = 0  # the first class has no amplitudes of its own
    return limits._replace(
        classes=bounds,
        variation=run.factors(run.amplitudes),
        shapes=variance,
        ripple=_usual_ripple(left, factors, taps),
        usual_chi2=usual_chi2,
        worst_residual=worst if len(variance) == 1 else np.inf,
    )
