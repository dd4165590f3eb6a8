"""Spread a batch over a `dask.distributed` cluster whose workers see the same files."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from psatool.core.errors import PsaError, install_command
from psatool.core.version import __version__
from psatool.pipeline.batch import Outcome, Task, failure, perform

CONNECT_TIMEOUT_S = 20


def _on_worker(task: Task, version: str) -> Outcome:
    if version != __version__:
        return failure(task, f"a worker has psatool {__version__}, not {version}; install the same")
    return perform(task)


def _portable(task: Task) -> Task:
    """For a worker, which has another working directory and runs a task on each of its threads."""
    paths = {
        name: value.absolute() for name, value in vars(task.job).items() if isinstance(value, Path)
    }
    job = replace(task.job, threads=task.job.threads or 1, **paths)  # type: ignore[arg-type]
    return task._replace(job=job, events=task.events.absolute(), plain=task.plain.absolute())


def perform_on_cluster(tasks: list[Task], address: str) -> Iterator[Outcome]:
    """In the order in which they finish. The scheduler repeats the task of a worker that dies."""
    try:
        import distributed
    except ImportError:
        raise PsaError(
            f"--scheduler needs Dask; install it with: {install_command('dask')}"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PsaError(
            f"no Dask scheduler answers at {address} ({error}); check --scheduler"
        ) from error
    with client:
        futures = {
            client.submit(_on_worker, _portable(task), __version__, pure=False): task
            for task in tasks
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            task = futures[future]
            try:
                outcome = future.result()
            except Exception as error:
                outcome = failure(task, f"the cluster could not run it ({error!r})")
            output = outcome.output and str(task.plain.with_name(Path(outcome.output).name))
            yield replace(outcome, input=str(task.events), output=output)
