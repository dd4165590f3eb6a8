"""Locate the interaction points in a chunk of traces."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import synthesise
from psatool.core.arrays import Array, Table, positions
from psatool.core.chain import Readout
from psatool.core.errors import PsaError
from psatool.core.filters import advance
from psatool.core.located import Located
from psatool.core.options import Align, Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.methods import searcher
from psatool.electronics.readout import basis_for, detector_for, left_after_decay
from psatool.electronics.response import ideal_response
from psatool.electronics.statistics import ChannelStatistics, channel_statistics
from psatool.electronics.tails import Tails
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.preprocess.resample import Resampler
from psatool.kernels.preprocess.traces import Traces, as_traces
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import found as columns
from psatool.kernels.search.found import Found
from psatool.kernels.search.ordering import hits_by_event, search_order
from psatool.kernels.search.window import Block, cut_windows

_NS_PER_MM = 4.0  # the error of the shift that comes with the basis's error in position
_PILE_UP_COLUMNS = ("pile_up_ns", "pile_up_energy")
_HIT_COLUMNS = {
    "x_mm": columns.X,
    "y_mm": columns.Y,
    "z_mm": columns.Z,
    "sigma_x_mm": columns.SIGMA_X,
    "sigma_y_mm": columns.SIGMA_Y,
    "sigma_z_mm": columns.SIGMA_Z,
    "energy": columns.CHARGE,
    "sigma_energy": columns.SIGMA_CHARGE,
    "correlation_xy": columns.XY,
    "correlation_xz": columns.XZ,
    "correlation_yz": columns.YZ,
}


class Searched(NamedTuple):
    """Some events as the kernels see them, and what the search or the fit has found in them."""

    traces: Traces
    pulses: Pulses
    found: Found


def no_results(rows: int, core_kev: Array | None) -> Located:
    """Return the tables of `rows` events that have no basis, with any energies of the digitiser."""
    missing = np.full(rows, np.nan, np.float32)
    events: Table = {"status": np.full(rows, Status.NO_BASIS, np.uint8)}
    events |= dict.fromkeys(("shift_ns", "shift_sigma_ns", "chi2", "lead"), missing)
    events["n_hits"] = np.zeros(rows, np.int32)
    kev = missing if core_kev is None else np.where(core_kev > 0, core_kev, missing)
    events |= {"total_energy": kev.astype(np.float32), **dict.fromkeys(_PILE_UP_COLUMNS, missing)}
    events["energy_source"] = np.isfinite(kev).view(np.uint8)
    hits: Table = {"event": np.zeros(0, np.int64), "segment": np.zeros(0, np.int16)}
    return Located(events, hits | dict.fromkeys(_HIT_COLUMNS, missing[:0]))


def is_piled_up(events: Table) -> Array:
    """Which events hold a second pulse, whether or not it could be separated."""
    return np.isfinite(events["pile_up_ns"]) | (events["status"] == Status.PILE_UP)


def widened(located: Located, unknown_mm: Array) -> Located:
    """Add the basis's own error, (segments,) in mm, in quadrature to every σ."""
    events, hits = located
    if not unknown_mm.any() or not len(hits["event"]):
        return located
    extra, in_time = unknown_mm.astype(np.float32)[hits["segment"]], np.zeros_like(events["chi2"])
    in_time[hits["event"]] = extra * _NS_PER_MM
    wider = {f"sigma_{axis}_mm": np.hypot(hits[f"sigma_{axis}_mm"], extra) for axis in "xyz"}
    kept = {axis: hits[f"sigma_{axis}_mm"] / wider[f"sigma_{axis}_mm"] for axis in "xyz"}
    for pair in ("xy", "xz", "yz"):
        wider[f"correlation_{pair}"] = hits[f"correlation_{pair}"] * kept[pair[0]] * kept[pair[1]]
    events = events | {"shift_sigma_ns": np.hypot(events["shift_sigma_ns"], in_time)}
    return Located(events, hits | wider)


def resampler_for(recording: Recording, basis: Basis) -> Resampler:
    """Return the resampler to the basis's sample period, or refuse traces that cannot be fitted."""
    period_ns = basis.layout.sample_period_ns
    recording.require_near(period_ns, "basis")
    resample = Resampler(recording.samples, recording.sample_period_ns, period_ns)
    if resample.samples < LANES:
        raise PsaError(
            f"the traces have {resample.samples} samples of {period_ns:g} ns; "
            f"locating needs at least {LANES}"
        )
    return resample


def resampling_bytes(recording: Recording, basis: Basis) -> int:
    """Return the bytes that resampling needs for each recorded sample: 0 if the periods agree."""
    resample = resampler_for(recording, basis)
    return 4 * resample.samples // recording.samples * resample.needed


