"""`correct --reference`: align a run's pulses on given ones, or on their own mean."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table, groups, value_counts
from psatool.core.located import Located
from psatool.core.options import Options
from psatool.core.recording import MEAN_ROWS
from psatool.core.threads import Workers
from psatool.io.channels import channels_of_rows
from psatool.io.hdf5.reading import about
from psatool.io.source import MOST_HELD_BYTES, Pending, TraceBlock, TraceSource
from psatool.timing.channels import measure_by_channel, one_channel
from psatool.timing.corrector import Corrector, check_references
from psatool.timing.survey import ranges_of

_MOST_SAMPLES = 8_000_000  # of the first events that one `Corrector` measures the run on
_FEWEST_ROWS, _LONGEST_SEARCH = 64, 100  # of those; and the rows looked at for each one wanted


class Alignment:
    """Measures and removes the shift of each event of `source`.

    `references` is a source with `read`, of one pulse for all events or one for each. Without it
    the events' mean pulse is the reference, and is kept in `mean`.
    """

    mean: Array | None = None

    def __init__(self, source: TraceSource, references: Any, options: Options) -> None:
        self._source, self._references, self._options = source, references, options
        self._each_has_one = references is not None and references.rows != 1
        self._common = references and references.read(slice(0, min(references.rows, 1)))
        if references:
            self._require_references(references.rows if source.rows is None else source.rows)
        # With --per-channel, of a file that has a row for each channel's pulse.
        self.row_channels = channels_of_rows(source) if options.per_channel else None
        self._blocks = source.blocks(source.block_rows(4))
        first = self._first_events()
        recording, reference = source.recording, (references or source).recording
        count = len(first) if self.row_channels is not None else recording.channels
        if options.per_channel and reference.channels in (1, count):
            recording, reference = (replace(each, channels=1) for each in (recording, reference))
        if options.per_channel and self.row_channels is None:
            events, own = first[0]
            first = {channel: (events[:, [channel]], own) for channel in range(count)}
        self.correctors: dict[int, Corrector] = {}
        for column, (channel, (events, own)) in enumerate(sorted(first.items())):
            own = one_channel(own, column) if options.per_channel and references else own
            self.correctors[channel] = Corrector(
                recording, reference, options, events, own, self._each_has_one
            )
        if not references:
            means = [corrector.survey.reference for corrector in self.correctors.values()]
            self.mean = np.concatenate(means, axis=1)[:, :, : recording.samples]

    def _require_references(self, events: int | None) -> None:
        path = self._references.path
        with about(path) if path.is_file() else nullcontext():
            check_references(events, self._references.rows, self._common)

    def _rows_of(self, block: TraceBlock) -> slice:
        return slice(block.first_row, block.first_row + len(block.waveforms))

    def _own_references(self, block: TraceBlock) -> Array | None:
        if not self._each_has_one:
            return None
        if (rows := self._rows_of(block)).stop > self._references.rows:
            self._require_references(rows.stop)
        return self._references.read(rows)

    def _first_events(self) -> dict[int, tuple[Array, Any]]:
        """Look ahead for the first events that are finite and not flat, and their references: those
        of each of `row_channels`, or else of the run under the key 0."""
        recording, channels = self._source.recording, self.row_channels
        most = _MOST_SAMPLES // (recording.channels * recording.samples)
        most = int(np.clip(most, _FEWEST_ROWS, MEAN_ROWS))
        unseen = Counter({0: _LONGEST_SEARCH * most})
        if channels is not None and len(channels):
            unseen = Counter(value_counts(channels))
        wanted, held = dict.fromkeys(unseen, most), list[TraceBlock]()
        events, references = defaultdict(list), defaultdict(list)
        for pending in self._blocks:
            held.append(block := pending())
            own, size = self._own_references(block), len(block.waveforms)
            keys = np.zeros(size, int) if channels is None else channels[self._rows_of(block)]
            for key, rows in (groups(keys) or {0: keys[:0].astype(int)}).items():
                rows = rows[: unseen[key]]
                unseen[key] -= len(rows)
                for part in np.split(rows, np.arange(most, len(rows), most)):
                    traces = block.waveforms.take(part, 0)
                    usable = np.flatnonzero(np.isfinite(ranges_of(traces)))[: wanted[key]]
                    events[key].append(traces if len(usable) == len(part) else traces[usable])
                    references[key].append(self._common if own is None else own[part[usable]])
                    wanted[key] -= len(usable)
                    if not wanted[key]:
                        unseen[key] = 0
                        break
            if not unseen.total() or sum(each.waveforms.nbytes for each in held) > MOST_HELD_BYTES:
                break
        self._blocks = chain((held.pop(0).pending for _ in range(len(held))), self._blocks)
        return {
            key: (
                np.concatenate(parts) if parts[1:] else parts[0],
                np.concatenate(references[key]) if self._each_has_one else self._common,
            )
            for key, parts in events.items()
        }

    def results(self, workers: Workers, into: Array | None = None) -> Iterator[Located]:
        """Yield the results, with the moved traces as the column `waveforms`, unless they are to be
        written `into` an array of the run's shape."""

        def align(pending: Pending) -> Located:
            block = pending()
            rows, own = self._rows_of(block), self._own_references(block)
            moved = np.empty(block.waveforms.shape, np.float32) if into is None else into[rows]
            events: Table
            if self._options.per_channel:
                channels = None if self.row_channels is None else self.row_channels[rows]
                events = measure_by_channel(self.correctors, block.waveforms, channels, own, moved)
            else:
                events = self.correctors[0].measure(block.waveforms, own, moved)
            return Located(
                events | block.columns | ({"waveforms": moved} if into is None else {}), {}
            )

        count = 0
        for block in workers.map(align, self._blocks):
            count += block.size
            yield block
        if self._references:
            self._require_references(count)  # a stream's length is known only now
