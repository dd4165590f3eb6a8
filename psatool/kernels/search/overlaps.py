"""The dot products of every segment's principal axes with every other segment's."""

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, kernel
from psatool.kernels.runtime.simd import LANES, Vector

_AT_ONCE = 4  # axes of the first segment: the sums of more would not fit in AVX2's registers
_WIDEST = 3 * LANES  # axes of the second segment that are taken at once, if the registers allow


@helper
def _overlap(
    slots: Array, spans: Array, axes: Array, high: int, low: int, zeros: Vector, out: Array
) -> None:
    """Write the overlaps of two segments to `out`, in strips as wide as the vector `zeros`."""
    for channel in range(slots.shape[1]):
        ours, theirs = slots[high, channel], slots[low, channel]
        if ours < 0 or theirs < 0:
            continue
        start = max(spans[high, ours, 0], spans[low, theirs, 0])
        stop = min(spans[high, ours, 1], spans[low, theirs, 1])
        first, second = axes[high, ours], axes[low, theirs]
        for j in range(0, out.shape[0], _AT_ONCE):
            for k in range(0, out.shape[1], simd.width(zeros)):
                a = b = c = d = zeros
                for t in range(start, stop):
                    strip = simd.load(second, (t, k), zeros)
                    a += strip * item(first, (t, j))
                    b += strip * item(first, (t, j + 1))
                    c += strip * item(first, (t, j + 2))
                    d += strip * item(first, (t, j + 3))
                for n, sums in enumerate((a, b, c, d)):
                    simd.store(out, (j + n, k), simd.load(out, (j + n, k), zeros) + sums)


@kernel
def _overlaps(slots: Array, spans: Array, axes: Array, out: Array) -> None:
    for high in range(len(axes)):
        for low in range(high + 1):
            if axes.shape[3] % _WIDEST:
                _overlap(slots, spans, axes, high, low, simd.fill(0.0, LANES), out[high, low])
            else:
                _overlap(slots, spans, axes, high, low, simd.strip(_WIDEST), out[high, low])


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
    for high in range(segments):
        out[:high, high] = out[high, :high].swapaxes(1, 2)
    return out