class Locator:
    """A basis set up for one kind of recording. Threads may share it.

    Without a `readout`, the electronics are ideal. `tails` are those of earlier pulses, if any.
    The attribute `unknown_mm` is the position error that a learnt basis has in each segment, which
    is added to every σ.
    """

    def __init__(
        self,
        basis: Basis,
        recording: Recording,
        options: Options,
        readout: Readout | None = None,
        tails: Tails | None = None,
    ) -> None:
        layout = basis.layout
        recording.require_channels(basis.channels, "basis", "use a basis built for this detector")
        self.resample = resampler_for(recording, basis)
        self.resampled = resampled = replace(recording, samples=self.resample.samples)
        readout = readout or Readout(ideal_response(basis.channels))
        # Averaging samples lowers their noise; interpolating adds samples but no information.
        sparser = recording.sample_period_ns / layout.sample_period_ns
        noise = options.noise and options.noise * min(sparser, 1) ** 0.5
        self._sigma_factor = 1.0 if readout.response.noise.any() else max(sparser, 1) ** 0.5

        self.recording, self.readout, self.aligns = recording, readout, options.align == Align.AUTO
        self.basis = basis_for(basis, resampled, readout)
        self.detector = detector_for(layout, resampled, readout, noise, tails)
        self.energy_unit = (recording.kev_per_count or 1) / left_after_decay(
            readout.response, layout
        )
        of_basis = basis.learnt.unknown_mm if basis.learnt else np.zeros(basis.channels)
        self.unknown_mm = np.hypot(of_basis, readout.position_sigma_mm)
        self.options = options
        self.known_mismatch_mm = basis.learnt.mismatch_mm if basis.learnt else 0.0
        self._search: Callable[[Block, bool], Found] | None = None  # slow to set up

    def __call__(self, waveforms: Array) -> Located:
        """Locate (rows, channels, samples)."""
        return self.search(*self.preprocess(waveforms))

    def preprocess(self, waveforms: Array) -> tuple[Traces, Pulses]:
        """Resample the traces, and find each event's baselines, start and hit segments."""
        traces = as_traces(self.resample(waveforms))
        return traces, preprocess(traces, self.detector)

    def search(self, traces: Traces, pulses: Pulses, conservative: bool = False) -> Located:
        """Like `find`, but return the tables of events and hits."""
        return self.tables(pulses, self.find(traces, pulses, conservative))

    def find(self, traces: Traces, pulses: Pulses, conservative: bool) -> Found:
        """Find preprocessed events' hits. If `conservative`, split one only on strong evidence."""
        block = Block(traces, self.detector, pulses, search_order(pulses), self._starts(pulses))
        if not self._search:
            self._search = searcher(self.basis, self.options, float(self.detector.whitening[3]))
        return self._search(block, conservative)

    def statistics(self, waveforms: Array) -> ChannelStatistics:
        """Measure every channel of (events, channels, samples), without a fit."""
        layout, response = self.basis.layout, self.readout.response
        return channel_statistics(self.resample(waveforms), layout, self.detector, response)

    def _starts(self, pulses: Pulses) -> Array:
        if not self.aligns:
            return np.full(len(pulses.t0), self.basis.layout.first_sample, np.int32)
        with np.errstate(invalid="ignore"):  # the kernels keep any start within the trace
            return np.rint(pulses.t0).astype(np.int32)

    def compare(self, waveforms: Array, shift_ns: float, hits: Table) -> tuple[Array, Array]:
        """Return one event's window as it was searched, and its `hits`' signal, in their unit."""
        layout, (traces, pulses) = self.basis.layout, self.preprocess(waveforms)
        shift = shift_ns / layout.sample_period_ns + layout.first_sample
        if np.isnan(shift):
            shift = self._starts(pulses)[0]
        starts = np.array([round(shift)], np.int32)
        event = cut_windows(Block(traces, self.detector, pulses, np.arange(1), starts))[0]
        signals = synthesise(self.basis, hits["segment"], positions(hits))
        model = np.tensordot(hits["energy"], signals, 1)
        moved = model @ advance(layout.window, round(shift) - shift).T
        return event * pulses.energy[0] * self.energy_unit, moved

    def tables(self, pulses: Pulses, found: Found) -> Located:
        """Turn what a kernel `found` into columns, in ns and in the run's unit of energy.

        The column `signal_chi2` is the χ² that an event would have if none of it were explained,
        and `spline_chi2` the part that interpolating the basis is expected to leave.
        """
        layout, (event, segment, values) = self.basis.layout, hits_by_event(pulses, found)
        events = {
            "status": pulses.status,
            "shift_ns": (found.shift - layout.first_sample) * layout.sample_period_ns,
            "shift_sigma_ns": found.shift_sigma * (layout.sample_period_ns * self._sigma_factor),
            "chi2": found.chi2,
            "signal_chi2": layout.signal_power / (found.freedom * pulses.noise.clip(min=1e-9) ** 2),
            "spline_chi2": found.spline_chi2,
            "lead": found.lead,
            "n_hits": found.n_hits,
            "total_energy": pulses.energy * np.float32(self.energy_unit),
            **{name: np.full_like(found.chi2, np.nan) for name in _PILE_UP_COLUMNS},
        }
        values[columns.SIGMA_X : columns.SIGMA_CHARGE + 1] *= self._sigma_factor
        values[columns.CHARGE] *= self.energy_unit
        values[columns.SIGMA_CHARGE] *= self.energy_unit
        hits = {
            "event": event,
            "segment": segment,
            **{name: values[column] for name, column in _HIT_COLUMNS.items()},
        }
        return widened(Located(events, hits), self.unknown_mm)
