"""Spread tasks over a `dask.distributed` cluster whose workers see the same files."""

import io
import logging
import pickle
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from psatool.core.errors import PsaError, install_command
from psatool.core.version import __version__
from psatool.io.files.claim import CLUSTER_RUN
from psatool.pipeline.batch import Task
from psatool.pipeline.jobs import Outcome

CONNECT_TIMEOUT_S, _POLL_S = 20, 0.1


class _PathPickler(pickle.Pickler):
    """Makes every path absolute, since a worker has another working directory."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (str(value.absolute()),)) if isinstance(value, Path) else NotImplemented


def pickled(*values: object) -> bytes:
    _PathPickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(values)
    return file.getvalue()


def _on_worker(task: Task, run: str) -> Outcome:
    CLUSTER_RUN.set(run)
    return task.perform()


def version_checked_call() -> Callable[..., Any]:
    """Return a function that runs a pickled call, or says how that machine's psatool differs.

    It is nested so that Dask sends its code, which then runs even where psatool is missing.
    """

    def checked_call(version: str, call: bytes | None = None, *others: Any) -> Any:
        try:
            from psatool import __version__ as installed
        except ImportError:
            return "lacks psatool"
        if installed != version:
            return f"has psatool {installed}, not {version}"
        if call is None:
            return None
        function, *arguments = pickle.loads(call)
        return pickle.dumps(function(*arguments, *others))

    return checked_call


def _require_same_psatool(client: Any) -> None:
    problems = {"the scheduler": client.run_on_scheduler(version_checked_call(), __version__)}
    with suppress(TimeoutError):  # a worker is frozen; each task checks the version again
        asked = client.run(version_checked_call(), __version__, callback_timeout=CONNECT_TIMEOUT_S)
        problems |= {f"the worker {address}": answer for address, answer in asked.items()}
    for who, problem in problems.items():
        if problem:
            raise PsaError(f"{who} {problem}; install the same version everywhere")


def _outcome(task: Task, future: Any) -> Outcome:
    """Unpack a finished task's outcome, with its paths as the user gave them."""
    try:
        answer = future.result()
    except (CancelledError, OSError):
        raise
    except Exception as error:
        return task.failure(f"the cluster could not run it ({error!r})")
    if isinstance(answer, str):
        return task.failure(f"a worker {answer}; install the same version everywhere")
    outcome = pickle.loads(answer)
    output = outcome.output and str(task.folder / Path(outcome.output).name)
    return replace(outcome, input=task.name, output=output)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`, whose cluster has this psatool."""
    try:
        import distributed
    except ImportError:
        raise PsaError(
            f"--scheduler needs Dask; install it with: {install_command('dask')}"
        ) from None
    for name in ("distributed", "distributed.client", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PsaError(
            f"no Dask scheduler answers at {address} ({error}); check --scheduler"
        ) from error
    try:
        with scheduler_needed(address):
            _require_same_psatool(client)
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=2)


@contextmanager
def scheduler_needed(address: str) -> Iterator[None]:
    from distributed.client import ClosedClientError

    try:
        yield
    except (CancelledError, OSError, ClosedClientError):
        raise PsaError(
            f"the Dask scheduler at {address} has gone; finished files stay, so run this again"
        ) from None


def perform_on_cluster(tasks: Sequence[Task], address: str) -> Iterator[Outcome]:
    """Run tasks on the Dask cluster at `address`, and yield their outcomes as they finish.

    The scheduler repeats the task of a worker that dies.
    """
    with connected(address) as client, scheduler_needed(address):
        run, waiting = secrets.token_hex(8), {}
        for task in tasks:
            call = pickled(_on_worker, task, run)
            waiting[client.submit(version_checked_call(), __version__, call, pure=False)] = task
        while waiting:
            time.sleep(_POLL_S)
            if client.status != "running":
                raise ConnectionError
            for future in [future for future in waiting if future.done()]:
                yield _outcome(waiting.pop(future), future)
