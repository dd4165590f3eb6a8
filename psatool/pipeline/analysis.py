"""The three ways to analyse an open run: with a basis, a labelled library or reference pulses."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import Literal

import numpy as np

from psatool.basis.library import Library
from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.options import GATHER_MB, Options, unused_option
from psatool.core.recording import MEAN_ROWS
from psatool.core.status import Status
from psatool.core.threads import Workers
from psatool.io.event_builder import Delivery
from psatool.io.files.array_file import ArrayFile
from psatool.io.hdf5.reading import about
from psatool.io.hdf5.source import TraceFile
from psatool.io.sink import Encode
from psatool.io.source import Pending, TraceArray, TraceSource, with_first_events
from psatool.io.summary import count_statuses
from psatool.kernels.timing.interpolate import move_back
from psatool.pipeline.configuration import library_of
from psatool.pipeline.main_loop import process_run
from psatool.pipeline.processor import ProcessedChunk
from psatool.pipeline.run_setup import RunSetup
from psatool.pipeline.scheduler import Scheduler
from psatool.quality.lost import lost_run
from psatool.timing.corrector import Corrector, check_references
from psatool.timing.mean_pulse import mean_pulse

References = TraceFile | TraceArray | Literal["mean"]
_ONLY_FOR_CRYSTALS = ("max_hits_per_segment", "corrections", "source_mm", "beta", "beam_direction")


class Analysis:
    """One pass over the run `source`.

    The events are aligned to the pulses `references` if these are given, and are otherwise compared
    with the basis or the labelled library that `array` names. `with_traces` adds the column
    `waveforms`, with the shifts removed. `with_emitter` adds the first interaction and the Doppler
    correction.
    """

    mean: Array | None = None  # the events' mean pulse, if that is the reference
    crystals: RunSetup | None = None  # if a basis is used

    def __init__(
        self,
        source: TraceSource,
        array: ArrayFile,
        options: Options,
        scheduler: Scheduler,
        references: References | None = None,
        with_traces: bool = False,
        with_emitter: bool = True,
    ) -> None:
        self.source, self._scheduler, self._with_traces = source, scheduler, with_traces
        self.library, workers = None if references else library_of(array), scheduler.workers
        self.findings: list[Finding] = []  # complete once the last results have come
        if references:
            given = None if isinstance(references, str) else references
            self._blocks, self.mean = align_to_references(source, given, options, workers)
        elif self.library:
            for name in filter(options.is_changed, _ONLY_FOR_CRYSTALS):
                if name not in options.unused():  # those have their warning already
                    self.findings.append(unused_option(name, "with a labelled library"))
            self._blocks = match_to_library(source, self.library, options, workers, with_traces)
        else:
            self.crystals = RunSetup(source, array, options, with_emitter and not with_traces)
            if not with_traces:
                source.allow_longer_traces()

    def results(
        self, encode: Encode | None = None, gather_mb: int = GATHER_MB, is_awaited: bool = False
    ) -> Iterator[Delivery]:
        """Yield the results for an `EventBuilder`. The arguments are for a run with a basis."""
        source, counts = self.source, self.source.accounts.statuses
        if self.crystals:
            output = ProcessedChunk.with_traces if self._with_traces else partial(_hits, encode)
            results = process_run(self.crystals, self._scheduler, output, gather_mb, is_awaited)
        else:
            results = _numbered(self._blocks, source)
        for delivery in results:
            for _, located in delivery.parts:
                counts.update(count_statuses(located.events["status"]))
            yield delivery
        if self.crystals:
            self.findings += self.crystals.findings()
        else:
            statuses = {status: counts[status.label] for status in Status}
            self.findings += source.findings + lost_run(statuses, source.accounts.lost.total())


def _hits(encode: Encode | None, processed: ProcessedChunk) -> Located:
    processed.located.events.pop("segment_energy", None)  # it is of use only with traces
    return encode(processed.located) if encode else processed.located


def _numbered(blocks: Iterator[Located], source: TraceSource) -> Iterator[Delivery]:
    """Pass on results that are in the run's order already."""
    done = 0
    for block in blocks:
        rows = np.arange(done, done := done + block.size)
        yield Delivery([(rows, block)], done, source.has_paused)


def match_to_library(
    source: TraceSource, library: Library, options: Options, workers: Workers, with_traces: bool
) -> Iterator[Located]:
    """Match every event. `with_traces` adds the column `waveforms`, with the shifts removed."""
    from psatool.timing.matching import FIRST_EVENTS, Matcher  # its SciPy would slow every start

    blocks = source.blocks(source.block_rows(4))
    first, blocks = with_first_events(blocks, source.recording, FIRST_EVENTS)
    matcher = Matcher(library, source.recording, options, first)

    def match(pending: Pending) -> Located:
        _, waveforms, columns, *_ = pending()
        events = matcher(waveforms)
        if with_traces:
            shifts = events["shift_ns"] / source.recording.sample_period_ns
            events["waveforms"] = move_back(waveforms, shifts)
        return Located(columns | events, {})

    return workers.map(match, blocks, lambda _: source.has_paused)


def align_to_references(
    source: TraceSource,
    references: TraceFile | TraceArray | None,
    options: Options,
    workers: Workers,
) -> tuple[Iterator[Located], Array | None]:
    """Measure and remove each event's shift. The results have the column `waveforms`.

    `references` holds one pulse for all events, or one for each. Without it the events' mean pulse
    is the reference, and is returned too.
    """
    corrector = Corrector(source.recording, (references or source).recording, options)
    blocks, mean = source.blocks(source.block_rows(4)), None
    if references is None:
        first, blocks = with_first_events(blocks, source.recording, MEAN_ROWS)
        common = mean = mean_pulse(first, source.recording)
    else:
        common = references.read(slice(0, min(references.rows, 1)))
    each_has_one = references is not None and references.rows != 1

    def require_references_for(events: int | None) -> None:
        if references:
            with about(references.path) if isinstance(references, TraceFile) else nullcontext():
                check_references(events, references.rows, common)

    def align(pending: Pending) -> Located:
        first_row, waveforms, columns, *_ = pending()
        pulses, stop = common, first_row + len(waveforms)
        if references and each_has_one:
            if stop > references.rows:
                require_references_for(stop)
            pulses = references.read(slice(first_row, stop))
        events, moved = corrector(waveforms, pulses)
        return Located(events | columns | {"waveforms": moved}, {})

    def results() -> Iterator[Located]:
        events = 0
        for block in workers.map(align, blocks):
            events += len(block.events["status"])
            yield block
        require_references_for(events)  # a stream's length is known only now

    if references:
        require_references_for(references.rows if source.rows is None else source.rows)
    return results(), mean
