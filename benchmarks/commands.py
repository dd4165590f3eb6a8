"""Time psatool as a user runs it."""

import json
import os
import subprocess
import sys
import time

import h5py
import numpy as np

# Reports the peak of the command alone; `ru_maxrss` would start from this process's.
_MEASURED = """
import atexit, os, runpy
def report():
    if os.path.exists("/proc/self/status"):
        with open("/proc/self/status") as status:
            print(next(line.split()[1] for line in status if line.startswith("VmHWM")))
atexit.register(report)
runpy.run_module("psatool", run_name="__main__")
"""


def run(*arguments, env=None):
    """(seconds, peak MiB) of one command."""
    command = [sys.executable, "-c", _MEASURED, *map(str, arguments)]
    began = time.perf_counter()
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | (env or {}))
    seconds = time.perf_counter() - began
    last = (done.stdout.split() or [b""])[-1]
    return seconds, int(last) / 1024 if last.isdigit() else float("nan")


def accuracy(results, truth):
    command = [sys.executable, "-m", "psatool", "evaluate", results, "--truth", truth, "--json"]
    scores = json.loads(subprocess.check_output(command))["all"]
    if "position" not in scores:
        return f"{scores['shift']['rms_ns']:.2f} ns"
    lone = scores["position"] and scores["position"]["events"] == scores["events"]
    return f"{scores['position']['mean_mm'] if lone else scores['transport_mm']:.2f} mm"


def repeated(source, folder, rows, gzip=False, energies=False):
    """A file of `rows` events, made by repeating those of `source`, with its `energies` or not."""
    target = folder / f"{source.stem}-{rows}{'-gzip' * gzip}{'-energies' * energies}.h5"
    if target.exists():
        return target
    with h5py.File(source) as old, h5py.File(target, "w") as new:
        new.attrs.update(old.attrs)
        waveforms = old["waveforms"][:rows]
        shape = (rows, *waveforms.shape[1:])
        packed = {"chunks": (min(rows, 64), *shape[1:]), "compression": "gzip", "shuffle": True}
        copy = new.create_dataset("waveforms", shape, waveforms.dtype, **(packed if gzip else {}))
        for start in range(0, rows, len(waveforms)):
            copy[start : start + len(waveforms)] = waveforms[: rows - start]
        for name in {"core_energy", "segment_energy"} & set(old) if energies else ():
            new[name] = old[name][()][np.arange(rows) % len(waveforms)]
    return target


def load_into_page_cache(path):
    buffer = bytearray(16 << 20)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def time_reading(path):
    """Events/s of h5py alone."""
    with h5py.File(path) as file:
        dataset = file["waveforms"]
        buffer = dataset[:4096]
        began = time.perf_counter()
        for start in range(0, len(dataset) - len(buffer) + 1, len(buffer)):
            dataset.read_direct(buffer, slice(start, start + len(buffer)))
        return len(dataset) // len(buffer) * len(buffer) / (time.perf_counter() - began)
