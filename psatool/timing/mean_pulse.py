"""A reference made from the events themselves: a first guess, and the mean of aligned pulses."""

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.timing.interpolate import move_back
from psatool.timing import edges
from psatool.timing.references import scaled

_TRIGGERED = 0.25  # of a pulse's range; the mean of pulses that lie far apart has less
_USUALLY_ENOUGH = 256  # events, unless most of them hold no clear pulse
_MANY_EMPTY, _FLAT_SIGMAS = 0.3, 4.5  # their share of the events; the most σ that their mean has


def empty_traces(waveforms: Array) -> Array:
    """Return events that hold only noise, if many do, and else none.

    Such events do not stand clear, and unlike weak pulses they average to a flat trace.
    """
    some = waveforms[:_USUALLY_ENOUGH]
    weak = some[~edges.stand_clear(some)].astype(np.float32)
    if len(weak) < max(_MANY_EMPTY * len(some), 8):
        return weak[:0]
    weak -= weak.mean(axis=2, keepdims=True)
    limit = _FLAT_SIGMAS * np.sqrt((weak**2).mean(axis=(0, 2)) / len(weak))
    return weak if (np.abs(weak.mean(axis=0)) <= limit[:, None]).all() else weak[:0]


def _are_triggered(pulses: Array) -> bool:
    """Whether scaled pulses lie at nearly the same time, so that their plain mean shows them."""
    return bool(np.ptp(pulses.mean(axis=0), axis=1).max() > _TRIGGERED + len(pulses) ** -0.5 / 2)


def first_guess(waveforms: Array) -> Array:
    """Guess the usual pulse (1, channels, samples) of events that are finite and not flat.

    Pulses are aligned on their first edge, and the half that is nearest to their median is
    averaged.
    """
    is_clear = edges.stand_clear(waveforms[:_USUALLY_ENOUGH])
    if is_clear.mean() < 0.5:
        is_clear = edges.stand_clear(waveforms)
    weak, clear = (edges.probes_of(np.flatnonzero(is_clear == each)) for each in (False, True))
    # The other events are only noise, unless there are hardly any clear ones, or most of the run is
    # weak pulses.
    are_pulses = is_clear.sum() <= len(is_clear) // 500 or (
        is_clear.mean() < 0.5 and _are_triggered(scaled(waveforms[weak], False)[0])
    )
    pulses, _ = scaled(waveforms[weak if are_pulses else clear], False)
    scale, mean = edges.time_scale(pulses), pulses.mean(axis=0, keepdims=True)
    if _are_triggered(pulses) and (are_pulses or edges.time_scale(mean) < 0.7 * scale):
        return mean  # noise hides the single pulses' edges
    width, rows = max(round(scale), 1), np.arange(len(pulses))
    peaks = edges.first_peaks(edges.edge_sizes(pulses, width), width)
    near = edges.cut(pulses, peaks - width, 2 * width + 1)
    steps = near[:, :, width + 1 :].sum(axis=2) - near[:, :, :width].sum(axis=2)
    is_rising = steps[rows, np.abs(steps).argmax(axis=1)] > 0
    rows = rows[is_rising == (is_rising.mean() >= 0.5)]
    middle = int(np.median(peaks[rows]))
    aligned = edges.cut(pulses[rows], peaks[rows] - middle, pulses.shape[2])
    aligned -= aligned[:, :, : max(middle // 2, 1)].mean(axis=2, keepdims=True)
    if pulses.shape[1] > 1:  # any of the channels may be the one that is hit
        return aligned.mean(axis=0, keepdims=True)
    near = aligned[:, :, max(middle - 8 * width, 0) : middle + 8 * width]
    distances = ((near - np.median(near, axis=0)) ** 2).sum(axis=(1, 2))
    return aligned[np.argsort(distances)[: len(rows) // 2 + 1]].mean(axis=0, keepdims=True)


def aligned_mean(waveforms: Array, shifts: Array, amplitudes: Array, at_zero: bool) -> Array:
    """The mean pulse (1, channels, samples), at the events' median shift and amplitude."""
    typical = np.median(amplitudes)
    # Weight by amplitude², for the noise, but cap it so that no large pulse dominates.
    weights = np.minimum(amplitudes.astype(float) / typical, 1) ** 2
    shares = (weights / weights.sum() * typical / amplitudes).astype(np.float32)
    mean = np.tensordot(shares, move_back(waveforms, shifts - np.median(shifts)), 1)[None]
    if not at_zero:
        mean -= mean[:, :, : max(mean.shape[2] // 16, 1)].mean(axis=2, keepdims=True)
    return mean
