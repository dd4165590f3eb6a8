"""How the process starts and ends: signals, errors and the exit status."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from psatool.cli.display import complain
from psatool.core.errors import ClosedPipeError, PsaError
from psatool.core.threads import ONE_THREAD_FOR_BLAS
from psatool.io.files.claim import discard_scratch
from psatool.io.files.pipes import following, stop_following

_MOMENT_SECONDS = 1.0  # signals that are closer count as one: timeout sends each of its own twice
_STOPPED_BY: list[int] = []  # the signal that has ended --follow


def _end_by(number: int) -> NoReturn:
    """End because of a signal. A shell stops its script only if a command has died of SIGINT."""
    if number == signal.SIGINT:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
        signal.raise_signal(number)
    os._exit(128 + number)


def _stop_on_signal(signals: set[int]) -> NoReturn:
    """Wait for one of the `signals`, remove unfinished outputs, and end.

    This runs in a thread of its own, so that no kernel, compiler or slow disk can delay it.
    Nothing is unwound: an exception could land in the middle of HDF5.
    """
    number = signal.sigwait(signals)
    if following.is_set():  # that is how --follow is ended, so the output is finished first
        first_at = time.monotonic()
        _STOPPED_BY.append(number)
        stop_following.set()
        while time.monotonic() - first_at < _MOMENT_SECONDS:
            number = signal.sigwait(signals)
    discard_scratch()
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\x1b[?25h\n")  # a progress bar hides the cursor
    _end_by(number)


def _take_signals() -> None:
    """Hand the signals to a thread. One that is ignored, as under nohup or &, stays so."""
    wanted = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    signals: set[int] = {number for number in wanted if signal.getsignal(number) != signal.SIG_IGN}
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    for number in signals:
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_stop_on_signal, args=[signals], daemon=True).start()


def _prepare_standard_streams() -> None:
    """Make stdout and stderr safe to write, even if they were left closed or non-blocking."""
    # A closed descriptor would be given to the next file, and messages would be written into that.
    # It is opened for reading, so that results that are sent there still fail.
    while (descriptor := os.open(os.devnull, os.O_RDONLY)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for descriptor, name in enumerate(("stdout", "stderr"), 1):
        os.set_blocking(descriptor, True)
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        elif hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def run(app: Callable[..., None]) -> None:
    os.environ.update(ONE_THREAD_FOR_BLAS)
    _take_signals()
    _prepare_standard_streams()
    gc.set_threshold(50_000)  # importing Numba makes many objects, and no garbage
    sys.setswitchinterval(2e-4)  # a worker between two kernels must not wait long for the lock
    status: Any = 0
    try:
        app(prog_name="psatool")
    except SystemExit as ended:
        status = ended.code
    except ClosedPipeError:
        status = 128 + signal.SIGPIPE
    except (PsaError, OSError) as error:
        complain(error)
        status = 1
    except MemoryError:
        complain("out of memory; use fewer --threads, or a smaller basis")
        status = 1
    gc.freeze()  # or Python would search them all for garbage as it ends
    if _STOPPED_BY == [signal.SIGINT] or (_STOPPED_BY and not status):
        with suppress(OSError):
            sys.stdout.flush()
        _end_by(_STOPPED_BY[0])
    try:
        sys.stderr.flush()
    except OSError:  # a log that cannot be written must not change the exit status
        sys.stderr = None
    sys.exit(status)
