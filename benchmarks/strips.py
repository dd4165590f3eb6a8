"""A labelled library of a made-up strip detector, against a matrix product over all of it."""

import time

import h5py
import numpy as np
from commands import repeated, run
from threadpoolctl import threadpool_limits

STRIPS, PITCH_MM, SAMPLES, EVENTS = 8, 5.0, 48, 40_000
POINTS = np.mgrid[-14.5:15, -14.5:15, 0.5:15].reshape(3, -1).T


def pulses(points, shift_ns):
    """(hits, both faces' strips, samples). Each carrier induces a widening bell on its face."""
    t = np.maximum(10.0 * np.arange(SAMPLES) - 100 - shift_ns[:, None, None], 0)
    faces = []
    for across, depth in ((points[:, 0], points[:, 2]), (points[:, 1], 15 - points[:, 2])):
        off = np.abs(across[:, None] - PITCH_MM * (np.arange(STRIPS) - 3.5))[:, :, None]
        done = np.tanh(t / (50 + 10 * depth[:, None, None])) ** 2
        faces.append(done * (off < PITCH_MM / 2) + 2 * done * (1 - done) / (1 + (off / 3) ** 2))
    return np.concatenate(faces, axis=1).astype("f4")


def targets(folder, rounds):
    rng, library = np.random.default_rng(0), pulses(POINTS, np.zeros(len(POINTS)))
    rows = rng.integers(len(POINTS), size=2000)
    events = 1000 * pulses(POINTS[rows], rng.normal(0, 10, len(rows)))
    events = np.rint(rng.normal(events, 5)).astype("i2")
    for name, content in (("library", library), ("strips", events)):
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file.update(waveforms=content, row=np.arange(len(content)))
            file.attrs.update(sample_period_ns=10.0, baseline_subtracted=1)
    basis, output = folder / "strip-basis.h5", folder / "matched.h5"
    run("build-basis", folder / "library.h5", "--labels", "row", "-o", basis, "--quiet")
    options = "--basis", basis, "-o", output, "--threads", 1, "--overwrite", "--quiet"
    flat = library.reshape(len(library), -1)
    flat, ratios = np.ascontiguousarray(flat.T / np.linalg.norm(flat, axis=1)), []
    for _ in range(rounds):
        few, many = (
            run("locate", repeated(folder / "strips.h5", folder, n), *options)[0]
            for n in (1, EVENTS)
        )
        with threadpool_limits(1):
            began = time.perf_counter()
            for block in np.split(events.reshape(len(events), -1).astype("f4"), 4):
                (block @ flat).argmax(axis=1)
            ratios.append((time.perf_counter() - began) / len(events) * EVENTS / (many - few))
    with h5py.File(output) as file:
        right = np.mean(file["events/reference"][: len(rows)] == rows)
    yield (
        f"a library of strips ({right:.1%} right), over a matrix product",
        np.median(ratios),
        True,
        1,
    )
