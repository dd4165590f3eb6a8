"""Choose how an open run is analysed, for the commands and for the Python API alike."""

from collections.abc import Iterator
from typing import Literal

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.options import GATHER_MB, Options
from psatool.core.status import Status
from psatool.core.threads import Workers
from psatool.io.files.array_file import ArrayFile
from psatool.io.hdf5.source import TraceFile
from psatool.io.source import TraceArray, TraceSource
from psatool.io.summary import count_statuses
from psatool.pipeline.configuration import library_of
from psatool.pipeline.libraries import match_to_library, unused_with_library
from psatool.pipeline.main_loop import process_run
from psatool.pipeline.processors import Processors
from psatool.pipeline.references import align_to_references
from psatool.quality.lost import lost_run

References = TraceFile | TraceArray | Literal["mean"]


class Analysis:
    """One pass over the run `source`. Looping over it yields the results in the run's order.

    The events are aligned to the pulses `references` if these are given, and are otherwise compared
    with the basis or the labelled library that `array` names. `with_traces` adds the column
    `waveforms`, with the shifts removed. `with_emitter` adds the first interaction and the Doppler
    correction.
    """

    mean: Array | None = None  # the events' mean pulse, if that is the reference
    crystals: Processors | None = None  # if a basis is used

    def __init__(
        self,
        source: TraceSource,
        array: ArrayFile,
        options: Options,
        workers: Workers,
        references: References | None = None,
        with_traces: bool = False,
        with_emitter: bool = True,
        batch_mb: int = GATHER_MB,
    ) -> None:
        self.source = source
        self.library = None if references else library_of(array)
        self.findings: list[Finding] = []  # complete once the last results have come
        if references:
            given = None if isinstance(references, str) else references
            self._blocks, self.mean = align_to_references(source, given, options, workers)
        elif self.library:
            self.findings += unused_with_library(options).values()
            self._blocks = match_to_library(source, self.library, options, workers, with_traces)
        else:
            self.crystals = Processors(source, array, options, with_emitter and not with_traces)
            self._blocks = process_run(self.crystals, workers, with_traces, batch_mb)

    def __iter__(self) -> Iterator[Located]:
        source, counts = self.source, self.source.accounts.statuses
        for block in self._blocks:
            counts.update(count_statuses(block.events["status"]))
            yield block
        if self.crystals:
            self.findings += self.crystals.findings()
        else:
            statuses = {status: counts[status.label] for status in Status}
            self.findings += source.findings + lost_run(statuses, source.accounts.lost.total())
