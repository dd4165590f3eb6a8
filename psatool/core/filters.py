"""Linear operations on a trace, as (samples, samples) matrices that act on its time axis.

Beyond its ends a trace repeats its first and last sample. Acting on one channel at a time,
none of them can cross into the next.
"""

import numpy as np

from psatool.core.arrays import Array, groups

LOBES = 4
"""Half-width of the Lanczos interpolation kernel, in samples."""


def stencil(samples: int, weights: dict[int, float]) -> Array:
    """The matrix of out(t) = Σ weights[k] in(t + k)."""
    matrix = np.zeros((samples, samples))
    rows = np.arange(samples)
    for lag, weight in weights.items():
        np.add.at(matrix, (rows, np.clip(rows + lag, 0, samples - 1)), weight)
    return matrix


def paper_derivatives(samples: int) -> Array:
    """The derivatives p, q and r of Désesquelles et al., per sample: (3, samples, samples)."""
    return np.stack(
        [
            stencil(samples, {1: 1 / 2, -1: -1 / 2}),
            stencil(samples, {2: 1 / 4, 0: -2 / 4, -2: 1 / 4}),
            stencil(samples, {3: 1 / 8, 1: -3 / 8, -1: 3 / 8, -3: -1 / 8}),
        ]
    )


def accurate_derivatives(samples: int) -> Array:
    """The first three derivatives to higher order, which the fit needs at high energy."""
    first = {1: 3 / 4, -1: -3 / 4, 2: -3 / 20, -2: 3 / 20, 3: 1 / 60, -3: -1 / 60}
    second = {0: -5 / 2, 1: 4 / 3, -1: 4 / 3, 2: -1 / 12, -2: -1 / 12}
    third = {1: -1, -1: 1, 2: 1 / 2, -2: -1 / 2}
    return np.stack([stencil(samples, weights) for weights in (first, second, third)])


def interpolation_taps(times: Array, widening: float = 1.0) -> tuple[Array, Array]:
    """The samples and weights that give band-limited values at `times`.

    A `widening` above 1 lowers the cut-off by that factor, against aliasing.
    """
    reach = int(np.ceil(LOBES * widening))
    columns = np.floor(times).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
    lag = columns - times[:, None]
    x = lag / widening
    window = np.where(np.abs(x) < LOBES, np.sinc(x / LOBES), 0.0)
    weights = np.sinc(x) * window
    weights /= weights.sum(axis=1, keepdims=True)
    # Lanczos alone is up to 0.01 samples off on a ramp; cancel its first moment.
    bump = window**2 / (window**2).sum(axis=1, keepdims=True)
    tilt = bump * (lag - (bump * lag).sum(axis=1, keepdims=True))
    weights -= tilt * ((weights * lag).sum(axis=1) / (tilt * lag).sum(axis=1))[:, None]
    return columns, weights


def interpolation(samples: int, times: Array) -> Array:
    """The matrix, (len(times), samples), that gives a trace's band-limited values at `times`."""
    columns, weights = interpolation_taps(times)
    matrix = np.zeros((len(times), samples))
    np.add.at(matrix, (np.arange(len(times))[:, None], np.clip(columns, 0, samples - 1)), weights)
    return matrix


def advance(samples: int, delta: float) -> Array:
    """The matrix of out(t) = in(t + delta)."""
    return interpolation(samples, np.arange(samples) + delta)


def advances(samples: int, deltas: Array) -> Array:
    """The transposed `advance` matrix for each of `deltas`, in float32, for `signals @ matrix`."""
    columns, weights = interpolation_taps(deltas)
    matrices, t = np.empty((len(deltas), samples, samples), np.float32), np.arange(samples)
    for rows in groups(columns[:, 0]).values():
        taps = t[:, None] == (t + columns[rows[0], :, None, None]).clip(0, samples - 1)
        matrices[rows] = np.tensordot(weights[rows].astype(np.float32), taps.astype(np.float32), 1)
    return matrices
