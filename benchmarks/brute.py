"""The uncorrected searches that psatool is measured against: search time only, one thread."""

import time

import faiss
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

_BATCH = 1024  # events per matrix product: large enough for BLAS to run at its peak


def blas_kernel():
    own = (each for each in threadpool_info() if "faiss" not in each["filepath"])
    return next((each["architecture"] for each in own if "architecture" in each), "unknown")


def with_numpy(references):
    half_norms = 0.5 * (references**2).sum(axis=1)

    def search(events):
        best = np.empty(len(events), int)
        for start in range(0, len(events), _BATCH):
            scores = events[start : start + _BATCH] @ references.T
            scores -= half_norms
            best[start : start + _BATCH] = scores.argmax(axis=1)
        return best

    return search


def with_faiss(references):
    index = faiss.IndexFlatL2(references.shape[1])
    index.add(references)
    return lambda events: index.search(events, 1)[1][:, 0]


def time_search(prepare, basis, waveforms, segments, repeats):
    """(events/s, positions) of a search of each event's hit segment, on its meta-signal."""
    layout, seconds = basis.layout, 0.0
    positions = np.zeros((len(waveforms), 3))
    times = np.clip(np.arange(layout.window) + layout.first_sample, 0, waveforms.shape[2] - 1)
    for segment in np.unique(segments):
        rows, own = np.flatnonzero(segments == segment), basis.points_of(segment)
        meta = waveforms[rows][:, basis.grid.space.channels[segment]][:, :, times].astype("f4")
        meta /= meta[:, :2, -8:].mean(axis=(1, 2), keepdims=True)
        events = np.tile(meta.reshape(len(rows), -1), (repeats, 1))
        search = prepare(basis.signals[own].reshape(layout.points[segment], -1))
        with threadpool_limits(1):
            began = time.perf_counter()
            best = search(events)
            seconds += time.perf_counter() - began
        positions[rows] = basis.grid.positions[own][best[: len(rows)]]
    return len(waveforms) * repeats / seconds, positions
