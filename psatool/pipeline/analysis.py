"""The three ways to analyse an open run: with a basis, a labelled library or reference pulses."""

from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np

from psatool.basis.library import Library
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, rounded
from psatool.core.located import Located
from psatool.core.options import GATHER_MB, Options, unused_option
from psatool.core.status import Status
from psatool.core.threads import Workers
from psatool.io.event_builder import Delivery
from psatool.io.files.array_file import ArrayFile
from psatool.io.sink import Encode
from psatool.io.source import Pending, TraceSource, with_first_events
from psatool.io.summary import count_statuses
from psatool.kernels.timing.interpolate import move_back
from psatool.pipeline.alignment import Alignment
from psatool.pipeline.configuration import library_of
from psatool.pipeline.main_loop import process_run
from psatool.pipeline.processor import ProcessedChunk
from psatool.pipeline.run_setup import RunSetup
from psatool.pipeline.scheduler import Scheduler
from psatool.pipeline.shift_summary import ShiftSummary
from psatool.quality.lost import lost_run

References = TraceSource | Literal["mean"]
_ONLY_FOR_CRYSTALS = ("max_hits_per_segment", "corrections", "source_mm", "beta", "beam_direction")


class Analysis:
    """One pass over the run `source`.

    The events are aligned to the pulses `references` if these are given, and are otherwise compared
    with the basis or the labelled library that `array` names. `with_traces` adds the column
    `waveforms`, with the shifts removed; with references they can go `into` a float32 array
    instead. `with_emitter` adds the first interaction and the Doppler correction.
    """

    mean: Array | None = None  # the events' mean pulse, if that is the reference
    crystals: RunSetup | None = None  # if a basis is used
    _row_channels: Array | None = None

    def __init__(
        self,
        source: TraceSource,
        array: ArrayFile,
        options: Options,
        scheduler: Scheduler,
        references: References | None = None,
        with_traces: bool = False,
        with_emitter: bool = True,
        into: Array | None = None,
    ) -> None:
        self.source, self._scheduler, self._with_traces = source, scheduler, with_traces
        self.library, workers = None if references else library_of(array), scheduler.workers
        self._is_per_channel = options.per_channel
        self.findings: list[Finding] = []  # complete once the last results have come
        if references:
            given = None if isinstance(references, str) else references
            alignment = Alignment(source, given, options)
            self._blocks, self.mean = alignment.results(workers, into), alignment.mean
            self._row_channels = alignment.row_channels
            source.notes += _advice(
                alignment, source.recording.channels > 1 and not options.per_channel
            )
        elif options.per_channel:
            raise PsaError(
                "--per-channel needs correct with --reference, since a basis or a library "
                "describes all channels together"
            )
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
        summary = ShiftSummary(source.channel_numbers)
        for delivery in results:
            for rows, located in delivery.parts:
                status = located.events["status"]
                # An event that is timed by channel is good if one of its channels is.
                counts.update(count_statuses(status.min(axis=1) if status.ndim == 2 else status))
                if self._with_traces:
                    channels = None if self._row_channels is None else self._row_channels[rows]
                    summary.add(located.events, channels)
            yield delivery
        source.notes += summary.notes()
        if self.crystals:
            self.findings += self.crystals.findings()
        elif self._is_per_channel:
            self.findings += source.findings + summary.findings()
        else:
            statuses = {status: counts[status.label] for status in Status}
            self.findings += source.findings + lost_run(
                statuses, source.accounts.lost.total(), has_basis=False
            )


def _advice(alignment: Alignment, joins_channels: bool) -> list[str]:
    """Say if a library may time the pulses better than their one reference does."""
    error_ns = max(corrector.shape_error_ns for corrector in alignment.correctors.values())
    advice = (
        f"the pulses' shapes vary, and cause most of a shift's error ({rounded(error_ns, 2)} ns); "
        "unless they vary by chance, as with few photons, a library of them does better (see "
        "docs/libraries.md)"
    )
    advice += "; if the channels are separate detectors, give --per-channel" * joins_channels
    return [advice] if error_ns else []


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
    from psatool.timing.library.matching import (  # its SciPy would slow every start
        FIRST_EVENTS,
        Matcher,
    )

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
