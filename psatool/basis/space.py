"""Compression: each segment's principal axes, and the matrices that act on coordinates."""

import numpy as np

from psatool.core.arrays import Array, aligned, aligned_zeros
from psatool.kernels.search.project import Space

_MAX_TRAINING_POINTS = 2500
_NEGLIGIBLE = 5e-4  # rms of a unit-charge signal at a sample that can be skipped


def moving_samples(power: Array, margin: int = 0) -> Array:
    """In each row of mean squares, the stretch from the first to the last that matters."""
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


def coordinates(signals: Array, axes: Array) -> Array:
    return signals.reshape(len(signals), -1) @ axes.reshape(-1, axes.shape[-1])


def compress_operators(axes: Array, operators: Array) -> Array:
    """Time operators (n, samples, samples) as they act on coordinates.

    Returns (segments, n, components, components); row k is the image of axis k.
    """
    segments, _, _, components = axes.shape
    flat = axes.reshape(segments, -1, components)
    result = aligned_zeros((segments, len(operators), components, components))
    for n, operator in enumerate(operators.astype(np.float32)):
        result[:, n] = (operator @ axes).reshape(flat.shape).transpose(0, 2, 1) @ flat
    return result


def make_space(channels: Array, axes: Array, derivatives: Array) -> Space:
    """Complete `axes` (segments, slots, samples, components) with what follows from them."""
    segments, _, samples, components = axes.shape
    used = np.abs(axes).max(axis=3) > 0
    first, stop = used.argmax(axis=2), samples - used[:, :, ::-1].argmax(axis=2)
    spans = np.stack([first, stop], axis=2)
    spans[~used.any(axis=2)] = 0

    on_all = np.zeros((channels.max() + 1, samples, segments, components), np.float32)
    owners, slots = np.nonzero(channels >= 0)
    on_all[channels[owners, slots], :, owners] = axes[owners, slots]
    side_by_side = on_all[on_all.any(axis=(2, 3))].reshape(-1, segments * components)
    products = (side_by_side.T @ side_by_side).reshape(segments, components, segments, components)
    overlaps = aligned(products.swapaxes(1, 2))
    return Space(
        channels.astype(np.int32),
        spans.astype(np.int32),
        aligned(axes),
        compress_operators(axes, derivatives),
        overlaps,
    )
