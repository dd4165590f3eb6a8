"""The time for each event that no other thread can share: all but the kernels, and the reads and
copies that workers make without the interpreter's lock. NumPy releases it at times, so this errs
on the long side."""

import os
import threading
import time

import numpy as np

from psatool.core.options import Options
from psatool.io.compressed import ByteStream
from psatool.io.packets import PacketStream
from psatool.kernels.fit import decompose
from psatool.kernels.preprocess import inspect
from psatool.pipeline import gathering
from psatool.pipeline.jobs import Job
from psatool.pipeline.stretches import Stations

_PARALLEL = [
    (decompose, "_fit"),
    (inspect, "_preprocess"),
    (os, "preadv"),
    (ByteStream, "_read_at"),
    (PacketStream, "_block"),
    (gathering, "gather"),
    (Stations, "_set_up"),  # once for each crystal, and only noise in a difference
]


def serial_microseconds(files, folder, **job):
    """`files` are a short run and a long one, whose difference leaves out the start-up."""
    shared, originals = [], [getattr(*place) for place in _PARALLEL]

    def timed(function):
        def wrapper(*args):
            if threading.current_thread() is threading.main_thread():
                return function(*args)
            began, outer = time.thread_time(), len(shared)
            result = function(*args)
            shared[outer:] = [time.thread_time() - began]  # which includes the calls within
            return result

        return wrapper

    def measure(events):
        shared.clear()
        began = time.process_time()
        report = Job("locate", Options(), threads=1, **job).run(events, folder / "serial.out")
        return sum(report.counts.values()), time.process_time() - began - sum(shared)

    for place, function in zip(_PARALLEL, originals, strict=True):
        setattr(*place, timed(function))
    try:
        measure(files[0])
        events, seconds = np.subtract(measure(files[1]), measure(files[0]))
    finally:
        for place, function in zip(_PARALLEL, originals, strict=True):
            setattr(*place, function)
    return 1e6 * seconds / events
