"""Give each crystal to a worker, and keep every core busy with the chunks that are ready."""

import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, Protocol, Self
from weakref import WeakValueDictionary

from psatool.core.findings import spans
from psatool.core.threads import Workers
from psatool.core.worker_process import WorkerProcess
from psatool.pipeline.chunks import PendingChunk
from psatool.pipeline.processor import CrystalProcessor, CrystalReport, ProcessedChunk, Settings

Output = Callable[[ProcessedChunk], Any]
"""Makes of a chunk what the main process needs. Workers call it, so it can be pickled."""
Collect = Callable[[], PendingChunk]
Reply = tuple[Any, CrystalReport]  # a chunk's `Output`, and its crystal's report up to there


class Worker(Protocol):
    """The owner of some crystals. It keeps their bases and states, and takes each one's chunks in
    the order in which they are submitted."""

    def submit(self, crystal: int | None, collect: Collect) -> Future[Reply]: ...


class ThreadWorker:
    """A `Worker` on the threads `workers` of this process."""

    def __init__(self, settings: Settings, output: Output, workers: Workers) -> None:
        self._settings, self._output, self._workers = settings, output, workers
        self._processors: dict[int | None, CrystalProcessor] = {}
        self._under_way = WeakValueDictionary[int | None, Future[Reply]]()  # the latest chunks

    def submit(self, crystal: int | None, collect: Collect) -> Future[Reply]:
        work = partial(self._process, collect, self._under_way.get(crystal))
        future = self._under_way[crystal] = self._workers.submit(work)
        return future

    def _process(self, collect: Collect, earlier: Future[Reply] | None) -> Reply:
        chunk = collect()()
        if chunk.crystal_id not in self._processors:
            self._processors[chunk.crystal_id] = CrystalProcessor(self._settings, chunk)
        processor = self._processors[chunk.crystal_id]
        return self._output(processor.process(chunk, earlier)), processor.report


def _in_worker_process(settings: Settings, output: Output, workers: Workers) -> Callable[..., Any]:
    worker = ThreadWorker(settings, output, workers)
    return lambda crystal, pending: worker.submit(crystal, lambda: pending)


class ProcessWorker:
    """A `Worker` in a process of its own. It uses one thread, unless cores would be left idle."""

    def __init__(self, settings: Settings, output: Output, threads: int) -> None:
        self._crystals: set[int] = set()
        start = partial(_in_worker_process, settings, output)
        self._process = WorkerProcess(start, threads, self._name)
        self.close = self._process.close

    def _name(self) -> str:
        return f"the worker for crystal {spans(self._crystals.copy())}"

    def submit(self, crystal: int | None, collect: Collect) -> Future[Reply]:
        self._crystals.add(crystal or 0)
        return self._process.submit(lambda: (crystal, collect()))


class _Task(NamedTuple):
    crystal: int | None
    size: int
    collect: Collect
    future: Future[Reply]


class Scheduler:
    """Runs up to `cores` chunks at once. It is a context, at whose end all its workers stop.

    Each crystal stays with one worker. Those that have nothing to do are served first; only then
    does a worker get a second chunk, or a crystal a second core. `workers` are this process's own
    threads. With `stays_here`, no other process is used.
    """

    is_local = True  # only then can several chunks of one crystal be under way

    def __init__(self, threads: int | None, stays_here: bool = False) -> None:
        self.workers, self._stack = Workers(threads), ExitStack()
        self.cores, self._processes = self.workers.threads, ExitStack()
        self._stays_here = stays_here or self.cores == 1
        self._here: Worker | None = None
        self._owners: dict[int | None, Worker] = {}
        self._ready: list[_Task] = []
        self._running = Counter[Any]()  # chunks, by crystal and by worker
        self._examined: set[int | None] = set()  # the crystals whose first chunk is done
        self._changed, self._under_way, self.unfinished = threading.Condition(), 0, 0

    def __enter__(self) -> Self:
        self._stack.enter_context(self.workers)
        return self

    def __exit__(self, *failure: object) -> None:
        with self._changed:
            self._ready.clear()
        self.stop_processes()
        self._stack.close()

    def stop_processes(self) -> None:
        """End the worker processes, which frees their memory."""
        self._processes.close()

    def new_owner(self, settings: Settings, output: Output, needs_processes: bool) -> Worker:
        """Choose the worker for a crystal that has none yet."""
        if self._stays_here or not needs_processes:
            self._here = self._here or ThreadWorker(settings, output, self.workers)
            return self._here
        crystals = Counter(owner for owner in self._owners.values() if owner is not self._here)
        if len(crystals) >= self.cores:
            return min(crystals, key=crystals.__getitem__)
        self._processes.callback((worker := ProcessWorker(settings, output, self.cores)).close)
        return worker

    def submit(
        self,
        crystal: int | None,
        size: int,
        collect: Collect,
        settings: Settings,
        output: Output,
        needs_processes: bool,
    ) -> Future[Reply]:
        """Queue a crystal's next chunk, of `size` events. The last three arguments are for
        `new_owner`, if it is the crystal's first."""
        if crystal not in self._owners:
            self._owners[crystal] = self.new_owner(settings, output, needs_processes)
        with self._changed:
            self._ready.append(task := _Task(crystal, size, collect, Future()))
            self.unfinished += size
            self._dispatch()
        return task.future

    def wait(self, most: int, seconds: float | None = None) -> None:
        """Wait until at most so many events are unfinished, or for so many `seconds`."""
        with self._changed:
            self._changed.wait_for(lambda: self.unfinished <= most, seconds)

    def _dispatch(self) -> None:
        running, owners = self._running, self._owners
        while self._under_way < self.cores:
            may_start = [
                (running[task.crystal], running[owners[task.crystal]], place)
                for place, task in enumerate(self._ready)
                if not running[task.crystal] or task.crystal in self._examined
            ]
            if not may_start:
                return
            task = self._ready.pop(min(may_start)[-1])
            self._under_way += 1
            running.update([task.crystal, owners[task.crystal]])
            started = owners[task.crystal].submit(task.crystal, task.collect)
            started.add_done_callback(partial(self._finish, task))

    def _finish(self, task: _Task, started: Future[Reply]) -> None:
        with self._changed:
            self._under_way -= 1
            self._running.subtract([task.crystal, self._owners[task.crystal]])
            self.unfinished -= task.size
            if started.cancelled():
                return
            if error := started.exception():  # the run has failed, so nothing waits any longer
                for failed in (task, *self._ready):
                    failed.future.set_exception(error)
                self._ready.clear()
                self.unfinished = 0
            else:
                task.future.set_result(started.result())
                if self.is_local:
                    self._examined.add(task.crystal)
                self._dispatch()
            self._changed.notify_all()
