"""Decoder of DPTC, H. T. Johansson's compression of traces: 16 bits, with no predictor."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.streams.scan import big

GROUP = 4  # samples that share a width


@inline
def _refill(data: Array, at: int, end: int, held: int, count: int) -> tuple[int, int, int]:
    """Top up the bit buffer `held` to 32 bits. Past `end` it gets zeros, but `at` advances."""
    if count >= 32:
        return at, held, count
    word = big(data, at, 4) if at + 4 <= end else 0
    return at + 4, held | word << count, count + 32


@helper
def expand(data: Array, at: int, end: int, samples: int, out: Array) -> bool:
    """Decode `data[at:end]` into `out`, unless that is empty.

    Returns whether the bytes are a valid block of exactly `samples` samples.
    """
    at, held, count = _refill(data, at, end, 0, 0)
    value, held, count = (held & 0xFFFF) ^ 0x8000, held >> 16, count - 16
    flip, width = value >> 15, 16
    if out.size:
        out[0] = np.int16(value)
    for first in range(1, samples, GROUP):
        at, held, count = _refill(data, at, end, held, count)
        code = held & 3
        change, used = (code - 2, 2) if code else ((held >> 2 & 15) + 2, 6)
        width, held, count = (width + change - 1 & 15) + 1, held >> used, count - used
        for t in range(first, min(first + GROUP, samples)):
            at, held, count = _refill(data, at, end, held, count)
            step = (held & (1 << width) - 1) - (1 << width - 1)
            held, count = held >> width, count - width
            if out.size:
                step = (-step if flip else step) & 0xFFFF
                flip = step >> 15 if step else flip
                value = value + step & 0xFFFF
                out[t] = np.int16(value)
    if 8 * (at - end) > count or held:
        return False
    for rest in range(at, end):  # noqa: SIM110  kernels have no generators
        if data[rest]:
            return False
    return True
