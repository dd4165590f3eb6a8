"""Threads over independent tasks. Kernels release the GIL, and BLAS keeps to one."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Self, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

ONE_THREAD_FOR_BLAS = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")}
_LONGEST_WAIT = 3e-4  # s for the interpreter's lock; Python's 5 ms are as long as some kernels

Progress = Callable[[str, int, int | None], None]
"""Called with the name of a stage, the steps done and the steps in all, if known."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The default `Progress`: report nothing."""


def default_threads() -> int:
    """The processors that this process may run on, which is what a batch system granted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Find the BLAS libraries. That takes 2 ms, so it is repeated only once more `modules` have
    been imported."""
    return ThreadpoolController()


class Workers:
    """A pool of threads, which several maps may share.

    Even one thread is a worker, so that the main thread stays free to handle signals.
    """

    def __init__(self, threads: int | None) -> None:
        self.threads = threads or default_threads()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(self.threads)
        self._limits = _libraries(len(sys.modules)).limit(limits=1)
        self._interval = sys.getswitchinterval()
        sys.setswitchinterval(min(self._interval, _LONGEST_WAIT))
        return self

    def __exit__(self, *failure: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._limits.restore_original_limits()
        if self._interval > _LONGEST_WAIT:  # else another pool set it, and may have ended
            sys.setswitchinterval(self._interval)

    def submit(self, work: Callable[[], Result]) -> Future[Result]:
        return self._pool.submit(work)

    def map(
        self,
        work: Callable[[Item], Result],
        items: Iterable[Item],
        is_urgent: Callable[[Item], bool] = lambda item: False,
    ) -> Iterator[Result]:
        """Like the built-in `map`. Each thread gets about one result ahead of the consumer.

        After an item that `is_urgent`, all results are yielded before another item is asked for.
        """
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self._pool.submit(work, item))
            while len(pending) > (0 if is_urgent(item) else self.threads + 1):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None
) -> Generator[Result, None, None]:
    with Workers(threads) as workers:
        yield from workers.map(work, items)


def map_with_progress(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int | None,
    progress: Progress,
    stage: str,
) -> list[Result]:
    items = list(items)
    results = []
    for result in ordered_map(work, items, threads):
        results.append(result)
        progress(stage, len(results), len(items))
    return results
