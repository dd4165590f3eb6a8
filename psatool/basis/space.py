"""Compression: each segment's principal axes, and the matrices that act on coordinates."""

import numpy as np

from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.kernels.search.overlaps import overlaps_of
from psatool.kernels.search.project import Space

_MAX_TRAINING_POINTS = 2500  # of one segment: bounds the time of finding its axes
_NEGLIGIBLE = 5e-4  # rms of a unit-charge signal at a sample that can be skipped


def moving_samples(power: Array, margin: int = 0) -> Array:
    """Mask each row of mean squares (slots, samples) from its first to its last sample that is not
    negligible, widened by `margin` samples."""
    moves = power > _NEGLIGIBLE**2
    started = np.maximum.accumulate(moves, axis=1)
    unfinished = np.maximum.accumulate(moves[:, ::-1], axis=1)[:, ::-1]
    times, last = np.arange(power.shape[1]), power.shape[1] - 1
    return (
        started[:, np.minimum(times + margin, last)] & unfinished[:, np.maximum(times - margin, 0)]
    )


def principal_axes(signals: Array, operators: Array, components: int) -> Array:
    """Axes (slots, samples, components) spanning `signals` and their images under `operators`.

    They are exactly zero at the leading and trailing samples where no signal moves. If the
    signals span fewer directions than `components`, the last axes are zero too.
    """
    signals = signals[:: -(-len(signals) // _MAX_TRAINING_POINTS)]
    images = [signals @ operator.T.astype(np.float32) for operator in operators]
    training = np.concatenate([signals, *images])
    inside = moving_samples(np.mean(training**2, axis=0))
    matrix = training[:, inside].astype(np.float64)

    # Randomised subspace iteration (Halko, Martinsson and Tropp 2011), with a fixed seed.
    span = np.random.default_rng(0).standard_normal((matrix.shape[1], components + 16))
    for _ in range(3):
        span = np.linalg.qr(matrix.T @ np.linalg.qr(matrix @ span)[0])[0]
    _, strength, rotation = np.linalg.svd(matrix @ span, full_matrices=False)
    rank = min(components, int((strength > 1e-6 * strength[0]).sum()))
    axes = np.zeros((*signals.shape[1:], components), np.float32)
    axes[inside, :rank] = span @ rotation[:rank].T
    return axes


def independent_errors(covariance: Array) -> tuple[Array, Array]:
    """Diagonalise a covariance. Returns the variances, and the rotation to their axes."""
    variances, rotation = np.linalg.eigh(covariance)
    return variances.clip(min=0), rotation.astype(np.float32)


def coordinates(signals: Array, axes: Array) -> Array:
    return signals.reshape(len(signals), axes[..., 0].size) @ axes.reshape(-1, axes.shape[-1])


def compress_operators(axes: Array, operators: Array) -> Array:
    """Express operators on time (n, samples, samples) in each segment's coordinates. Returns
    (segments, n, components, components), where row k is the image of axis k."""
    result = aligned_zeros((len(axes), len(operators), axes.shape[3], axes.shape[3]))
    operators = operators.astype(np.float32)[:, None]
    for own, matrices in zip(axes, result, strict=True):  # one by one, they stay in the cache
        own = own[own.any(axis=(1, 2))]
        flat = own.reshape(-1, own.shape[2])
        matrices[:] = (operators @ own).reshape(len(operators), *flat.shape).swapaxes(1, 2) @ flat
    return result


def make_space(channels: Array, axes: Array, derivatives: Array) -> Space:
    """Compute the spans, derivatives and overlaps of `axes` (segments, slots, samples, n)."""
    axes, channels = aligned(axes), channels.astype(np.int32)
    used = np.einsum("sctk,sctk->sct", axes, axes) > 0
    first, stop = used.argmax(axis=2), axes.shape[2] - used[:, :, ::-1].argmax(axis=2)
    spans = (np.stack([first, stop], axis=2) * used.any(axis=2, keepdims=True)).astype(np.int32)
    compressed = compress_operators(axes, derivatives)
    return Space(channels, spans, axes, compressed, overlaps_of(channels, spans, axes))
