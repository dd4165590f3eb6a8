"""Cut pulses of any shape to one window, which lies in the same place on each of them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from psatool.core.arrays import Array
from psatool.kernels.timing.template import (
    SHORT_TRACE,
    SMOOTHING,
    START,
    STOP,
    WIDTH,
    describe_pulses,
)

_PROBES = 500  # pulses that set the time scale and the window
_FOOT = 0.2  # of the edge's greatest power; weaker samples have no say in where it is


class Windows(NamedTuple):
    width: int  # of the edge filter, in samples
    before: int  # samples of the window that precede the edge's centre
    length: int
    smoothing: int  # the width of the slope filter that the noisier pulses need; 1 for none

    def centres(self, pulses: Array) -> Array:
        """The sample at the centre of each pulse's edges, over all its channels."""
        smooth = uniform_filter1d(pulses, self.width, mode="nearest") if self.width > 1 else pulses
        times, last = np.arange(pulses.shape[2]), pulses.shape[2] - 1
        ahead, behind = (
            smooth.take((times + k).clip(0, last), 2) for k in (self.width, -self.width)
        )
        ahead -= behind
        power = np.einsum("nct,nct->nt", ahead, ahead, dtype=float)
        weights = (power - _FOOT * power.max(axis=1, keepdims=True)).clip(min=0)
        weights *= np.abs(times - power.argmax(axis=1)[:, None]) < self.length
        return np.rint(weights @ times / weights.sum(axis=1).clip(min=1e-300)).astype(np.intp)

    def cut(self, pulses: Array, starts: Array, margin: int = 0) -> Array:
        """The windows from the samples `starts` on. Beyond its ends a trace stays level."""
        times = starts[:, None] + np.arange(-margin, self.length + margin)
        times = times.clip(0, pulses.shape[2] - 1)
        windows = pulses.swapaxes(1, 2)[np.arange(len(pulses))[:, None], times]
        return np.ascontiguousarray(windows.swapaxes(1, 2))


def windows_for(pulses: Array) -> Windows:
    """Choose the window as `correct --reference` does for each pulse, and take the usual one."""
    probes = pulses[:: -(-len(pulses) // _PROBES)]
    params, samples = describe_pulses(probes), pulses.shape[2]
    whole = Windows(
        int(np.median(params[:, WIDTH])), 0, samples, int(np.quantile(params[:, SMOOTHING], 0.9))
    )
    centres = whole.centres(probes)
    if samples <= SHORT_TRACE:
        return whole._replace(before=int(np.median(centres)))
    reaches = centres - params[:, START], params[:, STOP] - centres
    before, after = (int(max(np.quantile(reach, 0.75), 4)) for reach in reaches)
    return whole._replace(before=before, length=before + after)
