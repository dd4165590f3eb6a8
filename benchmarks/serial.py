"""What limits an array's run on many cores: all that the main process does for an event.

It is measured with 32 real worker processes, in which a wait replaces the reading and the fit.
"""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

import psatool
from psatool.core.processes import WorkerProcess
from psatool.io.gretina.mode2 import Mode2Sink
from psatool.pipeline.jobs import Job
from psatool.pipeline.processor import CrystalReport
from psatool.pipeline.scheduler import Scheduler

WORKERS, _WAIT_SECONDS = 32, 10e-6  # for each event: short, so that the workers are no limit


class Serial(NamedTuple):
    wall: float  # µs an event
    cpu: float  # the same, summed over the main process's threads
    main_thread: float


def _clocks():
    return np.array([time.perf_counter(), time.process_time(), time.thread_time()])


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
    """The best of three whole runs from `stream` to mode 2, after the workers have started. The
    results that they send are those of the events `source`."""
    located, recording = psatool.locate_run(source, basis), psatool.open_run(source).recording
    typical = Mode2Sink()._encoded(recording, 4, None, located)
    workers = [_WaitingWorker(partial(_start_waiting, typical), 4, str) for _ in range(WORKERS)]
    job, times = Job("locate", psatool.Options(), basis=basis, format="mode2"), []
    try:
        for _ in range(4):
            (output := folder / "serial.dat").unlink(missing_ok=True)
            began = _clocks()
            events = job.run(stream, output, scheduler=_Waiting(workers)).events
            times.append(1e6 * (_clocks() - began) / sum(events.values()))
    finally:
        for worker in workers:
            worker.close()
    return Serial(*np.min(times[1:], axis=0))
