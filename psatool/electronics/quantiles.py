"""Quantiles by sorting, which NumPy does several times faster than its own `quantile` selects."""

import numpy as np

from psatool.core.arrays import Array


def quantiles(values: Array, share: float = 0.5) -> Array:
    """Return `np.quantile(values, share, axis=-1)`: by default, the medians. That axis must not be
    empty. As in NumPy, a row with a NaN gives NaN."""
    ordered, place = np.sort(values), share * (values.shape[-1] - 1)
    low, high = ordered[..., int(place)], ordered[..., int(np.ceil(place))]
    between = low * (1 - place % 1) + high * (place % 1) if place % 1 else low
    return np.where(np.isnan(ordered[..., -1]), np.nan, between)
