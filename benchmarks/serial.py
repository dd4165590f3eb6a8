"""What limits a command on many cores: the time for each event on its main thread, and under the
interpreter's lock. All counts as locked but the kernels, the reads and the largest copies. NumPy
releases the lock more often, so that errs on the long side."""

import os
import threading
import time
from collections import Counter

from psatool.core import located
from psatool.core.options import Options
from psatool.decomposition import pile_up
from psatool.io.files.compressed import ByteStream
from psatool.io.packets import PacketStream
from psatool.kernels.fit import decompose
from psatool.kernels.preprocess import inspect
from psatool.kernels.streams import notes
from psatool.pipeline import chunks
from psatool.pipeline.jobs import Job
from psatool.quality.monitor import Monitor

_UNLOCKED = [
    (decompose, "_fit"),
    (pile_up, "separate"),
    (inspect, "_preprocess"),
    (os, "preadv"),
    (ByteStream, "read_some"),
    (notes, "_take_notes"),
    (PacketStream, "_block"),
    (chunks, "_samples"),
    (Monitor, "_examined"),  # at the start of each crystal's run
    (located, "take"),
    (located, "concatenate_tables"),
]


def serial_microseconds(events, folder, **job):
    """By name. They count from the first results on, which leaves out the start-up."""
    spent, marks, under_way = Counter(), [], {}
    originals = {place: getattr(*place) for place in _UNLOCKED}

    def timed(function, name):
        def wrapper(*args):
            key = name, time.pthread_getcpuclockid(threading.get_ident())
            if key in under_way:
                return function(*args)
            under_way[key] = time.thread_time()
            result = function(*args)
            spent[name] += time.thread_time() - under_way.pop(key)
            return result

        return wrapper

    def mark(stage, done, total):
        unlocked = spent["unlocked"]
        for (name, clock), began in list(under_way.items()):
            unlocked += (time.clock_gettime(clock) - began) * (name == "unlocked")
        marks.append((done, time.thread_time(), time.process_time() - unlocked))

    for place in _UNLOCKED:
        setattr(*place, timed(getattr(*place), "unlocked"))
    try:
        Job("locate", Options(), threads=1, **job).run(events, folder / "serial.out", mark)
        mark("end", marks[-1][0], None)
    finally:
        for place, function in originals.items():
            setattr(*place, function)
    (few, *began), (count, *ended) = marks[0], marks[-1]
    # If all results came at once, the run is too short to tell.
    main, lock = (
        1e6 * (b - a) / (count - few or float("nan")) for a, b in zip(began, ended, strict=True)
    )
    return {"main": main, "lock": lock}
