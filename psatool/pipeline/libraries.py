"""`locate` and `correct` against a labelled library."""

from collections.abc import Callable, Iterator
from functools import lru_cache

from psatool.basis.library import Library
from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.options import Options, unused_option
from psatool.core.recording import Recording
from psatool.core.threads import Workers
from psatool.io.source import Pending, TraceSource
from psatool.kernels.timing.interpolate import move_back

_ONLY_FOR_CRYSTALS = ("max_hits_per_segment", "corrections", "source_mm", "beta", "beam_direction")


@lru_cache(maxsize=1)  # for the next file of a batch
def _matcher(library: Library, recording: Recording, options: Options) -> Callable[[Array], Table]:
    from psatool.timing.matching import Matcher  # its SciPy would slow the start of every run

    return Matcher(library, recording, options)


def unused_with_library(options: Options) -> dict[str, Finding]:
    changed = (
        name for name in _ONLY_FOR_CRYSTALS if getattr(options, name) != getattr(Options, name)
    )
    return {name: unused_option(name, "with a labelled library") for name in changed}


def match_to_library(
    source: TraceSource, library: Library, options: Options, workers: Workers, with_traces: bool
) -> Iterator[Located]:
    """Match every event. `with_traces` adds the column `waveforms`, with the shifts removed."""
    matcher = _matcher(library, source.recording, options)

    def match(pending: Pending) -> Located:
        _, waveforms, columns, *_ = pending()
        events = matcher(waveforms)
        if with_traces:
            shifts = events["shift_ns"] / source.recording.sample_period_ns
            events["waveforms"] = move_back(waveforms, shifts)
        return Located(columns | events, {})

    return workers.map(match, source.blocks(source.block_rows(4)))
