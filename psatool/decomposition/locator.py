"""Locate the interaction points in a chunk of traces."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import synthesise
from psatool.core.arrays import Array, Table, concatenate_tables, members, take
from psatool.core.chain import Readout
from psatool.core.errors import PsaError
from psatool.core.filters import advance
from psatool.core.findings import counted
from psatool.core.options import Align, Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.methods import searcher
from psatool.electronics.readout import basis_for, detector_for, left_after_decay
from psatool.electronics.response import ideal_response
from psatool.electronics.statistics import ChannelStatistics, channel_statistics
from psatool.electronics.survey import adapted, survey
from psatool.electronics.tails import Tails
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES, LEVEL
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


class Located(NamedTuple):
    """The result of `locate`: a pair of tables, each a dict of NumPy columns.

    Attributes
    ----------
    events
        One row for each event, with its `status` (0 is good), `shift_ns`, `chi2` and `n_hits`.
    hits
        One row for each interaction point, with its `event`, `segment`, `x_mm`, `y_mm`, `z_mm` and
        `energy`. docs/formats.md lists all the columns of both.
    """

    events: Table
    hits: Table

    def __repr__(self) -> str:
        status = self.events["status"]
        good, hits = np.count_nonzero(status == Status.GOOD), len(self.hits["event"])
        return f"<Located: {counted(len(status), 'event')}, {good:,} good, {counted(hits, 'hit')}>"


def no_results(rows: int, status: Status) -> Located:
    """Return the tables of `rows` events that have this status and no hits."""
    missing = np.full(rows, np.nan, np.float32)
    events: Table = {"status": np.full(rows, status, np.uint8)}
    events |= {name: missing.copy() for name in ("shift_ns", "shift_sigma_ns", "chi2", "lead")}
    events |= {"n_hits": np.zeros(rows, np.int32), "total_energy": missing}
    events |= {name: missing.copy() for name in _PILE_UP_COLUMNS}
    hits: Table = {"event": np.zeros(0, np.int64), "segment": np.zeros(0, np.int16)}
    return Located(events, hits | dict.fromkeys(_HIT_COLUMNS, missing[:0]))


def is_piled_up(events: Table) -> Array:
    """Which events hold a second pulse, whether or not it could be separated."""
    return np.isfinite(events["pile_up_ns"]) | (events["status"] == Status.PILE_UP)


def with_status(located: Located, rows: Array, status: Status) -> Located:
    """Give `status` to the good events among `rows`, a mask, and remove their results."""
    events, hits = located
    if not (rows := rows & (events["status"] == Status.GOOD)).any():
        return located
    none = no_results(1, status).events
    lost = {k: np.where(rows, none[k], events[k]) for k in none if k != "total_energy"}
    return Located(events | lost, take(hits, ~rows[hits["event"]]))


def widened(located: Located, unknown_mm: Array | None) -> Located:
    """Add the basis's own error, (segments,) in mm, in quadrature to every σ."""
    events, hits = located
    if unknown_mm is None or not unknown_mm.any() or not len(hits["event"]):
        return located
    extra, in_time = unknown_mm.astype(np.float32)[hits["segment"]], np.zeros_like(events["chi2"])
    in_time[hits["event"]] = extra * _NS_PER_MM
    wider = {f"sigma_{axis}_mm": np.hypot(hits[f"sigma_{axis}_mm"], extra) for axis in "xyz"}
    kept = {axis: hits[f"sigma_{axis}_mm"] / wider[f"sigma_{axis}_mm"] for axis in "xyz"}
    for pair in ("xy", "xz", "yz"):
        wider[f"correlation_{pair}"] = hits[f"correlation_{pair}"] * kept[pair[0]] * kept[pair[1]]
    events = events | {"shift_sigma_ns": np.hypot(events["shift_sigma_ns"], in_time)}
    return Located(events, hits | wider)


def selected(located: Located, rows: Array) -> Located:
    """The events `rows`, numbered from 0, with their hits."""
    events = take(located.events, rows)
    hits = take(located.hits, members(located.events["n_hits"], rows))
    return Located(events, hits | {"event": np.repeat(np.arange(len(rows)), events["n_hits"])})


