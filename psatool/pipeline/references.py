"""`correct` against given reference pulses, or against the run's mean pulse."""

from collections.abc import Iterator
from contextlib import nullcontext

from psatool.core.arrays import Array
from psatool.core.located import Located
from psatool.core.options import Options
from psatool.core.recording import MEAN_ROWS
from psatool.core.threads import Workers
from psatool.io.hdf5.reading import about
from psatool.io.hdf5.source import TraceFile
from psatool.io.source import Pending, TraceArray, TraceSource, with_first_events
from psatool.timing.corrector import Corrector, check_references
from psatool.timing.mean_pulse import mean_pulse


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
