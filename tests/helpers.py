import os
import re
import subprocess
import sys
import time

import h5py
import numpy as np
from forked import run_forked
from numba.core.caching import NullCache

from psatool import locate
from psatool.core.arrays import concatenate_tables
from psatool.core.findings import collected
from psatool.core.germanium import usual_fwhm_kev
from psatool.kernels.runtime.jit import kernel
from psatool.simulation.description import load_crystal
from psatool.simulation.events import Source, simulate_events
from psatool.simulation.geometry import segments_at, shape_of
from psatool.simulation.photons import IN_FRONT, source_events

COMMAND = [sys.executable, "-m", "psatool"]
TWO_LOCAL_WORKERS = {  # for Dask's LocalCluster
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
}


def psatool(*args, status=0, env=None, **options):
    """Run the real command and check its exit status. With `env`, it starts from scratch."""
    words = [*map(str, args)]
    if env is None and options.keys() <= {"cwd"}:
        done = run_forked(words, options.get("cwd") or os.getcwd(), timeout=600)
    else:
        options |= {"capture_output": True, "text": True, "env": os.environ | (env or {})}
        done = subprocess.run([*COMMAND, *words], timeout=600, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    done.stderr = re.sub("psatool: compiling kernels.*\n", "", done.stderr)  # if it is the first
    return done


def refusal(*args, **options):
    """The one line with which the command fails."""
    lines = psatool(*args, status=1, **options).stderr.splitlines()
    assert len(lines) == 1, lines
    return lines[0]


def located_with_findings(*args, **settings):
    """The results of `psatool.locate`, and its findings by kind."""
    with collected() as findings:
        located = locate(*args, **settings)
    return located, {finding.kind: finding for finding in findings}


def table(path, name):
    with h5py.File(path) as file:
        return {k: v[()] for k, v in file[name].items() if isinstance(v, h5py.Dataset)}


def xyz(hits):
    return np.column_stack([hits["x_mm"], hits["y_mm"], hits["z_mm"]])


def errors(located, true_xyz):
    """Distance of each event's strongest hit from the truth; 20 mm if it has none."""
    distance = np.full(len(true_xyz), 20.0)
    for row in np.argsort(located.hits["energy"]):
        event = located.hits["event"][row]
        found = [located.hits[f"{axis}_mm"][row] for axis in "xyz"]
        distance[event] = np.linalg.norm(found - true_xyz[event])
    return distance


def assert_same_tables(left, right):
    assert left.keys() == right.keys()
    for name in left:
        np.testing.assert_array_equal(left[name], right[name], err_msg=name)


def simulated(simulator, threads=None, response=None, circuits=None, **source):
    """All the waveforms, and the truth."""
    parts = simulate_events(simulator, Source(**source), threads, response, circuits)
    waveforms, truths, *_ = zip(*parts, strict=True)
    return np.concatenate(waveforms), concatenate_tables(truths)


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


def compiled(function):
    """As a kernel, which alone may call helpers; but not kept on disk."""
    dispatcher = kernel(function)
    dispatcher._cache = NullCache()
    return dispatcher


def measured_photons(lines, count, sigma_mm, emitter=IN_FRONT, seed=0):
    """Tracked photons' events and hits, as if a healthy crystal had measured them with this σ.

    Also returns whether each hit was the first.
    """
    rng, shape = np.random.default_rng(seed), shape_of(load_crystal("greta-a"))
    event, points, kev = source_events(shape, lines, count, rng, emitter)
    total = np.bincount(event, kev)
    total += rng.normal(0, usual_fwhm_kev(total) / 2.355)
    hits = {"event": event, "segment": segments_at(shape, points).astype(np.int16)}
    hits["energy"] = (kev + rng.normal(0, 2, len(kev))).clip(min=1)
    hits["sigma_energy"] = np.full(len(kev), 2.0)
    for axis, values in zip("xyz", rng.normal(points, sigma_mm).T, strict=True):
        hits |= {f"{axis}_mm": values, f"sigma_{axis}_mm": np.full(len(kev), sigma_mm)}
    events = {"status": np.zeros(count, np.uint8), "n_hits": np.bincount(event)}
    events |= {"total_energy": total, "shift_ns": np.zeros(count), "chi2": np.ones(count)}
    return events, hits, np.diff(event, prepend=-1) > 0
