"""Compile the fit in a second process, while a first run compiles the other kernels.

The fit takes longer to compile than all else together. The other process leaves it in the cache.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

import numpy as np

from psatool.basis.store import load_crystal_basis
from psatool.core.compiling import when_compiling
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.kernels.preprocess.pulses import new_pulses
from psatool.kernels.preprocess.traces import as_traces


@contextmanager
def head_start(basis: Path) -> Iterator[None]:
    """Start the second process if this one begins to compile. Its failure only costs time."""
    command, others = [sys.executable, "-P", "-m", __name__, str(basis)], list[Popen[bytes]]()

    def start() -> None:
        if not others and sys.executable:
            with suppress(OSError):
                others.append(Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL))

    try:
        with when_compiling(start):
            yield
    finally:
        for other in others:
            other.kill()
            other.communicate()


def _fit_no_events(path: Path) -> None:
    basis = load_crystal_basis(path)
    channels, samples = basis.channels, basis.layout.window
    recording = Recording(channels, samples, basis.layout.sample_period_ns)
    traces = as_traces(np.zeros((0, channels, samples), np.float32))
    Locator(basis, recording, Options()).search(traces, new_pulses(0, channels, False))


def _end_with_the_run() -> None:
    """Exit when the pipe from the parent closes, which it does however the parent ends."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_run, daemon=True).start()
    _fit_no_events(Path(sys.argv[1]))
