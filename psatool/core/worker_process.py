"""A worker in a process of its own, which shares no interpreter lock with the others.

It is a fresh Python, so the user's script is not run again as under `multiprocessing`, and no lock
is inherited as after a fork. It ends as soon as its parent does, for whatever reason.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from typing import IO, Any

from psatool.core import compiling
from psatool.core.arrays import reuse_freed_memory
from psatool.core.errors import PsaError
from psatool.core.threads import ONE_THREAD_FOR_BLAS, Workers

# Ctrl-C reaches every process of a command, and is for the parent to act on.
_PROGRAM = """import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[3:]
from psatool.core.worker_process import serve
serve(*map(int, sys.argv[1:3]))"""


class WorkerProcess:
    """Starts a process with this many `threads`, in which `make(workers)` returns a function that
    starts a task and returns its future. `name` describes the worker in an error."""

    def __init__(self, make: Callable[[Workers], Any], threads: int, name: Callable[[], str]):
        self._name, self._numbers = name, count()
        self._futures: dict[int, Future[Any]] = {}
        self._socket, theirs = socket.socketpair()
        with theirs:
            arguments = str(theirs.fileno()), str(threads), *map(str, sys.path)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_THREAD_FOR_BLAS,
            )
        self._sending, self._output = ThreadPoolExecutor(1), self._socket.makefile("wb")
        self._sending.submit(_send, self._output, make)
        self._receiving = threading.Thread(target=self._receive, daemon=True)
        self._receiving.start()

    def submit(self, arguments: Callable[[], tuple[Any, ...]]) -> Future[Any]:
        """Start a task. Its `arguments` are collected on another thread, so this never waits."""
        future = self._futures[number := next(self._numbers)] = Future[Any]()

        def send() -> None:
            try:
                _send(self._output, (number, arguments()))
            except Exception as error:
                is_gone = isinstance(error, ConnectionError)
                self._finish(number, None, self._cause_of_death() if is_gone else error)

        self._sending.submit(send)
        return future

    def _receive(self) -> None:
        with (
            suppress(EOFError, OSError, pickle.UnpicklingError),
            self._socket.makefile("rb") as file,
        ):
            while True:
                reply = pickle.load(file)
                self._finish(*reply) if reply else compiling.announce()
        error = self._cause_of_death()
        for number in list(self._futures):
            self._finish(number, None, error)

    def _finish(self, number: int, result: Any, error: BaseException | None) -> None:
        if isinstance(error, MemoryError):
            error = self._error("ran out of memory")
        if future := self._futures.pop(number, None):
            future.set_exception(error) if error else future.set_result(result)

    def _cause_of_death(self) -> PsaError:
        if (status := self._process.wait()) >= 0:
            return self._error(f"ended with the status {status}")
        cause = ", as when memory runs out" * (-status == signal.SIGKILL)
        return self._error(f"was stopped by a signal ({signal.strsignal(-status)}){cause}")

    def _error(self, what: str) -> PsaError:
        advice = "run again, if need be with fewer --threads or a smaller --gather-mb"
        return PsaError(f"{self._name()} (process {self._process.pid}) {what}; {advice}")

    def close(self) -> None:
        self._process.kill()
        self._receiving.join()
        self._sending.shutdown(cancel_futures=True)
        for stream in (self._process.stdin, self._output, self._socket):
            with suppress(OSError):
                stream.close()  # type: ignore[union-attr]


def _send(file: IO[bytes], message: object) -> None:
    pickle.dump(message, file, pickle.HIGHEST_PROTOCOL)
    file.flush()


def serve(descriptor: int, threads: int) -> None:
    """The life of a worker, which reaches its parent through the socket `descriptor`."""
    # Nothing is ever written to its input, which ends when the parent does.
    threading.Thread(target=lambda: os._exit(len(os.read(0, 1))), daemon=True).start()
    reuse_freed_memory()
    connection, lock = socket.socket(fileno=descriptor), threading.Lock()
    tasks, replies = connection.makefile("rb"), connection.makefile("wb")

    def reply(message: object) -> None:
        try:
            with lock:
                _send(replies, message)
        except Exception:  # the parent would wait for ever
            os._exit(1)

    def report(number: int, future: Future[Any]) -> None:
        if error := future.exception():
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        reply((number, None if error else future.result(), error))

    compiling.listeners.append(partial(reply, None))
    try:
        make = pickle.load(tasks)
        with Workers(threads) as workers:
            start = make(workers)
            while True:
                number, arguments = pickle.load(tasks)
                start(*arguments).add_done_callback(partial(report, number))
    except (EOFError, ConnectionError, pickle.UnpicklingError):
        os._exit(1)
