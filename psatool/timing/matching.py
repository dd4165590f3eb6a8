"""Match events against a labelled library, with the time shift removed.

The library is compressed and indexed as one segment of a crystal is. The index gives a few
candidates, which are compared on the samples themselves. The event is then timed against the best,
as `correct --reference` would time it.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from psatool.basis import index
from psatool.basis.library import Library
from psatool.basis.space import compress_operators, coordinates, principal_axes
from psatool.core.arrays import Array, Table, aligned, concatenate_tables, take
from psatool.core.errors import PsaError
from psatool.core.filters import LOBES, accurate_derivatives, paper_derivatives
from psatool.core.options import Align, Options, Search
from psatool.core.recording import Recording, blocks
from psatool.core.status import Status
from psatool.kernels.preprocess.resample import Resampler
from psatool.kernels.preprocess.traces import as_float32
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.library import NEAREST, WITH_OTHER_LABELS, nearest_rows
from psatool.kernels.search.tree import new_beam
from psatool.kernels.timing.compare import sums_of_squares
from psatool.kernels.timing.interpolate import move_back
from psatool.timing.corrector import Corrector
from psatool.timing.windows import windows_for

_MOST_COMPONENTS, _BEAM_WIDTH = 96, 12
# Nodes that are always scanned. Unlike one segment's signals, a library's may have nothing in
# common, and a few of them would not stand for the rest.
_MOST_ROOTS = 160
_ORDERS = {"residue": 0, "exhaustive": 0, "taylor3": 3}  # of the expansion; else 2
_BOUND = 2.5  # samples, or edge widths if that is more
_OTHER_SIGN = 0.5  # of R²: an event is taken to be inverted only if that fits so much better
# An event resembles nothing if its residual exceeds so many times that between neighbouring rows,
# as a share of its power; but within these limits.
_SPACINGS, _WORST_RESIDUAL = 4.0, (0.01, 0.2)
_LARGEST_LEAD, _PROBES = 100.0, 200
_BLOCK_VALUES = 1 << 18  # samples of the events that are matched at once, which bounds the memory


def _white_noise(windows: Array) -> Array:
    """Each window's variance of noise, from its second differences. A pulse moves few of them."""
    curvature = np.abs(np.diff(windows, 2)).reshape(len(windows), -1)
    median = np.sort(curvature)[:, curvature.shape[1] // 2]  # faster than np.median
    return (median / 0.6745) ** 2 / 6


class Matcher:
    """A library set up for one kind of recording. Threads may share it."""

    def __init__(self, library: Library, recording: Recording, options: Options) -> None:
        given = library.recording
        if recording.channels != given.channels:
            raise PsaError(
                f"the events have {recording.channels} channels but the library has "
                f"{given.channels}; use a library of this detector"
            )
        recording.require_near(given.sample_period_ns, "library")
        period_ns = recording.sample_period_ns
        self._pulses = pulses = Resampler(given.samples, given.sample_period_ns, period_ns)(
            library.waveforms
        )
        self._library, self._options, self._classes = library, options, library.classes()
        self._heights = np.ptp(pulses, axis=2).max(axis=1)
        self._is_timed = options.method not in ("residue", "chi2")
        timing = options if self._is_timed else Options(noise=options.noise)
        resampled = replace(given, samples=pulses.shape[2], sample_period_ns=period_ns)
        self._corrector = Corrector(recording, resampled, timing)
        self._at_zero = recording.baseline_subtracted and given.baseline_subtracted
        self._windows = windows = windows_for(pulses)
        self._first = int(np.median(windows.centres(pulses[:_PROBES]))) - windows.before
        self._order, self._trials = _ORDERS.get(options.method, 2), options.trial_shifts(period_ns)
        self._bound = _BOUND * windows.width
        if options.max_shift_ns:
            self._bound = options.max_shift_ns / period_ns
        self._jitter = options.jitter_ns / period_ns

        self._signals, _ = self._scaled(windows.cut(pulses, self._starts(pulses)))
        rule = accurate_derivatives if options.method == "fit" else paper_derivatives
        operators = rule(windows.length)
        if windows.smoothing > 1:  # or a measured reference's noise would swamp its derivatives
            operators = gaussian_filter1d(operators, windows.smoothing / 2, axis=1, mode="nearest")
        operators -= operators.mean(axis=1, keepdims=True) * (not self._at_zero)
        self._derivatives = operators.swapaxes(1, 2).astype(np.float32)
        size = -(-min(self._signals[0].size, 4 * len(pulses)) // LANES) * LANES
        self._axes = principal_axes(self._signals, operators[:2], min(size, _MOST_COMPONENTS))
        self._compressed = compress_operators(self._axes[None], operators)
        points = coordinates(self._signals, self._axes)
        self._tree = index.make_tree(
            [points], [index.grow_levels(points, _MOST_ROOTS, at_gaps=True)], self._compressed
        )
        self._beam_width = 0 if options.search == Search.FULL or self._trials else _BEAM_WIDTH

        probes = self._signals[:: -(-len(points) // _PROBES)]
        spacing = self._candidates(probes)[1][:, 1, 0] / probes[0].size + 1
        self._worst = float(np.clip(_SPACINGS * np.quantile(spacing, 0.9), *_WORST_RESIDUAL))

    def _starts(self, pulses: Array) -> Array:
        if self._options.align == Align.NONE:
            return np.full(len(pulses), self._first)
        return self._windows.centres(pulses) - self._windows.before

    def _scaled(self, windows: Array) -> tuple[Array, Array]:
        """Windows with an rms of 1, without offsets unless those are zero; and the rms they had."""
        if not self._at_zero:
            windows = windows - windows.mean(axis=2, keepdims=True)
        rms = np.sqrt(
            np.einsum("nct,nct->n", windows, windows, dtype=float) / np.prod(windows.shape[1:])
        )
        return windows / rms.clip(min=1e-37).astype(np.float32)[:, None, None], rms

    def _candidates(self, events: Array) -> tuple[Array, Array]:
        """Search the index for scaled windows. See `nearest_rows` for what is returned."""
        points, shape = coordinates(events, self._axes), (len(events), NEAREST + WITH_OTHER_LABELS)
        vectors = aligned(np.stack([points, *(points @ m.T for m in self._compressed[0])], axis=1))
        rows, figures = np.empty(shape, np.int64), np.empty((*shape, 2), np.float32)
        settings = self._order, float(self._bound), self._beam_width
        nearest_rows(
            self._tree, self._classes, vectors, settings, new_beam(self._tree), rows, figures
        )
        return rows, figures

    def _searched(self, traces: Array) -> tuple[Array, Array, Array, Array]:
        """Each event's scaled window, its rms, its candidates and their Δ."""
        wide = self._windows.cut(
            traces, self._starts(traces), margin := LOBES + int(self._bound) + 2
        )

        def moved(shifts: Array) -> tuple[Array, Array]:
            return self._scaled(move_back(wide, shifts)[:, :, margin:-margin])

        events, rms = self._scaled(wide[:, :, margin:-margin])
        (rows, figures), size = self._candidates(events), events[0].size
        poor = np.flatnonzero(figures[:, 0, 0] + size > _WORST_RESIDUAL[0] * size)
        inverted = self._candidates(-events[poor])
        is_better = inverted[1][:, 0, 0] + size < _OTHER_SIGN * (figures[poor, 0, 0] + size)
        for values in (events, wide):
            values[poor[is_better]] *= -1
        rows[poor[is_better]], figures[poor[is_better]] = (each[is_better] for each in inverted)
        shifts = -figures[:, 0, 1]
        if self._trials:
            every = (moved(np.full(len(wide), trial))[0] for trial in self._trials)
            scores = [self._candidates(each)[1][:, 0, 0] for each in every]
            shifts = np.take(self._trials, np.argmin(scores, axis=0))
        if self._trials or self._options.method == "fit":  # expand about the shift that was found
            events, rms = moved(shifts)
            rows, figures = self._candidates(events)
        return events, rms, rows, figures[:, :, 1]

    def _residuals(self, events: Array, rows: Array, deltas: Array, variance: Array) -> Array:
        """Each candidate's sum of squares (events, candidates), with the amplitude fitted."""
        method, samples = self._options.method, self._windows.length
        terms = np.empty((1 + self._order, *rows.shape, events[0].size), np.float32)
        self._signals.reshape(len(self._signals), -1).take(rows, 0, terms[0], "clip")
        for matrix, term in zip(self._derivatives, terms[1:], strict=False):
            np.matmul(terms[0].reshape(-1, samples), matrix, out=term.reshape(-1, samples))
        is_chi2, sums = method == "chi2", np.empty(rows.shape, np.float32)
        deltas, jitter = np.where(is_chi2, 0, deltas), is_chi2 * self._jitter**2 / variance
        flat, left = aligned(events.reshape(len(events), -1)), np.empty_like(terms[0, 0, 0])
        sums_of_squares(flat, terms, aligned(deltas), method == "fit", aligned(jitter), left, sums)
        return np.where(rows >= 0, sums, np.inf)

    def _match(self, waveforms: Array) -> Table:
        traces = np.nan_to_num(as_float32(waveforms), posinf=0, neginf=0)
        events, rms, rows, deltas = self._searched(traces)
        size, every = events[0].size, np.arange(len(events))
        noise = (self._options.noise or 0) / rms.clip(min=1e-37)
        variance = (noise**2 if self._options.noise else _white_noise(events)) + 1e-12
        residuals = self._residuals(events, rows, deltas, variance)
        best = residuals.argmin(axis=1)
        reference, least = rows[every, best], residuals[every, best]
        is_other = self._classes[rows] != self._classes[reference, None]
        behind = np.where(is_other, residuals, np.inf).min(axis=1) - least
        shifts = self._corrector.measure(waveforms, self._pulses[reference])

        # The residual that is left once the shift is removed tells whether it is that pulse at all.
        status, scatter = shifts.status, np.maximum(variance, least / size)
        if self._is_timed:
            power = events.var(axis=2).mean(axis=1)
            is_unlike = least / size - 2 * variance > self._worst * power
            status[is_unlike & (status == Status.GOOD)] = Status.POOR_FIT
        period_ns = self._corrector.period_ns if self._is_timed else np.nan
        figures = {
            "shift_ns": shifts.shift * period_ns,
            "shift_sigma_ns": shifts.sigma * period_ns,
            "chi2": shifts.chi2,
            "lead": np.minimum(behind / scatter, _LARGEST_LEAD),
            "amplitude": shifts.amplitude / self._heights[reference],
        }
        is_good = status == Status.GOOD
        figures = {k: np.where(is_good, v, np.nan).astype(np.float32) for k, v in figures.items()}
        return {"status": status, "reference": np.where(is_good, reference, -1)} | figures

    def __call__(self, waveforms: Array) -> Table:
        """The `/events` table of (events, channels, samples), with each label as a column."""
        size = max(_BLOCK_VALUES // (waveforms.shape[1] * self._windows.length), 1)
        given = waveforms if len(waveforms) else np.zeros((1, *waveforms.shape[1:]))
        with np.errstate(all="ignore"):
            parts = [self._match(given[rows]) for rows in blocks(len(given), size)]
        events = take(concatenate_tables(parts), slice(len(waveforms)))
        return events | self._library.labels_of(events["reference"])
