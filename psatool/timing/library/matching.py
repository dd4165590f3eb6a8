"""Match events against a labelled library, with the time shift removed.

An index gives a few candidates, which are compared with the event in bins of white noise. The event
is then timed against the best row, as `correct --reference` would time it.
"""

from dataclasses import replace

import numpy as np

from psatool.basis.library import Library
from psatool.core.arrays import Array, Table, concatenate_tables, groups, take
from psatool.core.options import Options
from psatool.core.recording import Recording, blocks
from psatool.core.status import Status
from psatool.kernels.preprocess.traces import as_float32
from psatool.timing.corrector import Corrector
from psatool.timing.edges import cut
from psatool.timing.library.comparison import Comparison, Match
from psatool.timing.library.prepared import UNTIMED, RunConditions, prepared_library, pulses_of
from psatool.timing.library.templates import block_size
from psatool.timing.library.windows import LibraryWindow
from psatool.timing.noise import baseline_noise, white_noise

FIRST_EVENTS = 500  # of a run, which show its noise and where its pulses lie in the traces
# The shares of the rows and of the events that may end within the window. Such an event is compared
# in a window of half the length, or less, if it lacks more than _MISSING of one side.
_SHORT_ROWS, _SHORT_EVENTS, _MISSING = 0.05, 0.25, 0.03


def _finite(waveforms: Array) -> Array:
    traces = as_float32(waveforms)
    return np.nan_to_num(traces, posinf=0, neginf=0) if waveforms.dtype.kind == "f" else traces


class Matcher:
    """A library set up for one run, which begins with `first_events`. Threads may share it."""

    @np.errstate(all="ignore")  # events whose samples overflow get a status
    def __init__(
        self, library: Library, recording: Recording, options: Options, first_events: Array
    ) -> None:
        given = library.recording
        recording.require_channels(given.channels, "library", "use a library of this detector")
        recording.require_near(given.sample_period_ns, "library")
        period_ns = recording.sample_period_ns
        self._library, self._options = library, options
        self._pulses = pulses = pulses_of(library, period_ns)
        self._is_timed = options.method not in UNTIMED
        timing = options if self._is_timed else Options(noise=options.noise)
        resampled = replace(given, samples=pulses.waveforms.shape[2], sample_period_ns=period_ns)

        window = pulses.edge.window(pulses.centres, resampled.samples, _SHORT_ROWS)
        # Without usable events, the rows stand in for them.
        self._first = first = _finite(first_events) if len(first_events) else pulses.waveforms[:1]
        self._centres = pulses.edge.centres(first)
        of_events = pulses.edge.window(self._centres, first.shape[2], _SHORT_EVENTS)
        window = LibraryWindow(*map(min, window, of_events))
        baselines = pulses.edge.baselines(first)
        noise = baseline_noise(baselines, np.full(len(first), baselines.shape[2]))
        noise = noise or white_noise(first)
        self._noise = options.noise or float(np.sqrt(noise.variance.mean())) or 1e-30
        autocorrelation = noise.autocorrelation(sum(window))
        at_zero = recording.baseline_subtracted and given.baseline_subtracted
        self._conditions = RunConditions(period_ns, at_zero, window, tuple(autocorrelation))
        self._comparisons: dict[LibraryWindow, Comparison] = {}
        rows = self._compare(first).row
        events = (
            first_events if len(first_events) else cut(first, np.zeros(1, int), recording.samples)
        )
        self._corrector = Corrector(
            recording, resampled, timing, events, pulses.waveforms[rows], True
        )

    def _comparison(self, window: LibraryWindow) -> Comparison:
        if window not in self._comparisons:
            conditions = self._conditions._replace(window=window)
            library = prepared_library(self._library, conditions, self._options)
            self._comparisons[window] = Comparison(library, self._noise, self._first, self._centres)
        return self._comparisons[window]

    def _compare(self, traces: Array) -> Match:
        """Compare each event in the longest window that its trace fills."""
        edge, longest = self._pulses.edge, np.array(self._conditions.window)
        centres = edge.centres(traces)
        room = np.column_stack([centres, traces.shape[2] - centres]) + 4 * edge.width
        halvings = np.ceil(np.log2((1 - _MISSING) * longest / room)).clip(min=0)
        sides = np.maximum(longest >> halvings.astype(int), np.minimum(longest, edge[1:]))
        match = Match(*(np.empty(len(traces), kind) for kind in (int, float, float, bool)))
        for rows in groups(sides @ [longest[1] + 1, 1]).values():
            comparison = self._comparison(LibraryWindow(*sides[rows[0]].tolist()))
            part = traces if len(rows) == len(traces) else traces[rows]
            for column, values in zip(match, comparison(part, centres[rows]), strict=True):
                column[rows] = values
        return match

    def _match(self, waveforms: Array) -> Table:
        pulses, match = self._pulses, self._compare(_finite(waveforms))
        row = match.row
        shifts = self._corrector.measure(waveforms, pulses.waveforms[row])
        status = shifts["status"]
        if self._is_timed:
            status[match.is_unlike & (status == Status.GOOD)] = Status.POOR_FIT
        factor = 1 if self._is_timed else np.nan
        # The residuals and the other candidates are two views of the same error of the shape.
        spread_ns = match.spread * self._corrector.period_ns
        figures = {
            "shift_ns": shifts["shift_ns"] * factor,
            "shift_sigma_ns": np.maximum(shifts["shift_sigma_ns"], spread_ns) * factor,
            "chi2": shifts["chi2"],
            "lead": match.lead,
            "amplitude": shifts["amplitude"],
        }
        is_good = status == Status.GOOD
        figures = {k: np.where(is_good, v, np.nan).astype(np.float32) for k, v in figures.items()}
        return {"status": status, "reference": np.where(is_good, row, -1)} | figures

    def __call__(self, waveforms: Array) -> Table:
        """The `/events` table of (events, channels, samples), with each label as a column."""
        size = block_size(waveforms)
        given = waveforms if len(waveforms) else np.zeros((1, *waveforms.shape[1:]))
        with np.errstate(all="ignore"):
            parts = [self._match(given[rows]) for rows in blocks(len(given), size)]
        events = take(concatenate_tables(parts), slice(len(waveforms)))
        return events | self._library.labels_of(events["reference"])
