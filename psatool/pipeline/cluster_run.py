"""Spread the crystals of one run over a Dask cluster."""

import pickle
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any, Self

from threadpoolctl import threadpool_limits

from psatool.core.errors import PsaError
from psatool.core.version import __version__
from psatool.pipeline.chunks import MOST_CRYSTALS, PendingChunk
from psatool.pipeline.cluster import (
    CONNECT_TIMEOUT_S,
    connected,
    pickled,
    scheduler_needed,
    version_checked_call,
)
from psatool.pipeline.processor import CrystalProcessor, Settings
from psatool.pipeline.scheduler import Collect, Output, Reply, Scheduler

_CHUNKS_A_THREAD = 4  # that are sent ahead, so that no worker waits for the network
_CRYSTAL_BYTES = 30 << 20  # Dask weighs this against idle workers, before it moves a crystal


class _KeptCrystal:
    """A crystal's processor, which a worker keeps between chunks. Dask frees it when the command
    ends, and may copy it to another worker, where it arrives empty."""

    def __init__(self, settings_and_output: bytes) -> None:
        self._pickled = settings_and_output
        self.after: dict[int, CrystalProcessor] = {}  # by the number of chunks that it has had

    def __reduce__(self) -> tuple[Any, ...]:
        return _KeptCrystal, (self._pickled,)

    @cached_property
    def settings_and_output(self) -> tuple[Settings, Output]:
        return pickle.loads(self._pickled)

    def __sizeof__(self) -> int:
        return _CRYSTAL_BYTES


def _process_chunk(
    pending: PendingChunk, number: int, saved: bytes | None, kept: _KeptCrystal
) -> tuple[Reply, bytes]:
    """Locate a crystal's chunk with this `number`. If the chunk before it was another worker's,
    go on from the state that was `saved` there. Also returns the new state."""
    chunk = pending()
    settings, output = kept.settings_and_output
    if not (processor := kept.after.pop(number, None)):
        threadpool_limits(1)  # so that the rounding is the same as on one machine
        processor = CrystalProcessor(settings, chunk)
        if saved:
            processor.restore(saved)
    reply = output(processor.process(chunk)), processor.report
    kept.after = {number + 1: processor}
    return reply, processor.saved()


class _RemoteCrystal:
    """A `Worker` that has one crystal processed on the cluster, one chunk after another."""

    def __init__(self, cluster: "ClusterScheduler", kept: Any) -> None:
        self._cluster, self._kept = cluster, kept
        self._chunks, self._saved = 0, None

    def submit(self, crystal: int | None, collect: Collect) -> Future[Reply]:
        return self._cluster.waiting.submit(self._process, crystal, collect)

    def _process(self, crystal: int | None, collect: Collect) -> Reply:
        call = pickled(_process_chunk, collect(), self._chunks, self._saved)
        with scheduler_needed(self._cluster.address):
            answer = self._cluster.call(call, self._kept, f"crystal {crystal}")
        reply, self._saved = pickle.loads(answer)
        self._chunks += 1
        return reply


class ClusterScheduler(Scheduler):
    """Has the chunks of one run located on the Dask cluster at `address`.

    Every task brings its crystal's state along, so Dask can repeat it wherever a worker is lost.
    """

    is_local = False

    def __init__(self, address: str, threads: int | None) -> None:
        super().__init__(threads)
        self.address = address

    def __enter__(self) -> Self:
        self.waiting = self._stack.enter_context(ThreadPoolExecutor(MOST_CRYSTALS))  # for results
        self._client = self._stack.enter_context(connected(self.address))
        import dask

        self._stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        )
        self._count_threads()
        return super().__enter__()

    def _count_threads(self) -> None:
        """Ask for the cluster's workers, which may come and go."""
        with scheduler_needed(self.address):
            counts = self._client.nthreads()
        self._places = [address for address, count in counts.items() for _ in range(count)]
        self.cores = _CHUNKS_A_THREAD * max(len(self._places), 1)
        self._counted_at = time.monotonic()

    def new_owner(
        self, settings: Settings, output: Output, needs_processes: bool
    ) -> _RemoteCrystal:
        places = self._places
        home = [places[len(self._owners) % len(places)]] if places else None
        where = {"workers": home, "allow_other_workers": bool(home)}
        with scheduler_needed(self.address):
            kept = self._client.submit(_KeptCrystal, pickled(settings, output), pure=False, **where)
        return _RemoteCrystal(self, kept)

    def call(self, call: bytes, kept: Any, subject: str) -> bytes:
        """Run a pickled `call` with the further argument `kept`, and wait for its result."""
        future = self._client.submit(version_checked_call(), __version__, call, kept, pure=False)
        while True:
            if time.monotonic() - self._counted_at > 1:
                self._counted_at = time.monotonic()
                self._count_threads()
            try:
                answer = future.result(timeout=CONNECT_TIMEOUT_S / 10)
            except TimeoutError:
                if self._client.status != "running":
                    raise ConnectionError from None
                continue
            except (PsaError, CancelledError, OSError):
                raise
            except Exception as error:
                raise PsaError(f"the cluster could not locate {subject} ({error!r})") from error
            if isinstance(answer, str):
                raise PsaError(f"a worker {answer}; install the same version everywhere")
            return answer
