"""`correct --reference`: align a run's pulses on given ones, or on their own mean."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, groups
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.options import Options
from psatool.core.recording import MEAN_ROWS, Recording
from psatool.core.threads import Workers
from psatool.io.channels import channels_of_rows
from psatool.io.hdf5.reading import about
from psatool.io.source import Pending, TraceBlock, TraceSource
from psatool.pipeline.look_ahead import LookAhead
from psatool.timing.changes import ChangeFollower, changed_rows
from psatool.timing.channels import (
    Places,
    about_channel,
    channel_places,
    measure_by_channel,
    one_channel,
)
from psatool.timing.corrector import Corrector, check_references
from psatool.timing.edges import stand_clear
from psatool.timing.residuals import FEWEST_EVENTS
from psatool.timing.survey import ranges_of

_MOST_SAMPLES = 8_000_000  # of the first events that one `Corrector` measures the run on
_FEWEST_ROWS, _LONGEST_SEARCH = 64, 100  # of those; and the rows looked at for each one wanted


class _Timed(NamedTuple):
    """A block of events, and its results."""

    block: TraceBlock
    places: Places  # in `fits`, of each corrector
    events: Table
    moved: Array
    fits: Array  # (rows, channels that are timed by themselves), as in `Corrector.measure`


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
        recording, reference = source.recording, (references or source).recording
        self._most = _MOST_SAMPLES // (recording.channels * recording.samples)
        self._most = int(np.clip(self._most, _FEWEST_ROWS, MEAN_ROWS))
        self._ahead = LookAhead(source.blocks(source.block_rows(4)), _LONGEST_SEARCH * self._most)
        places: dict[int, tuple[Array | None, slice]] = {0: (None, slice(None))}
        if self.row_channels is not None and len(self.row_channels):
            places = {key: (rows, slice(None)) for key, rows in groups(self.row_channels).items()}
        elif options.per_channel:
            places = {k: (None, slice(k, k + 1)) for k in range(recording.channels)}
        if options.per_channel and reference.channels in (1, len(places)):
            recording, reference = (replace(each, channels=1) for each in (recording, reference))
        self.correctors = {
            key: self._corrector(recording, reference, column, *place)
            for column, (key, place) in enumerate(places.items())
        }
        if not references:
            means = [corrector.survey.reference for corrector in self.correctors.values()]
            self.mean = np.concatenate([mean[:, :, : recording.samples] for mean in means], axis=1)
        if any(any(corrector.bad_ends) for corrector in self.correctors.values()):
            problem = "the first or last samples of most traces are glitches, and were replaced"
            source.findings.append(Finding("end-samples", problem, mended=True))
        if any(corrector.has_replaced_reference for corrector in self.correctors.values()):
            problem = (
                "the reference hardly stands out from its noise, so the events' mean pulse was "
                "used, at the reference's time and amplitude"
            )
            source.findings.append(Finding("noisy-reference", problem, mended=True))

    def _corrector(
        self,
        recording: Recording,
        reference: Recording,
        column: int,
        rows: Array | None,
        part: slice,
    ) -> Corrector:
        """Set up the timing of the channels `part` in some `rows`, or in all, on their first
        events. With --per-channel, their reference is in its `column`."""

        def set_up(numbers: Array, events: Array) -> Corrector:
            pulses = self._references_of(numbers) if self._each_has_one else self._common
            if pulses is not None and self._options.per_channel:
                pulses = one_channel(pulses, column)
            return Corrector(
                recording, reference, self._options, events, pulses, self._each_has_one
            )

        first = self._ahead.first(lambda some: ranges_of(some) > 0, self._most, rows, part)
        corrector = set_up(*first)
        if corrector.survey.pulses < FEWEST_EVENTS and len(first[0]) == self._most:
            # They are mostly noise, as before a beam comes. Pulses may follow.
            clear = self._ahead.first(stand_clear, self._most, rows, part)
            if (is_new := clear[0] > first[0][-1]).sum() >= FEWEST_EVENTS:
                pairs = zip(first, clear, strict=True)
                corrector = set_up(*(np.concatenate([old, new[is_new]]) for old, new in pairs))
        return corrector

    def _require_references(self, events: int | None) -> None:
        path = self._references.path
        with about(path) if path.is_file() else nullcontext():
            check_references(events, self._references.rows, self._common)

    def _references_of(self, rows: Array) -> Array:
        """Read the references of some events, whose `rows` rise."""
        if len(rows) and rows[-1] >= self._references.rows:
            self._require_references(int(rows[-1]) + 1)
        parts = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else []
        read = [self._references.read(slice(int(part[0]), int(part[-1]) + 1)) for part in parts]
        return read[0] if len(read) == 1 else np.concatenate([self._common[:0], *read])

    def results(self, workers: Workers, into: Array | None = None) -> Iterator[Located]:
        """Yield the results, with the moved traces as the column `waveforms`, unless they are to be
        written `into` an array of the run's shape."""

        def align(pending: Pending) -> _Timed:
            block = pending()
            rows, own = slice(block.first_row, block.first_row + len(block.waveforms)), None
            if self._each_has_one:
                own = self._references_of(np.arange(rows.start, rows.stop))
            moved = np.empty(block.waveforms.shape, np.float32) if into is None else into[rows]
            channels = None if self.row_channels is None else self.row_channels[rows]
            columns = moved.shape[1] if self._options.per_channel else 1
            places = channel_places(channels, columns)
            fits = np.zeros((len(moved), columns), np.uint8)
            if self._options.per_channel:
                events = measure_by_channel(
                    self.correctors, block.waveforms, places, own, moved, fits
                )
            else:
                events = self.correctors[0].measure(block.waveforms, own, moved, fits[:, 0])
            return _Timed(block, places, events, moved, fits)

        followers = {key: ChangeFollower(first) for key, first in self.correctors.items()}
        count = 0
        for timed in workers.map(align, self._ahead.blocks()):
            if not self._each_has_one:
                self._follow_changes(timed, followers)
            count += len(timed.moved)
            traces = {"waveforms": timed.moved} if into is None else {}
            yield Located(timed.events | timed.block.columns | traces, {})
        numbers = self._source.channel_numbers if self.row_channels is None else None
        for key, follower in followers.items():
            findings = follower.findings()
            if self._options.per_channel:
                channel = numbers[key] if numbers else key
                findings = [about_channel(finding, channel) for finding in findings]
            self._source.findings += findings
        if self._references:
            self._require_references(count)  # a stream's length is known only now

    def _follow_changes(self, timed: _Timed, followers: dict[int, ChangeFollower]) -> None:
        """Replace the results of those stretches of a block in which the run has changed."""
        for key, (rows, column) in timed.places.items():
            if not len(changed := changed_rows(timed.fits[rows, column])):
                continue
            rows = np.arange(len(timed.fits))[rows][changed]
            part = slice(column, column + 1) if self._options.per_channel else slice(None)
            waveforms = timed.block.waveforms[rows, part]
            if found := followers[key].measure(waveforms, timed.block.first_row + rows):
                events, timed.moved[rows, part] = found
                for name, values in events.items():
                    timed.events[name].reshape(timed.fits.shape)[rows, column] = values
