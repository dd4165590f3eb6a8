import os
import re
import subprocess
import sys
import time

import h5py
import numpy as np
from numba.core.caching import NullCache

from psatool.core.arrays import concatenate_tables
from psatool.kernels.runtime.jit import kernel
from psatool.simulation.events import Source, simulate_events

COMMAND = [sys.executable, "-m", "psatool"]


def psatool(*args, status=0, env=None, **options):
    """Run the real command and check its exit status."""
    done = subprocess.run(
        [*COMMAND, *map(str, args)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=600,
        **options,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    done.stderr = re.sub("psatool: compiling kernels.*\n", "", done.stderr)  # if it is the first
    return done


def refusal(*args, **options):
    """The one line with which the command fails."""
    lines = psatool(*args, status=1, **options).stderr.splitlines()
    assert len(lines) == 1, lines
    return lines[0]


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


def simulated(simulator, threads=None, response=None, **source):
    """All the waveforms, and the truth."""
    parts = simulate_events(simulator, Source(**source), threads, response)
    waveforms, truths = zip(*parts, strict=True)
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
