"""How the process starts and ends: signals, errors and the exit status."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from psatool.cli.display import complain
from psatool.core.errors import ClosedPipeError, PsaError
from psatool.core.threads import ONE_THREAD_FOR_BLAS
from psatool.io.files.claim import discard_scratch
from psatool.io.files.pipes import following, stop_following

_SIGNALS = {signal.SIGINT, signal.SIGTERM}
if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
    _SIGNALS.add(signal.SIGHUP)
_STOPPED_BY: list[int] = []


def _stop_on_signal() -> NoReturn:
    """Wait for a signal, remove unfinished outputs, and exit.

    This runs in a thread of its own, so that no kernel, compiler or slow disk can delay it.
    Nothing is unwound: an exception could land in the middle of HDF5.
    """
    number = signal.sigwait(_SIGNALS)
    if following.is_set():  # that is how --follow is ended, so the output is finished first
        _STOPPED_BY.append(number)
        stop_following.set()
        number = signal.sigwait(_SIGNALS)
    discard_scratch()
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\x1b[?25h\n")  # a progress bar hides the cursor
    os._exit(128 + number)


def run(app: Callable[..., None]) -> None:
    os.environ.update(ONE_THREAD_FOR_BLAS)
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    threading.Thread(target=_stop_on_signal, daemon=True).start()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(50_000)  # importing Numba makes many objects, and no garbage
    sys.setswitchinterval(2e-4)  # a worker between two kernels must not wait long for the lock
    try:
        app(prog_name="psatool")
    except SystemExit as ended:
        raise SystemExit(ended.code or sum(128 + number for number in _STOPPED_BY)) from None
    except ClosedPipeError:
        sys.exit(128 + signal.SIGPIPE)
    except (PsaError, OSError) as error:
        complain(error)
        sys.exit(1)
    except MemoryError:
        complain("out of memory; use fewer --threads, or a smaller basis")
        sys.exit(1)
    finally:
        gc.freeze()  # or Python would search them all for garbage as it ends
