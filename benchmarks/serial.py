"""What limits an array's run on many cores: all that the main process does for an event.

It is measured with 32 real worker processes, in which a wait replaces the reading and the fit.
"""

import time
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import psatool
from psatool.core.arrays import reuse_freed_memory
from psatool.core.processes import WorkerProcess
from psatool.io.files.read_ahead import ReadAhead
from psatool.io.gretina.mode2 import Mode2Sink
from psatool.pipeline.jobs import Job
from psatool.pipeline.processor import CrystalReport
from psatool.pipeline.scheduler import Scheduler

WORKERS, _WAIT_SECONDS = 32, 10e-6  # for each event: short, so that the workers are no limit


class Serial(NamedTuple):
    """In µs an event. The first three are a thread's CPU time."""

    reading: float  # of the thread that reads the stream
    sorting: float  # of the main thread, meanwhile
    merging: float  # of the main thread, after the last result has come
    process: float  # of all the main process's threads, which also send and receive
    wall: float  # on this machine, whose cores the workers share

    @property
    def longest_path(self):
        """What further cores cannot shorten."""
        return max(self.reading, self.sorting) + self.merging


def _timed(job, stream, output, scheduler):
    read_all, reading, last_result = ReadAhead._read_all, [], [0.0]

    def timed_reading(self):
        read_all(self)
        reading.append(time.thread_time())

    def progress(*_):
        last_result[0] = time.thread_time()

    output.unlink(missing_ok=True)
    main, process, wall = time.thread_time(), time.process_time(), time.perf_counter()
    with patch.object(ReadAhead, "_read_all", timed_reading):
        events = sum(job.run(stream, output, progress, scheduler=scheduler).events.values())
    threads = sum(reading), last_result[0] - main, time.thread_time() - last_result[0]
    return np.array([*threads, time.process_time() - process, time.perf_counter() - wall]) / events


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


def serial_microseconds(stream, source, basis, folder):
    """The median of three whole runs from `stream` to mode 2, after the workers have started. The
    results that they send are those of the events `source`."""
    located, recording = psatool.locate_run(source, basis), psatool.open_run(source).recording
    typical = Mode2Sink()._encoded(recording, 4, None, located)
    workers = [_WaitingWorker(partial(_start_waiting, typical), 4, str) for _ in range(WORKERS)]
    job, output = (
        Job("locate", psatool.Options(), basis=basis, format="mode2"),
        folder / "serial.dat",
    )
    reuse_freed_memory()
    try:
        times = [_timed(job, stream, output, _Waiting(workers)) for _ in range(4)]
    finally:
        for worker in workers:
            worker.close()
    return Serial(*1e6 * np.median(times[1:], axis=0))