def merged(parts: list[tuple[Array, Located]]) -> Located:
    """Join results in the order of their rows. Each part comes with its events' row numbers."""
    if len(parts) == 1:
        rows, (events, hits) = parts[0]
        return Located(events, hits | {"event": rows[hits["event"]]})
    rows = np.concatenate([rows for rows, _ in parts])
    events, hits = (concatenate_tables([part[k] for _, part in parts]) for k in (0, 1))
    order = np.argsort(rows, kind="stable")
    hits["event"] = np.repeat(rows, events["n_hits"])
    return Located(take(events, order), take(hits, members(events["n_hits"], order)))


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

    `readout` is a calibration's, or else the run's first events, from which it is then surveyed
    with the laboratory's `gains`. `tails` are those of earlier pulses, if the run has any.
    The attribute `unknown_mm` is the position error that a learnt basis has in each segment, which
    is added to every σ.
    """

    def __init__(
        self,
        basis: Basis,
        recording: Recording,
        options: Options,
        readout: Readout | Array | None = None,
        gains: Array | None = None,
        tails: Tails | None = None,
    ) -> None:
        layout = basis.layout
        if recording.channels != basis.channels:
            raise PsaError(
                f"the events have {recording.channels} channels but the basis has "
                f"{basis.channels}; use a basis built for this detector"
            )
        self.resample = resampler_for(recording, basis)
        self.resampled = resampled = replace(recording, samples=self.resample.samples)
        if readout is None:
            readout = Readout(ideal_response(basis.channels))
        elif not isinstance(readout, Readout):
            first = (self.resample(readout), layout, resampled)
            readout = adapted(basis.learnt, *first) if basis.learnt else survey(*first, gains)
        # The fit allows for the error of a baseline, whose length is guessed from the trace's.
        if options.method == "fit" and np.isinf(readout.baseline_samples):
            before = (resampled.samples - layout.window) / 2 + layout.lead - 2
            before = 2 ** np.round(np.log2(np.clip(before, LEVEL, BASELINE_SAMPLES)))
            readout = readout._replace(baseline_samples=float(before))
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
        self._search = searcher(self.basis, options, float(self.detector.whitening[3]))

    def __call__(self, waveforms: Array, first_row: int = 0) -> Located:
        """Locate (rows, channels, samples); `first_row` numbers the events in `hits`."""
        return self.search(*self.preprocess(waveforms), first_row)

    def preprocess(self, waveforms: Array) -> tuple[Traces, Pulses]:
        """Resample the traces, and find each event's baselines, start and hit segments."""
        traces = as_traces(self.resample(waveforms))
        return traces, preprocess(traces, self.detector)

    def search(
        self, traces: Traces, pulses: Pulses, first_row: int = 0, conservative: bool = False
    ) -> Located:
        """Find preprocessed events' hits. If `conservative`, split one only on strong evidence."""
        block = Block(traces, self.detector, pulses, search_order(pulses), self._starts(pulses))
        found = self._search(block, conservative)
        return self.tables(pulses, found, first_row)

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
        places = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
        model = np.tensordot(hits["energy"], synthesise(self.basis, hits["segment"], places), 1)
        moved = model @ advance(layout.window, round(shift) - shift).T
        return event * pulses.energy[0] * self.energy_unit, moved

    def tables(self, pulses: Pulses, found: Found, first_row: int = 0) -> Located:
        """Turn what a kernel `found` into columns, in ns and in the run's unit of energy."""
        layout, (event, segment, values) = self.basis.layout, hits_by_event(pulses, found)
        events = {
            "status": pulses.status,
            "shift_ns": (found.shift - layout.first_sample) * layout.sample_period_ns,
            "shift_sigma_ns": found.shift_sigma * (layout.sample_period_ns * self._sigma_factor),
            "chi2": found.chi2,
            "lead": found.lead,
            "n_hits": found.n_hits,
            "total_energy": pulses.energy * np.float32(self.energy_unit),
            **{name: np.full_like(found.chi2, np.nan) for name in _PILE_UP_COLUMNS},
        }
        values[columns.SIGMA_X : columns.SIGMA_CHARGE + 1] *= self._sigma_factor
        values[columns.CHARGE] *= self.energy_unit
        values[columns.SIGMA_CHARGE] *= self.energy_unit
        hits = {
            "event": event + first_row,
            "segment": segment,
            **{name: values[column] for name, column in _HIT_COLUMNS.items()},
        }
        return widened(Located(events, hits), self.unknown_mm)
