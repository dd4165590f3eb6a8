"""Time psatool as a user runs it."""

import os
import subprocess
import sys
import time

import h5py

# Reports the peak of the command alone; `ru_maxrss` would start from this process's.
_MEASURED = """
import atexit, runpy, sys
def report():
    with open("/proc/self/status") as status:
        print(next(line.split()[1] for line in status if line.startswith("VmHWM")))
atexit.register(report)
sys.argv[0] = "psatool"
runpy.run_module("psatool", run_name="__main__")
"""


def run(*arguments):
    """(seconds, peak MiB) of one command."""
    script = ["-c", _MEASURED] if os.path.exists("/proc/self/status") else ["-m", "psatool"]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *script, *map(str, arguments)], check=True, stdout=subprocess.PIPE
    )
    seconds = time.perf_counter() - began
    last = (done.stdout.split() or [b""])[-1]
    return seconds, int(last) / 1024 if last.isdigit() else float("nan")


def repeated(source, target, rows, **storage):
    """A file of `rows` events, made by repeating those of `source`."""
    with h5py.File(source) as old, h5py.File(target, "w") as new:
        new.attrs.update(old.attrs)
        waveforms = old["waveforms"][:rows]
        copy = new.create_dataset(
            "waveforms", (rows, *waveforms.shape[1:]), waveforms.dtype, **storage
        )
        for start in range(0, rows, len(waveforms)):
            copy[start : start + len(waveforms)] = waveforms[: rows - start]
    return target
