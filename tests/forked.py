"""Run the command in a process forked from one that has already done its imports.

Tests start it hundreds of times, and importing Numba takes longer than most of those runs.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["psatool.cli", "psatool.cli.running", "psatool.pipeline.check"])


def _run(words, environment, cwd, outputs):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["psatool", *words]

    from psatool.cli import main

    main()


def run_forked(words, cwd, timeout):
    """Returns what `subprocess.run` would, with the output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        child = _CONTEXT.Process(target=_run, args=(words, dict(os.environ), cwd, outputs))
        child.start()
        child.join(timeout)
        if child.is_alive():
            child.kill()
            raise subprocess.TimeoutExpired(words, timeout)
        return subprocess.CompletedProcess(words, child.exitcode, *map(Path.read_text, outputs))
