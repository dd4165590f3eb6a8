"""The time scale of pulses of any shape, where their edges are, and the window to compare."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.preprocess.extremes import extremes_of

SHORT_TRACE = 128  # bins; up to here the window is the whole trace
LONGEST_WINDOW = 256  # bins; its covariance matrix is inverted several times
_PROBES = 48  # pulses that are enough to judge a time scale or a level of noise
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval most evenly
_SEEN_HEIGHT = 0.45  # of the pulse's range; the narrowest edge filter to reach it sets the scale
_NEARLY_BEST = 0.85  # of the most that any edge filter sees
_FEWEST_BINS = 5  # in that filter's width; slower pulses are averaged down to between 5 and 10
# Shares of the main edge. A neighbouring edge belongs to it from the first on, as in a bipolar
# pulse; a distant one from the second on, as at the far side of a flat top.
_NEAR_EDGE, _FAR_EDGE = 0.15, 0.7
ONSET = 0.004  # of its range; a pulse has started once it leaves its baseline by this much
_FOOT = 0.05  # of its range; a pulse takes no longer to get there than from there to its steepest
_LONGEST_FOOT = 112  # samples before its steepest point, within which a pulse's start is sought
_PARTS = 8  # of a trace; the quietest part shows the range of its noise
_CLEAR = 5.0  # times that range; noise alone hardly reaches it


class CommonEdge(NamedTuple):
    """The edge that some pulses have in common, in their samples."""

    width: int  # of the filter that finds it
    before: int  # from its start to its steepest point
    after: int  # from there to the end of the last edge that belongs to it


def probes_of(pulses: Array, most: int = _PROBES) -> Array:
    """At `most` so many of the rows, from all over them. The steps between them are uneven, or they
    might all be of one of two kinds that take turns."""
    steps = np.arange(most)
    places = ((steps + steps * _GOLDEN % 1) * (len(pulses) / most)).astype(int)
    return pulses[np.unique(places)] if len(pulses) > most else pulses


@np.errstate(invalid="ignore")
def stand_clear(waveforms: Array) -> Array:
    """Tell which events have a range far beyond that of their quietest part."""
    rows, channels, samples = waveforms.shape
    count = max(min(_PARTS, samples // 6), 1)
    length = samples // count
    parts = waveforms[:, :, : length * count].reshape(rows, channels, count, length)
    high, low = parts.max(axis=3).astype(float), parts.min(axis=3).astype(float)
    return (high.max(axis=2) - low.min(axis=2) > _CLEAR * (high - low).min(axis=2)).any(axis=1)


def binned(pulses: Array, binning: int) -> Array:
    """Average each `binning` samples, a power of two, of (..., samples). A remainder is dropped."""
    while binning > 1:
        pulses, binning = (pulses[..., :-1:2] + pulses[..., 1::2]) / 2, binning // 2
    return pulses


def cut(pulses: Array, starts: Array, length: int) -> Array:
    """Cut windows from (rows, channels, samples), from each row's sample of `starts` on. Beyond
    its ends a trace stays level."""
    early, late = max(-starts.min(initial=0), 0), starts.max(initial=0) + length - pulses.shape[2]
    if early or late > 0:
        pulses = np.pad(pulses, ((0, 0), (0, 0), (early, max(late, 0))), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(pulses, length, axis=2)
    return windows[np.arange(len(pulses)), :, starts + early]


def edge_filter(pulses: Array, width: int) -> Array:
    """The mean of the `width` samples after each one, less that of those before it.

    `width` is rounded down to a power of two. `pulses` are (rows, channels, samples).
    """
    width, summed = 1 << width.bit_length() - 1, 1
    sums = np.pad(pulses, ((0, 0), (0, 0), (width, width)), "edge")
    while summed < width:
        sums, summed = sums[..., :-summed] + sums[..., summed:], 2 * summed
    return (sums[..., width + 1 :] - sums[..., : -width - 1]) / np.float32(width)


def edge_sizes(pulses: Array, width: int) -> Array:
    """The size of `edge_filter`'s output over all channels, (rows, samples)."""
    edges = edge_filter(pulses, width)
    return np.sqrt(np.einsum("nct,nct->nt", edges, edges))


