"""Locate interactions in blocks of traces."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.filters import advance
from psatool.core.findings import Finding, spans
from psatool.core.options import Align, Options
from psatool.core.recording import Recording
from psatool.decomposition.methods import searcher
from psatool.electronics.readout import Readout, basis_for, detector_for, left_after_decay
from psatool.electronics.response import ideal_response
from psatool.electronics.survey import survey
from psatool.electronics.wiring import wiring_findings
from psatool.kernels.fit.spline import signals_at
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.levels import LEVEL
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.preprocess.resample import Resampler
from psatool.kernels.preprocess.traces import Traces, as_traces
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import found as columns
from psatool.kernels.search.found import Found
from psatool.kernels.search.ordering import hits_by_event, search_order
from psatool.kernels.search.project import Block, cut_windows
from psatool.kernels.timing.interpolate import move_back
from psatool.timing.corrector import Corrected

_HIT_COLUMNS = {
    "x_mm": columns.X,
    "y_mm": columns.Y,
    "z_mm": columns.Z,
    "sigma_x_mm": columns.SIGMA_X,
    "sigma_y_mm": columns.SIGMA_Y,
    "sigma_z_mm": columns.SIGMA_Z,
}


class Located(NamedTuple):
    """The `/events` and `/hits` tables of docs/formats.md."""

    events: Table
    hits: Table


class Locator:
    """A basis set up for one kind of recording. Threads may share it.

    `readout` is known from a calibration, or else is the first events, to be surveyed.
    """

    def __init__(
        self,
        basis: Basis,
        recording: Recording,
        options: Options,
        readout: Readout | Array | None = None,
    ) -> None:
        layout = basis.layout
        if recording.channels != basis.channels:
            raise PsaError(
                f"the events have {recording.channels} channels but the basis has "
                f"{basis.channels}; use a basis built for this detector"
            )
        recording.require_near(layout.sample_period_ns, "basis")
        self.resample = Resampler(
            recording.samples, recording.sample_period_ns, layout.sample_period_ns
        )
        if self.resample.samples < LANES:
            raise PsaError(
                f"the traces have {self.resample.samples} samples of "
                f"{layout.sample_period_ns:g} ns; locating needs at least {LANES}"
            )
        resampled = replace(recording, samples=self.resample.samples)
        if readout is None:
            readout = Readout(ideal_response(basis.channels))
        elif not isinstance(readout, Readout):
            readout = survey(self.resample(readout), layout, resampled)
        # A short trace has few samples for its baseline, whose error the fit must then allow for.
        is_short = resampled.samples < layout.window + LANES
        if is_short and options.method == "fit" and not readout.response.noise.any():
            readout = readout._replace(baseline_samples=float(LEVEL))
        # Averaging samples lowers their noise; interpolating adds samples but no information.
        sparser = recording.sample_period_ns / layout.sample_period_ns
        noise = options.noise and options.noise * min(sparser, 1) ** 0.5
        self._sigma_factor = 1.0 if readout.response.noise.any() else max(sparser, 1) ** 0.5

        self.recording, self.readout, self.aligns = recording, readout, options.align == Align.AUTO
        self.basis = basis_for(basis, resampled, readout)
        self.detector = detector_for(layout, resampled, readout, noise)
        self._energy_unit = (recording.kev_per_count or 1) / left_after_decay(
            readout.response, layout
        )
        self._search = searcher(self.basis, options, float(self.detector.whitening[3]))

    @property
    def itemsize(self) -> int:
        """The bytes that resampling needs for each sample of the input."""
        return 4 * self.resample.samples // self.recording.samples * self.resample.needed

    def __call__(self, waveforms: Array, first_row: int = 0) -> Located:
        """Locate (rows, channels, samples); `first_row` numbers the events in `hits`."""
        return self.search(*self.preprocess(waveforms), first_row)

    def preprocess(self, waveforms: Array) -> tuple[Traces, Pulses]:
        traces = as_traces(self.resample(waveforms))
        return traces, preprocess(traces, self.detector)

    def search(self, traces: Traces, pulses: Pulses, first_row: int = 0) -> Located:
        order = search_order(pulses, self.basis.channels)
        found = self._search(Block(traces, self.detector, pulses, order, self._starts(pulses)))
        return self._tables(pulses, found, first_row)

    def findings(self, waveforms: Array) -> list[Finding]:
        """What some events suggest is wrong with the run."""
        resampled, zero_baseline = self.resample(waveforms), self.recording.baseline_subtracted
        pulses = preprocess(as_traces(resampled), self.detector)
        found = wiring_findings(resampled, self.basis.layout, pulses, zero_baseline)
        if dead := tuple(np.flatnonzero(self.readout.response.dead).tolist()):
            found.append(Finding("dead", f"dead channels, left out: {spans(dead)}", dead))
        return found

    def correct(self, waveforms: Array) -> Corrected:
        """Move the traces back by the shifts of their best matches."""
        events = self(waveforms).events
        del events["n_hits"]
        shifts = events["shift_ns"] / self.recording.sample_period_ns
        return Corrected(events, move_back(waveforms, shifts))

    def _starts(self, pulses: Pulses) -> Array:
        if not self.aligns:
            return np.full(len(pulses.t0), self.basis.layout.first_sample, np.int32)
        with np.errstate(invalid="ignore"):  # the kernels keep any start within the trace
            return np.rint(pulses.t0).astype(np.int32)

    def compare(self, waveforms: Array, shift_ns: float, hits: Table) -> tuple[Array, Array]:
        """One event's window as the search saw it, and the signal of its `hits`, in their unit."""
        layout, (traces, pulses) = self.basis.layout, self.preprocess(waveforms)
        shift = shift_ns / layout.sample_period_ns + layout.first_sample
        if np.isnan(shift):
            shift = self._starts(pulses)[0]
        starts = np.array([round(shift)], np.int32)
        event = cut_windows(Block(traces, self.detector, pulses, np.arange(1), starts))[0]
        model = np.zeros_like(event)
        space, lattice = self.basis.fit[:2]
        places = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
        signals = signals_at(lattice, hits["segment"], places)[:, 3] * hits["energy"][:, None]
        for segment, signal in zip(hits["segment"], signals, strict=True):
            used = space.channels[segment] >= 0
            model[space.channels[segment, used]] += space.axes[segment, used] @ signal
        moved = model @ advance(layout.window, round(shift) - shift).T
        return event * pulses.energy[0] * self._energy_unit, moved

    def _tables(self, pulses: Pulses, found: Found, first_row: int) -> Located:
        layout, (event, segment, values) = self.basis.layout, hits_by_event(pulses, found)
        events = {
            "status": pulses.status,
            "shift_ns": (found.shift - layout.first_sample) * layout.sample_period_ns,
            "shift_sigma_ns": found.shift_sigma * (layout.sample_period_ns * self._sigma_factor),
            "chi2": found.chi2,
            "n_hits": found.n_hits,
        }
        values[columns.SIGMA_X : columns.SIGMA_Z + 1] *= self._sigma_factor
        hits = {
            "event": event + first_row,
            "segment": segment,
            **{name: values[column] for name, column in _HIT_COLUMNS.items()},
            "energy": values[columns.CHARGE] * self._energy_unit,
        }
        return Located(events, hits)
