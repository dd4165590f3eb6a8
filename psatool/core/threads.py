"""Threads over independent pieces of work. Kernels release the GIL, and BLAS keeps to one."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[str, int, int | None], None]
"""Called with the name of a stage, the steps done and the steps in all, if known."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The default `Progress`: report nothing."""


def default_threads() -> int:
    """The processors that this process may run on, which is what a batch system granted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None
) -> Generator[Result, None, None]:
    """Like `map`, on a pool, and never more than a few results ahead of the consumer.

    Even one thread is a worker, so that the main thread stays free to handle signals.
    """
    threads = threads or default_threads()
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        with threadpool_limits(1):
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > threads + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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
