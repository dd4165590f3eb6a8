"""The time for each event that no other thread can share: all but the kernels, and the reads and
copies that workers make without the interpreter's lock. NumPy releases it at times, so this errs
on the long side."""

import os
import threading
import time

from psatool.core.options import Options
from psatool.io.compressed import ByteStream
from psatool.io.packets import PacketStream
from psatool.kernels.fit import decompose
from psatool.kernels.preprocess import inspect
from psatool.kernels.streams import notes
from psatool.pipeline import gathering
from psatool.pipeline.jobs import Job
from psatool.pipeline.stretches import Stations

_PARALLEL = [
    (decompose, "_fit"),
    (inspect, "_preprocess"),
    (os, "preadv"),
    (ByteStream, "_read_at"),
    (notes, "_take_notes"),
    (PacketStream, "_block"),
    (gathering, "gather"),
    (Stations, "_set_up"),  # once for each crystal
]


def serial_microseconds(events, folder, **job):
    """From the first results on, which leaves out the start-up. What follows the last results,
    such as time order, is for all events."""
    shared, marks, originals = [], [], [getattr(*place) for place in _PARALLEL]

    def timed(function):
        def wrapper(*args):
            if threading.current_thread() is threading.main_thread():
                return function(*args)
            began, outer = time.thread_time(), len(shared)
            result = function(*args)
            shared[outer:] = [time.thread_time() - began]  # which includes the calls within
            return result

        return wrapper

    def mark(stage, done, total):
        marks.append((done, time.process_time() - sum(shared)))

    for place, function in zip(_PARALLEL, originals, strict=True):
        setattr(*place, timed(function))
    try:
        Job("locate", Options(), threads=1, **job).run(events, folder / "serial.out", mark)
        mark("end", marks[-1][0], None)
    finally:
        for place, function in zip(_PARALLEL, originals, strict=True):
            setattr(*place, function)
    if len(marks) < 3:  # all results came at once: the run is too short to tell
        return float("nan")
    (few, began), *_, (count, located), (_, written) = marks
    return 1e6 * ((located - began) / (count - few) + (written - located) / count)
