"""Locate interactions in blocks of traces."""

from typing import NamedTuple

import numpy as np

from psatool.arrays import Array, Table, aligned_zeros
from psatool.basis.index import nodes_of
from psatool.basis.model import Basis
from psatool.basis.space import compress_operators
from psatool.errors import PsaError
from psatool.filters import advance
from psatool.kernels import fit, grid
from psatool.kernels import found as columns
from psatool.kernels.condition import Detector, Pulses, condition
from psatool.kernels.found import Found
from psatool.kernels.project import Block, cut_windows
from psatool.kernels.simd import LANES
from psatool.kernels.spline import signals_at
from psatool.kernels.traces import Traces, as_traces
from psatool.kernels.tree import UNUSED
from psatool.options import Align, Options, Search
from psatool.recording import Recording
from psatool.status import Status

BEAM_WIDTH = 8
TAYLOR_BOUND = 2.5  # samples; the expansion is poor beyond

_GRID_METHODS = {
    "residue": grid.RESIDUE,
    "taylor2": grid.TAYLOR2,
    "taylor3": grid.TAYLOR3,
    "scalar": grid.SCALAR,
    "exhaustive": grid.EXHAUSTIVE,
    "chi2": grid.CHI2,
}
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
    """A basis set up for one kind of recording. Threads may share it."""

    def __init__(self, basis: Basis, recording: Recording, options: Options) -> None:
        layout = basis.layout
        if recording.channels != basis.channels:
            raise PsaError(
                f"the events have {recording.channels} channels but the basis has "
                f"{basis.channels}; use a basis built for this detector"
            )
        if not np.isclose(recording.sample_period_ns, layout.sample_period_ns, rtol=1e-5):
            raise PsaError(
                f"the sample period is {recording.sample_period_ns:g} ns but the basis's is "
                f"{layout.sample_period_ns:g} ns; build the basis with the same period"
            )
        if recording.samples < LANES:
            raise PsaError(
                f"the traces have {recording.samples} samples; locating needs at least {LANES}"
            )
        self.basis, self.recording = basis, recording
        self.detector = Detector(
            layout.core,
            layout.window,
            layout.lead,
            layout.rise,
            layout.points > 0,
            layout.onset,
            np.ones(basis.channels, np.float32),
            bool(recording.baseline_subtracted),
            float(options.noise or 0.0),
        )
        self.method: fit.Method | grid.Method
        if options.method == "fit":
            self._model = basis.fit
            self.method = fit.Method(
                options.align == Align.AUTO, layout.first_sample, options.max_hits_per_segment
            )
        else:
            self.method = _grid_method(basis, options)

    def __call__(self, waveforms: Array, first_row: int = 0) -> Located:
        """Locate (rows, channels, samples); `first_row` numbers the events in `hits`."""
        traces = as_traces(waveforms)
        return self.search(traces, condition(traces, self.detector), first_row)

    def search(self, traces: Traces, pulses: Pulses, first_row: int = 0) -> Located:
        good = np.flatnonzero(pulses.status == Status.GOOD)
        order = good[np.argsort(pulses.segments[good, 0].astype(np.uint8), kind="stable")]
        block = Block(traces, self.detector, pulses, order)
        if isinstance(self.method, fit.Method):
            found = fit.fit_block(block, self._model, self.method)
        else:
            found = grid.search_grid(block, self.basis.grid, self.method)
        return self._tables(pulses.status, pulses.energy, found, first_row)

    def compare(self, waveforms: Array, shift_ns: float, hits: Table) -> tuple[Array, Array]:
        """One event's window as the search saw it, and the signal of its `hits`, in their unit."""
        layout, traces = self.basis.layout, as_traces(waveforms)
        pulses = condition(traces, self.detector)
        shift = shift_ns / layout.sample_period_ns + layout.first_sample
        if np.isnan(shift):
            shift = round(pulses.start[0]) if self.method.align else layout.first_sample
        block = Block(traces, self.detector, pulses, np.arange(1))
        event = cut_windows(block, np.array([round(shift)]))[0]
        model = np.zeros_like(event)
        space, lattice = self.basis.fit[:2]
        places = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
        signals = signals_at(lattice, hits["segment"], places)[:, 3] * hits["energy"][:, None]
        for segment, signal in zip(hits["segment"], signals, strict=True):
            used = space.channels[segment] >= 0
            model[space.channels[segment, used]] += space.axes[segment, used] @ signal
        unit = pulses.energy[0] * (self.recording.kev_per_count or 1)
        return event * unit, model @ advance(layout.window, round(shift) - shift).T

    def _tables(self, status: Array, energy: Array, found: Found, first_row: int) -> Located:
        layout = self.basis.layout
        failed = (status == Status.GOOD) & ((found.n_hits == 0) | ~np.isfinite(found.chi2))
        status[failed] = Status.NO_SOLUTION
        found.n_hits[failed] = 0
        for column in (found.shift, found.shift_sigma, found.chi2):
            column[failed] = np.nan
        events = {
            "status": status,
            "shift_ns": (found.shift - layout.first_sample) * layout.sample_period_ns,
            "shift_sigma_ns": found.shift_sigma * layout.sample_period_ns,
            "chi2": found.chi2,
            "n_hits": found.n_hits,
        }
        event = np.repeat(np.arange(len(status)), found.n_hits)
        before = np.cumsum(found.n_hits) - found.n_hits
        rows = found.hits[np.arange(len(event)) + (found.first_hit - before)[event]]
        hits = {
            "event": event + first_row,
            "segment": rows[:, columns.SEGMENT].astype(np.int16),
            **{name: rows[:, column].copy() for name, column in _HIT_COLUMNS.items()},
            "energy": rows[:, columns.CHARGE] * energy[event] * (self.recording.kev_per_count or 1),
        }
        return Located(events, hits)


def _grid_method(basis: Basis, options: Options) -> grid.Method:
    layout, (space, tree, *_) = basis.layout, basis.grid
    code, period = _GRID_METHODS[options.method], layout.sample_period_ns
    trials = np.array(options.trial_shifts(period))
    shifts = np.array([advance(layout.window, delta) for delta in trials])
    shifters = compress_operators(space.axes, shifts)
    norms = aligned_zeros((len(tree.points), len(trials), LANES))
    for segment in range(basis.channels if len(trials) else 0):
        nodes = nodes_of(tree, segment)
        for trial, shifter in enumerate(shifters[segment]):
            squares = ((shifter.T @ tree.points[nodes]) ** 2).sum(axis=1)
            norms[nodes, trial] = np.where(tree.children[nodes] >= 0, squares, UNUSED)
    return grid.Method(
        code,
        options.align == Align.AUTO,
        layout.first_sample,
        options.max_shift_ns / period if options.max_shift_ns else TAYLOR_BOUND,
        0 if options.search == Search.FULL else BEAM_WIDTH,
        options.jitter_ns / period,
        basis.signals if code == grid.CHI2 else np.zeros((0, 0, 0), np.float32),
        trials.astype(np.float32),
        shifters,
        norms,
    )
