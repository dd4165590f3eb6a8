"""Cut pulses of any shape to one window, which lies in the same place on each of them.

Round the edge every sample is kept. Further out, samples are summed in bins that widen with their
distance from the edge, so that a long tail costs little and its noise averages out.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from psatool.core.arrays import Array
from psatool.kernels.timing.compare import cut_windows
from psatool.timing import edges
from psatool.timing.references import scaled

_PROBES = 500  # pulses that set the time scale and the window
_FOOT = 0.2  # of the edge's greatest power; weaker samples have no say in where it is
_WIDENING = 0.3  # a bin's width over its distance from the edge; a decay is nearly straight in it
_MOST_EDGE_BINS = 192  # a slower edge is oversampled, and is summed in equal bins
_MOST_LOST = 0.02  # the share of the differences between pulses that summing in bins may lose
_MOST_BINS = 512  # of a channel; halving ends here, which bounds the time for an event


def many_probes(pulses: Array) -> Array:
    """A few hundred of the rows, from all over them."""
    return edges.probes_of(pulses, _PROBES)


class LibraryEdge(NamedTuple):
    """The usual edge of a library's pulses, in samples."""

    width: int  # of the filter that finds it
    before: int  # its reach on either side of its centre
    after: int

    def _power(self, pulses: Array) -> Array:
        """The edge filter's power (pulses, samples) above the foot of the edge."""
        smooth = uniform_filter1d(pulses, self.width, mode="nearest") if self.width > 1 else pulses
        times, last = np.arange(pulses.shape[2]), pulses.shape[2] - 1
        ahead, behind = (
            smooth.take((times + k).clip(0, last), 2) for k in (self.width, -self.width)
        )
        ahead -= behind
        power = np.einsum("nct,nct->nt", ahead, ahead, dtype=float)
        return (power - _FOOT * power.max(axis=1, keepdims=True)).clip(min=0)

    def centres(self, pulses: Array) -> Array:
        """The sample at the centre of each pulse's edges, over all its channels."""
        weights, times = self._power(pulses), np.arange(pulses.shape[2])
        weights *= np.abs(times - weights.argmax(axis=1)[:, None]) < self.before + self.after
        centres = weights @ times / weights.sum(axis=1).clip(min=1e-300)
        return np.rint(np.nan_to_num(centres)).astype(np.intp)

    def window(self, centres: Array, samples: int, share: float) -> "LibraryWindow":
        """The longest window that all but a `share` of these pulses fill. It is no shorter than the
        edge, as far as the usual trace holds that. The pulses' edges are at `centres`."""
        sides = []
        for reach, room in ((self.before, centres), (self.after, samples - centres)):
            least, usual = np.quantile(room, [share, 0.5])
            sides.append(int(max(least - self.width, min(reach, usual), 4)))
        return LibraryWindow(*sides)

    def baselines(self, pulses: Array) -> Array:
        """The first samples of the traces, which end well before most pulses begin."""
        power = self._power(many_probes(pulses))
        onsets = (power > power.max(axis=1, keepdims=True) / 2).argmax(axis=1)
        return pulses[:, :, : max(int(0.7 * (np.quantile(onsets, 0.25) - self.width)), 3)]


def edge_of(pulses: Array) -> LibraryEdge:
    """Find the edge as `correct --reference` does for each pulse, and take the usual one."""
    probes = many_probes(pulses)
    unit = scaled(probes, False)[0]
    width = max(round(edges.time_scale(unit)), 1)
    common, centres = (
        edges.common_edge(unit, width),
        LibraryEdge(width, 0, pulses.shape[2]).centres(probes),
    )
    peaks, margin = edges.first_peaks(edges.edge_sizes(unit, width), width), 3 * width + 8
    starts, stops = peaks - common.before - margin, peaks + common.after + margin
    if pulses.shape[2] <= edges.SHORT_TRACE:
        starts, stops = 0 * peaks, 0 * peaks + pulses.shape[2]
    reaches = centres - starts.clip(min=0), stops.clip(max=pulses.shape[2]) - centres
    before, after = (int(max(np.quantile(reach, 0.75), 4)) for reach in reaches)
    return LibraryEdge(width, before, after)


class LibraryWindow(NamedTuple):
    """The samples that are compared, counted from the centre of the edge."""

    before: int
    after: int

    def cut(self, pulses: Array, centres: Array, at_zero: bool, margin: int = 0) -> Array:
        """Each pulse's window, with `margin` more samples on either side. Beyond its ends a trace
        stays level. Unless it is `at_zero`, the window's first sample is subtracted."""
        length = self.before + self.after + 2 * margin
        windows = np.empty((*pulses.shape[:2], length), np.float32)
        cut_windows(pulses, centres - self.before - margin, at_zero, windows)
        return windows

    def bins(self, edge: LibraryEdge) -> Array:
        """The first sample of each bin in the window, and the end of the last."""
        narrowest = max(-(-(edge.before + edge.after) // _MOST_EDGE_BINS), edge.width // 8)
        sides = []
        for reach, end in ((edge.before, self.before), (edge.after, self.after)):
            bounds = [0]
            while bounds[-1] < end:
                width = narrowest + int(_WIDENING * max(bounds[-1] - reach, 0))
                is_last = bounds[-1] + 1.5 * width > end
                bounds.append(end if is_last else bounds[-1] + width)
            sides.append(np.array(bounds))
        return self.before + np.r_[-sides[0][:0:-1], sides[1]]


def keep_fine_structure(bounds: Array, windows: Array) -> Array:
    """Halve the bins within which noise-free `windows` differ, as by ringing or an echo."""
    windows = windows / np.sqrt(np.square(windows, dtype=float).sum(axis=(1, 2), keepdims=True))
    windows = np.nan_to_num(windows)
    windows -= windows.mean(axis=0)
    power = np.square(windows).sum(axis=(0, 1))
    while len(bounds) < _MOST_BINS:
        starts, widths = bounds[:-1], np.diff(bounds)
        kept = np.square(np.add.reduceat(windows, starts, axis=2)).sum(axis=(0, 1)) / widths
        lost = np.add.reduceat(power, starts) - kept
        if lost.sum() <= _MOST_LOST * power.sum():
            break
        bounds = np.union1d(bounds, (starts + widths // 2)[lost > lost.max() / 2])
    return bounds
