"""Glitches in the first or last samples of a run's traces, as some digitisers have."""

import numpy as np

from psatool.core.arrays import Array
from psatool.timing.edges import probes_of

_MOST_SAMPLES, _NEIGHBOURS = 3, 6  # that are examined at each end, and that they are compared with
_GLITCH = 8.0  # times the neighbours' range, in half of the events


@np.errstate(all="ignore")
def glitches_at_ends(events: Array) -> tuple[int, int]:
    """How many samples at the start and at the end of (rows, channels, samples) are glitches."""
    probes, counts = probes_of(events).astype(np.float32), [0, 0]
    for end, traces in enumerate(
        (probes, probes[:, :, ::-1]) if min(probes.shape[::2]) >= 16 else ()
    ):
        inner = traces[:, :, _MOST_SAMPLES : _MOST_SAMPLES + _NEIGHBOURS]
        limit = np.maximum(
            _GLITCH * np.ptp(inner, axis=2), 0.05 * np.ptp(traces, axis=2).max(1)[:, None]
        )
        is_off = np.abs(traces[:, :, :_MOST_SAMPLES] - inner[:, :, :1]) > limit[:, :, None]
        counts[end] = int(np.flatnonzero(is_off.any(axis=1).mean(axis=0) > 0.5).max(initial=-1)) + 1
    return counts[0], counts[1]


def without_glitches(traces: Array, counts: tuple[int, int]) -> Array:
    """Replace so many samples at each end by the nearest sound one."""
    if not any(counts):
        return traces
    first, last, traces = counts[0], traces.shape[2] - 1 - counts[1], traces.copy()
    traces[:, :, :first] = traces[:, :, first, None]
    traces[:, :, last + 1 :] = traces[:, :, last, None]
    return traces
