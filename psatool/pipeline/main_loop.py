"""The main loop: the whole path of an event, for the commands and for the Python API."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, concatenate_tables, take
from psatool.core.options import GATHER_MB
from psatool.core.status import Status
from psatool.core.threads import Workers
from psatool.decomposition.locator import Located, merged, no_results
from psatool.io.sink import ResultBlock
from psatool.kernels.timing.interpolate import move_back
from psatool.pipeline.chunks import Chunk, chunks_by_crystal
from psatool.pipeline.processor import CrystalProcessor
from psatool.pipeline.processors import Processors
from psatool.quality.correcting import Corrections, Decomposed, decompose, for_output
from psatool.quality.second_fit import with_second_fit


class ProcessedChunk(NamedTuple):
    chunk: Chunk
    located: Located  # with the events numbered from 0
    corrections: Corrections | None = None  # that it was fitted with


def process_run(
    crystals: Processors, workers: Workers, with_traces: bool = False, batch_mb: int = GATHER_MB
) -> Iterator[ResultBlock]:
    """Read the run `crystals.source`, and yield its results in the order of its events."""
    chunks = chunks_by_crystal(crystals.source, crystals.chunk_rows, workers, batch_mb)
    dropped = () if with_traces else ("segment_energy",)  # only traces are of use with them
    return _in_run_order(process(chunks, crystals, workers, with_traces), dropped)


def process(
    chunks: Iterable[Chunk], crystals: Processors, workers: Workers, with_traces: bool = False
) -> Iterator[ProcessedChunk]:
    """Locate the events of every chunk. Yields the chunks in order, each with its results.

    `with_traces` adds the column `waveforms`: the corrected traces, with their shifts removed.
    """

    def process_chunk(
        job: tuple[Chunk, CrystalProcessor], wait_for_turn: Callable[[], object]
    ) -> ProcessedChunk:
        chunk, crystal = job
        if (monitor := crystal.monitor) is None:
            wait_for_turn()
            return ProcessedChunk(chunk, _without_basis(chunk, crystal, crystals, with_traces))
        waveforms = crystal.in_basis_order(chunk.waveforms)
        if not monitor.has_surveyed:
            wait_for_turn()  # so that it is always the crystal's first chunk that is surveyed
            monitor.survey_once(waveforms)

        traces = monitor.corrections.apply(waveforms)  # the faults known so far
        result = decompose(traces)  # most of the time goes here, on all threads at once
        result = with_second_fit(result, monitor.usual)  # of events that may hold two pulses
        wait_for_turn()  # from here on, one crystal's chunks pass in the run's order
        result = monitor.check(waveforms, chunk.rows, result)  # the only place that refits
        # Energies in keV, the first interaction, and the laboratory's frame.
        located = crystal.postprocess(result.located, chunk.columns, result.traces.masks)

        if with_traces:
            aligned = crystal.in_run_order(_aligned(waveforms, result))
            located.events["waveforms"] = _as_long_as(crystals.source.recording.samples, aligned)
        return ProcessedChunk(chunk, located, result.traces.corrections)

    jobs = ((chunk, crystals.processor(chunk.crystal_id)) for chunk in chunks)
    return workers.map_in_turns(
        process_chunk,
        jobs,
        queue_of=lambda job: job[0].crystal_id,
        is_urgent=lambda job: job[0].ends_batch and crystals.source.has_paused,
    )


def _aligned(waveforms: Array, result: Decomposed) -> Array:
    """The corrected traces, each moved back by its event's shift."""
    corrected, period_ns = for_output(waveforms, result.traces)
    return move_back(corrected, result.located.events["shift_ns"] / period_ns)


def _as_long_as(samples: int, traces: Array) -> Array:
    """Continue the traces level, for a crystal whose traces are shorter than the run's longest."""
    lacking = samples - traces.shape[2]
    return np.pad(traces, ((0, 0), (0, 0), (0, lacking)), "edge") if lacking else traces


def _without_basis(
    chunk: Chunk, crystal: CrystalProcessor, crystals: Processors, with_traces: bool
) -> Located:
    located = crystal.postprocess(no_results(len(chunk.rows), Status.NO_BASIS), chunk.columns)
    if with_traces:
        shape = *chunk.waveforms.shape[:2], crystals.source.recording.samples
        located.events["waveforms"] = np.full(shape, np.nan, np.float32)
    return located


def _in_run_order(
    processed: Iterable[ProcessedChunk], dropped: tuple[str, ...]
) -> Iterator[ResultBlock]:
    """Put the results of each batch back into the order in which its events were recorded.

    The input's columns go with them, except those named in `dropped`.
    """
    parts, columns = [], []
    for chunk, located, _ in processed:
        parts.append((chunk.rows, located))
        columns.append({k: v for k, v in chunk.columns.items() if k not in dropped})
        if chunk.ends_batch:
            rows = np.concatenate([rows for rows, _ in parts])
            ordered = take(concatenate_tables(columns), np.argsort(rows, kind="stable"))
            yield ResultBlock(int(rows.min()) if len(rows) else 0, ordered, *merged(parts))
            parts, columns = [], []