def first_peaks(sizes: Array, width: int) -> Array:
    """The steepest sample of each pulse's first large edge, from its `edge_sizes`."""
    first = (sizes >= _FAR_EDGE * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.minimum(
        first + cut(sizes[:, None], first, 2 * width)[:, 0].argmax(1), sizes.shape[1] - 1
    )


def time_scale(pulses: Array) -> float:
    """The median width, in samples, of the narrowest edge filter that sees much of the range of
    each pulse's widest channel. For a straight edge it is about half the rise time."""
    ranges = extremes_of(pulses).height
    means = pulses[np.arange(len(pulses)), ranges.argmax(axis=1)] / ranges.max(axis=1)[:, None]
    seen = [np.median(np.abs(means[:, 2:] - means[:, :-2]).max(axis=1))]  # for widths 1, 2, 4...
    while seen[-1] < _SEEN_HEIGHT and means.shape[1] >= 16:
        # The means over a width are taken at steps of half that width.
        means = binned(means, 2) if len(seen) > 1 else means
        wide = (means[:, :-1] + means[:, 1:]) / 2
        seen.append(np.median(np.abs(wide[:, 2:] - wide[:, :-2]).max(axis=1)))
    # Noise may be so much of the range that no filter sees enough. Then the best ones count.
    enough = _SEEN_HEIGHT if seen[-1] >= _SEEN_HEIGHT else _NEARLY_BEST * max(seen)
    step = int(np.argmax(np.array(seen) >= enough))
    return max(2**step * max(enough / max(seen[step], 1e-9), 0.5), 1.0)


def binning_for(width: float, samples: int) -> int:
    """The samples to average, for a `time_scale` of `width`. It leaves at least 64 bins."""
    return 1 << int(np.log2(max(min(width / _FEWEST_BINS, samples / 64), 1)))


def onsets(pulses: Array, peaks: Array, width: int, noise: Array | float = 0.0) -> Array:
    """The last sample before each pulse's steepest one, `peaks`, that is still on its baseline.

    The pulses have a range of 1, the time scale `width`, and the rms `noise` if that is known.
    """
    length = min(_LONGEST_FOOT, int(peaks.max())) + 1
    feet, times = cut(pulses, peaks + 1 - length, length), np.arange(length)
    first = (length - 1 - peaks).clip(min=0)[:, None]
    is_baseline = (times >= first) & (times < first + np.maximum((length - first) // 4, 1))
    shares = (is_baseline / is_baseline.sum(axis=1, keepdims=True)).astype(np.float32)
    away = np.abs(feet - feet @ shares[:, :, None]).max(axis=1)
    scatter = np.sqrt(np.einsum("nt,nt->n", away**2, shares))
    quiet, low = (
        (times * (away <= level))[:, :-1].max(axis=1, initial=0)
        for level in (np.maximum(ONSET, 2 * np.maximum(scatter, noise))[:, None], _FOOT)
    )
    # A baseline that drifts looks like a long foot, but a real one has a fair share of the height.
    earliest = low - np.maximum(length - 1 - low, 2 * width)
    return np.maximum(peaks + 1 - length + np.maximum(quiet, earliest), 0)


def common_edge(pulses: Array, width: int) -> CommonEdge:
    """Measure the extent of the edge of (rows, channels, samples) that have a range of 1."""
    sizes = edge_sizes(pulses, width)
    peaks = first_peaks(sizes, width)
    sizes = np.pad(sizes / sizes.max(axis=1, keepdims=True), ((0, 0), (0, 1)))
    profile = cut(sizes[:, None], peaks, LONGEST_WINDOW)[:, 0]
    profile = np.sort(profile, axis=0)[len(profile) * 9 // 10]  # nearly every pulse lies below it
    starts = onsets(pulses, peaks, width)
    of_baseline = sizes[np.arange(sizes.shape[1]) < starts[:, None] - 2 * width]
    profile -= np.quantile(of_baseline, 0.9) if len(of_baseline) else 0
    after = 0
    for t in np.flatnonzero(profile >= _NEAR_EDGE * profile[0]).tolist():
        if t - after <= 2 * width or profile[t] >= _FAR_EDGE * profile[0]:
            after = t
    return CommonEdge(width, int(np.quantile(peaks - starts, 0.9)), after)
