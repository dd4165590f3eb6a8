"""What limits an array's run on many cores: all that the main process does for an event.

It is measured with 32 real worker processes, in which a wait replaces the reading and the fit.
"""

import time
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from commands import load_into_page_cache

import psatool
from psatool.core.arrays import reuse_freed_memory
from psatool.core.worker_process import WorkerProcess
from psatool.io.files.read_ahead import ReadAhead
from psatool.io.gretina.mode2_sink import Mode2Sink
from psatool.pipeline.jobs import Job
from psatool.pipeline.processor import CrystalReport
from psatool.pipeline.scheduler import Scheduler

WORKERS, _WAIT_SECONDS = 32, 10e-6  # for each event: short, so that the workers are no limit


class Serial(NamedTuple):
    """In µs an event. All but the last are CPU times."""

    reading: float  # of the thread that reads the stream
    main: float  # of the main thread, which finds the events, sorts them, and merges
    process: float  # of all the main process's threads, which also send, receive and write
    wall: float  # on this machine, whose cores the workers share


def _timed(job, stream, output, scheduler):
    """A run's events, and the µs of each field of `Serial`."""
    read_all, reading = ReadAhead._read_all, []

    def timed_reading(self):
        read_all(self)
        reading.append(time.thread_time())

    def clocks():
        return 1e6 * np.array([sum(reading), time.thread_time(), time.process_time(), time.time()])

    output.unlink(missing_ok=True)
    load_into_page_cache(stream)
    began = clocks()
    with patch.object(ReadAhead, "_read_all", timed_reading):
        events = sum(job.run(stream, output, scheduler=scheduler).events.values())
    return np.r_[events, clocks() - began]


def _start_waiting(typical, workers):
    """In a worker: answer each chunk with `typical` results, at the chunk's own times."""
    answers = {}

    def answer(pending):
        _, rows, _, columns = pending.args
        time.sleep(_WAIT_SECONDS * len(rows))
        if len(rows) not in answers:
            answers[len(rows)] = typical.select(np.arange(len(rows)) % typical.size)
        events, hits = answers[len(rows)]
        events = events | {name: columns[name] for name in ("timestamp", "epoch", "is_repeat")}
        return (rows, typical._make([events, hits])), CrystalReport(True)

    return lambda pending: workers.submit(partial(answer, pending))


class _WaitingWorker(WorkerProcess):
    def submit(self, crystal, collect):
        return super().submit(lambda: (collect(),))


class _Waiting(Scheduler):
    def __init__(self, workers):
        super().__init__(len(workers))
        self._waiting = workers

    def new_owner(self, *_):
        return self._waiting[len(self._owners) % WORKERS]


def serial_microseconds(short, long, source, basis, folder):
    """The time for the events by which the stream `long` exceeds the stream `short`, to mode 2. It
    is the median of three runs. The workers send the results of the events `source`."""
    located, recording = psatool.locate_run(source, basis), psatool.open_run(source).recording
    typical = Mode2Sink()._encoded(recording, 4, None, located)
    workers = [_WaitingWorker(partial(_start_waiting, typical), 4, str) for _ in range(WORKERS)]
    job, output = (
        Job("locate", psatool.Options(), basis=basis, format="mode2"),
        folder / "serial.dat",
    )
    reuse_freed_memory()
    try:
        few, many = (
            np.median(
                [_timed(job, stream, output, _Waiting(workers)) for _ in range(4)][1:], axis=0
            )
            for stream in (short, long)
        )
    finally:
        for worker in workers:
            worker.close()
    return Serial(*(many - few)[1:] / (many - few)[0])
