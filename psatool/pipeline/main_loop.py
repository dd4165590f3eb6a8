"""The main loop: the whole path of an event, for the commands and for the Python API."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.located import Located, merged
from psatool.core.options import GATHER_MB
from psatool.core.threads import Workers
from psatool.kernels.timing.interpolate import move_back
from psatool.pipeline.chunks import Chunk, chunks_by_crystal
from psatool.pipeline.processor import CrystalProcessor, Processors
from psatool.quality.decomposer import for_output
from psatool.quality.state import ChunkResult, CrystalState


class ProcessedChunk(NamedTuple):
    chunk: Chunk
    located: Located
    state: CrystalState | None  # of its last event; None for a crystal without a basis


def process_run(
    crystals: Processors, workers: Workers, with_traces: bool = False, batch_mb: int = GATHER_MB
) -> Iterator[Located]:
    """Read the run `crystals.source`, and yield its results in the order of its events."""
    chunks = chunks_by_crystal(crystals.source, crystals.chunk_rows, workers, batch_mb)
    parts = []
    for chunk, located, _ in process(chunks, crystals, workers, with_traces):
        if not with_traces:  # only traces are of use with these
            located.events.pop("segment_energy", None)
        parts.append((chunk.rows, located))
        if chunk.ends_batch:
            yield merged(parts)
            parts = []


def process(
    chunks: Iterable[Chunk], crystals: Processors, workers: Workers, with_traces: bool = False
) -> Iterator[ProcessedChunk]:
    """Locate the events of every chunk. Yields the chunks in order, each with its results.

    `with_traces` adds the column `waveforms`: the corrected traces, with their shifts removed.
    """
    source = crystals.source

    def process_chunk(
        job: tuple[Chunk, CrystalProcessor], wait_for_turn: Callable[[], object]
    ) -> ProcessedChunk:
        (chunk, crystal), results = job, []
        if crystal.monitor:
            results = crystal.monitor.process(crystal.events_of(chunk), wait_for_turn)
        wait_for_turn()  # as the crystal's events are counted
        located = crystal.postprocess(results, chunk, source.origin_ns or 0)
        if with_traces:
            aligned = _aligned(results, chunk, source.recording.samples)
            located.events["waveforms"] = crystal.in_run_order(aligned)
        return ProcessedChunk(chunk, located, results[-1].state if results else None)

    jobs = ((chunk, crystals.processor(chunk.crystal_id)) for chunk in chunks)
    return workers.map_in_turns(
        process_chunk,
        jobs,
        queue_of=lambda job: job[0].crystal_id,
        is_urgent=lambda job: job[0].ends_batch and source.has_paused,
    )


def _aligned(results: list[ChunkResult], chunk: Chunk, samples: int) -> Array:
    """Return the corrected traces, each moved back by its event's shift, and continued level to
    the run's longest number of `samples`. Without results they are NaN."""
    if not results:
        return np.full((*chunk.waveforms.shape[:2], samples), np.nan, np.float32)
    parts = []
    for result in results:
        corrected, period_ns = for_output(result.events.waveforms, result.first)
        parts.append(move_back(corrected, result.located.events["shift_ns"] / period_ns))
    traces = parts[0] if len(parts) == 1 else np.concatenate(parts)
    lacking = samples - traces.shape[2]
    return np.pad(traces, ((0, 0), (0, 0), (0, lacking)), "edge") if lacking else traces
