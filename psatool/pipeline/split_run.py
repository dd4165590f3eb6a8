"""Read a run once and store each crystal's chunks, for work that takes one crystal at a time.

The chunks of a plain raw stream are only addresses. Those of any other input hold their traces.
"""

import os
import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from secrets import token_hex
from typing import NamedTuple

from psatool.core.errors import BusyError
from psatool.core.findings import Finding
from psatool.core.recording import Recording
from psatool.io.files.atomic import make_directory, write_error
from psatool.io.files.claim import claim, open_scratch, remove_scratch, scratch_name
from psatool.io.source import Pending, TraceBlock, TraceSource
from psatool.pipeline.chunks import Demultiplexer


class StoredCrystal(NamedTuple):
    """Where one crystal's chunks of the run `path` are in the file `store`."""

    path: Path
    crystal_id: int
    recording: Recording
    family: str | None
    findings: list[Finding]
    store: Path
    offsets: list[int]
    rows: int


class StoredCrystalSource(TraceSource):
    """A stored crystal's events, numbered as if they were alone in their file."""

    def __init__(self, stored: StoredCrystal) -> None:
        super().__init__(stored.path)
        self._stored, self.title = stored, f"crystal {stored.crystal_id}"
        self.crystal_id, self.recording, self.family = stored[1:4]
        self.rows, self.findings = stored.rows, stored.findings.copy()

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        first = 0
        with open(self._stored.store, "rb") as file:
            for offset in self._stored.offsets:
                file.seek(offset)
                chunk = pickle.load(file)()
                yield TraceBlock(first, chunk.waveforms, chunk.columns).pending
                first += len(chunk.rows)


@contextmanager
def store_in(folder: Path) -> Iterator[Path]:
    """Yield a temporary file in `folder`, where a cluster's workers can see it."""
    make_directory(folder)
    for lock in folder.glob(".chunks-*.lock"):  # to clear up after any command that was killed
        with suppress(BusyError, OSError), claim(folder / lock.stem[1:]):
            pass
    name = folder.resolve() / f"chunks-{token_hex(4)}"
    with ExitStack() as stack:
        try:
            stack.enter_context(claim(name))
            os.close(open_scratch(store := scratch_name(name)))
        except OSError as error:
            raise write_error(folder, error) from error
        stack.callback(remove_scratch, store)
        yield store


def split_run(
    source: TraceSource, store: Path, most: int, reads_all: bool
) -> dict[int, StoredCrystal]:
    """Add at least the first `most` events of each crystal to `store`. Unless it `reads_all`, this
    stops once every crystal so far has that many."""
    source.allow_longer_traces()
    demultiplexer = Demultiplexer(source)
    offsets, rows = defaultdict[int, list[int]](list), Counter[int | None]()
    with closing(demultiplexer.queues()) as queues:
        for queue in queues:
            pending = demultiplexer.collect(queue)
            if queue.crystal_id is not None and rows[queue.crystal_id] < most:
                rows[queue.crystal_id] += queue.size
                try:
                    with open(store, "ab") as file:
                        offsets[queue.crystal_id].append(file.tell())
                        pickle.dump(pending, file, pickle.HIGHEST_PROTOCOL)
                except OSError as error:
                    raise write_error(store.parent, error) from error
            if not reads_all and all(rows[crystal] >= most for crystal in demultiplexer.crystals):
                break
    stored = {}
    for crystal, places in offsets.items():
        recording = replace(source.recording, samples=source.samples_of(crystal))
        findings = [finding for finding in source.findings if finding.crystal in (None, crystal)]
        run = source.path, crystal, recording, source.family, findings
        stored[crystal] = StoredCrystal(*run, store, places, rows[crystal])
    return stored
