"""The dot products of every segment's principal axes with every other segment's."""

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, kernel
from psatool.kernels.runtime.simd import LANES

_AT_ONCE = 4  # axes of the first segment: the sums of more would not fit in AVX2's registers


@helper
def _add_products(first: Array, second: Array, start: int, stop: int, out: Array) -> None:
    """Add `first[start:stop].T @ second[start:stop]` to `out`. Both are (samples, components)."""
    for j in range(0, out.shape[0], _AT_ONCE):
        for k in range(0, out.shape[1], LANES):
            a = b = c = d = simd.fill(0.0, LANES)
            for t in range(start, stop):
                axes = simd.load(second, (t, k), LANES)
                a += axes * item(first, (t, j))
                b += axes * item(first, (t, j + 1))
                c += axes * item(first, (t, j + 2))
                d += axes * item(first, (t, j + 3))
            for n, sums in enumerate((a, b, c, d)):
                simd.store(out, (j + n, k), simd.load(out, (j + n, k), LANES) + sums)


@kernel
def _overlaps(slots: Array, spans: Array, axes: Array, out: Array) -> None:
    for high in range(len(axes)):
        for low in range(high + 1):
            for channel in range(slots.shape[1]):
                ours, theirs = slots[high, channel], slots[low, channel]
                if ours >= 0 and theirs >= 0:
                    start = max(spans[high, ours, 0], spans[low, theirs, 0])
                    stop = min(spans[high, ours, 1], spans[low, theirs, 1])
                    _add_products(axes[high, ours], axes[low, theirs], start, stop, out[high, low])
            for j in range(out.shape[2] * (low < high)):
                for k in range(out.shape[3]):
                    out[low, high, k, j] = out[high, low, j, k]


def overlaps_of(channels: Array, spans: Array, axes: Array) -> Array:
    """Compute `Space.overlaps` from the fields of those names.

    Only the channels and samples that two segments share are visited, which is a quarter of all.
    """
    segments, components = len(axes), axes.shape[3]
    assert components % LANES == 0
    slots, (owners, places) = np.full((segments, channels.max() + 1), -1), np.nonzero(channels >= 0)
    slots[owners, channels[owners, places]] = places
    out = aligned_zeros((segments, segments, components, components))
    _overlaps(slots, spans, axes, out)
    return out
