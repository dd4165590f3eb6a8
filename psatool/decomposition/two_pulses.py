"""Fit one or two pulses to whole traces.

The pulses are fitted in turn, each with the other's signal subtracted, by the ordinary fit. Between
the fits, their charges are solved together and the segments are assigned anew.
"""

import numpy as np

from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import Array, Table, positions
from psatool.core.located import Located, merged
from psatool.decomposition.locator import Locator
from psatool.decomposition.methods import fit_settings
from psatool.decomposition.shapes import shapes_of
from psatool.kernels.fit.decompose import fit_block
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.spline import signals_at
from psatool.kernels.pile_up.separate import NO_SCAN, Isolated, adopt_hits, new_isolated, separate
from psatool.kernels.pile_up.state import MARGIN, TwoPulses, WholeTraces, new_parts, one_pulse
from psatool.kernels.preprocess.traces import as_traces
from psatool.kernels.search.ordering import search_order
from psatool.kernels.search.window import Block


class PulseFit:
    """One hypothesis on the pulses in `traces`. It starts as a single pulse at `start`.

    Times are in samples, and `noise` is the rms of a whitened sample in counts. Methods take the
    `events` to work on, as rows of `traces`.
    """

    def __init__(
        self, locator: Locator, traces: WholeTraces, start: float, noise: float, conservative: bool
    ) -> None:
        self._locator, self._traces, self._noise = locator, traces, noise
        self._model, detector = locator.basis.packed, locator.detector
        self._work = new_parts(traces, detector.window, self._model.axes.channels.shape[1])
        self.pulses = one_pulse(traces, start, self._model.typical)
        period_ns = locator.basis.layout.sample_period_ns
        self._settings = fit_settings(locator.options, period_ns)._replace(
            conservative=conservative
        )
        self._of_isolated = detector._replace(  # whose traces are scaled and whitened already
            gain=(detector.gain != 0).astype(np.float32),
            weight=np.ones_like(detector.weight),
            whitening=np.array([1, 0, 0, detector.whitening[3]], np.float32),
            zero_baseline=True,
        )
        self._rounds: list[tuple[Array, Located]] = []

    def start_from(self, events: Array, times: Array, hits: Table) -> None:
        """Take the pulses of `events` from an earlier fit, whose `hits` number them from 0."""
        rows = events[hits["event"]]
        signals = signals_at(self._model.lattice, hits["segment"], positions(hits))[:, SIGNAL]
        hit, place = np.nonzero(self._traces.segments[rows] == hits["segment"][:, None])
        part, weights = (rows[hit], place), hits["energy"][hit, None].clip(min=1e-6)
        summed = np.zeros_like(self.pulses.coordinates[:, 0])
        charges = np.zeros((*summed.shape[:2], 1), np.float32)
        np.add.at(summed, part, signals[hit] * weights)
        np.add.at(charges, part, weights)
        self.pulses.coordinates[rows[hit], 0, place] = summed[part] / charges[part]
        self.pulses.times[events, 0] = times

    def split(self, single: TwoPulses, second: Array) -> None:
        """Start from the `single` pulses, with the segments in the mask `second` in pulse 1."""
        self.pulses.times[:] = single.times[:, :1]
        self.pulses.coordinates[:] = single.coordinates[:, :1]
        self.pulses.present[:] = single.present[:, :1] & np.stack([~second, second], axis=1)

    def update(self, events: Array, jitter: float = NO_SCAN, cuts: bool = False) -> Isolated:
        """Solve the charges and the misfit. Given pulse 0's `jitter`, also scan for a second pulse.
        With `cuts`, the result holds each pulse alone."""
        locator, isolated = self._locator, new_isolated(len(events) * cuts, self._of_isolated)
        scanned = events[:0] if jitter == NO_SCAN else events
        segments, counts = self._traces.segments[scanned], self._traces.n_segments[scanned]
        shapes = shapes_of(locator.basis, segments[np.arange(segments.shape[1]) < counts[:, None]])
        given = self._model, shapes, locator.detector, self._noise, float(jitter)
        separate(self._traces, events, *given, self.pulses, self._work, isolated)
        return isolated

    def fit(self, events: Array, jitter: float = NO_SCAN, roughly: bool = False) -> None:
        """`update`, and then fit each pulse once: `roughly`, with one hit in each segment."""
        if not len(events):
            return
        isolated, starts = self.update(events, jitter, True), np.full(2 * len(events), MARGIN, "i4")
        pulses, traces = isolated.pulses, as_traces(isolated.traces)
        block = Block(traces, self._of_isolated, pulses, search_order(pulses), starts)
        settings = self._settings._replace(hits_per_segment=1) if roughly else self._settings
        found = fit_block(block, self._model, settings)
        scratch = np.ones((2, 4, COMPONENTS), np.float32)
        adopt_hits(self._traces, events, self._model, isolated, found, scratch, self.pulses)
        if not roughly:
            found.shift[:] += isolated.origins
            self._rounds.append((events, self._locator.tables(pulses, found)))

    @property
    def energies(self) -> Array:
        """Each pulse's energy, (events, 2), in the run's unit."""
        return self.pulses.charges.sum(axis=2) * np.float32(self._locator.energy_unit)

    def results(self, events: Array, pulse: Array) -> Located:
        """The last fit of `pulse` (0 or 1) in each of `events`, with the last charges' energy."""
        parts, waiting = [], np.ones(len(events), bool)
        for fitted, located in reversed(self._rounds):
            chosen = np.flatnonzero(waiting & np.isin(events, fitted))
            rows, waiting[chosen] = np.searchsorted(fitted, events[chosen]), False
            parts.append((chosen, located.select(2 * rows + pulse[chosen])))
        table, hits = merged(parts)
        table["total_energy"] = self.energies[events, pulse]
        summed = np.bincount(hits["event"], hits["energy"], len(events))
        hits["energy"] *= table["total_energy"][hits["event"]] / summed[hits["event"]]
        return Located(table, hits)
