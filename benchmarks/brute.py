"""The uncorrected searches that psatool is measured against: search time only, one thread."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

_BATCH = 1024  # events per matrix product: large enough for BLAS to run at its peak


def search_with_numpy(references, events):
    half_norms = 0.5 * (references**2).sum(axis=1)
    best = np.empty(len(events), int)
    for start in range(0, len(events), _BATCH):
        scores = events[start : start + _BATCH] @ references.T
        scores -= half_norms
        best[start : start + _BATCH] = scores.argmax(axis=1)
    return best


def time_search(search, basis, waveforms, segments, repeats):
    """(events/s, positions) of `search` over each event's hit segment."""
    layout, seconds = basis.layout, 0.0
    starts = np.cumsum(layout.points) - layout.points
    positions = np.zeros((len(waveforms), 3))
    times = np.clip(np.arange(layout.window) + layout.first_sample, 0, waveforms.shape[2] - 1)
    for segment in np.unique(segments):
        rows = np.flatnonzero(segments == segment)
        meta = waveforms[rows][:, basis.grid.space.channels[segment]][:, :, times].astype("f4")
        meta /= meta[:, :2, -8:].mean(axis=(1, 2), keepdims=True)
        events = np.tile(meta.reshape(len(rows), -1), (repeats, 1))
        own = slice(starts[segment], starts[segment] + layout.points[segment])
        references = basis.signals[own].reshape(layout.points[segment], -1)
        with threadpool_limits(1):
            began = time.perf_counter()
            best = search(references, events)
            seconds += time.perf_counter() - began
        positions[rows] = basis.grid.positions[own][best[: len(rows)]]
    return len(waveforms) * repeats / seconds, positions
