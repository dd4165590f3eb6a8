"""Measure on a run's first events all that its timing depends on: the noise, the variation of the
shapes, the limits of the tests, and the mean pulse if that is the reference.

Each of them needs aligned pulses, and each improves the alignment, so they are measured in rounds.
"""

import numpy as np

from psatool.core.arrays import Array, median_and_sigma
from psatool.core.status import Status
from psatool.kernels.preprocess.traces import as_float32, limits_of
from psatool.kernels.timing.interpolate import move_back
from psatool.kernels.timing.measure import measure_shifts
from psatool.kernels.timing.state import Limits, Shifts, Templates, TimingSettings
from psatool.timing import edges, filters, limits, shapes
from psatool.timing.mean_pulse import aligned_mean, empty_traces, first_guess
from psatool.timing.noise import Noise, baseline_noise, has_tails, white_noise
from psatool.timing.references import LEVEL, SLOPING, ZERO, References, window_for
from psatool.timing.residuals import FEWEST_EVENTS, residuals_of

_MOST_GUESSES, _MOST_ROUNDS = 3, 5
_UNLIKE = 30.0  # times the squared residual that a tenth of the pulses stay below
_SETTLED = 0.2  # of their σ; the rounds end once half of the shifts change by less
# The events that the rounds use have so many samples, but there are at least so many of them.
_MOST_SAMPLES, _FEWEST_ROWS = 100_000, 256
_LEAST_NOISE = 1e-4  # of a typical amplitude; simulated pulses may have none
_COARSEST = 1 / 8  # of a pulse's range; a larger least step is the pulse's, not the digitiser's
_LEAST_COUNTS, _LEAST_SHARE = 1.5, 1e-3  # the rms that makes integers, or floats, differ


def ranges_of(waveforms: Array) -> Array:
    """The range of each event's widest channel; NaN if the event is flat or not finite."""
    with np.errstate(all="ignore"):
        ranges = (waveforms.max(axis=2).astype(float) - waveforms.min(axis=2)).max(axis=1)
    return np.where((ranges > 0) & (ranges < np.finfo(np.float32).max), ranges, np.nan)


def _rows_for(events: Array) -> int:
    """The number of events like these that the rounds use."""
    return max(_MOST_SAMPLES // int(np.prod(events.shape[1:])), _FEWEST_ROWS)


def _most_alike(found: Shifts, is_wanted: Array) -> Array:
    """The wanted rows whose residuals, for their amplitude, are not far beyond the smallest ones.

    Until the noise is known, only that tells a pulse from slow noise.
    """
    rows = np.flatnonzero(is_wanted & (found.status == Status.GOOD))
    shares = found.chi2[rows] * found.noise_scale[rows] / found.amplitude[rows] ** 2
    return rows[shares <= _UNLIKE * np.sort(shares)[len(rows) // 10]] if len(rows) else rows


class Survey:
    """The timing that suits `events`, (rows, channels, samples), which may include bad ones.

    `references` are one pulse for all or, if `each_has_one`, one for each; None stands for the
    events' mean pulse. `at_zero` says that all baselines are zero. `noise_rms` replaces the
    measured level of the noise. With `is_fine`, slow pulses are averaged over half as many samples.
    """

    reference: Array  # the one for all events, which is flat if it is the mean of none
    _is_mean_of_all = False
    pulses: int  # among the events that the last round used, and that belong together
    settings: TimingSettings
    limits: Limits
    run: filters.RunStatistics

    @np.errstate(all="ignore")  # what overflows or is undefined gets a status
    def __init__(
        self,
        events: Array,
        references: Array | None,
        each_has_one: bool,
        at_zero: bool,
        noise_rms: float | None,
        is_fine: bool = False,
    ) -> None:
        self._each_has_one, self._is_mean = each_has_one, references is None
        self._at_zero, self._noise_rms, self._is_fine = at_zero, noise_rms, is_fine
        self._baseline = ZERO if at_zero else LEVEL
        ranges = ranges_of(events)
        rows = np.flatnonzero(np.isfinite(ranges))
        if each_has_one:  # designing each event's filters takes far longer than applying them
            rows = edges.probes_of(rows, _rows_for(events))
        events = events if len(rows) == len(events) else events[rows]
        typical = np.sort(ranges[rows])[len(rows) * 3 // 4] if len(rows) else 1.0
        self._unit = 2.0 ** -np.clip(np.rint(np.log2(typical)), -120, 120)
        steps = np.abs(np.diff(as_float32(edges.probes_of(events)[:8, :, :1000])))
        self._step = float(steps[steps > 0].min(initial=np.inf))
        self._step = self._step if self._step < _COARSEST * typical else 0.0
        self._empty = empty_traces(events)
        if references is None and len(rows):
            found = self._begin_with_mean(events)
        else:
            if references is None or not len(references):
                references = np.zeros((1, *events.shape[1:]), np.float32)
            elif each_has_one and len(rows):
                references = references[rows]
            found = self._begin(events, references)
        self._find_clipping(events, found.amplitude)
        is_pulse = np.zeros(len(events), bool)
        is_pulse[
            _most_alike(found, ~is_pulse) if not each_has_one else np.isfinite(found.shift)
        ] = True
        rows = np.flatnonzero(found.status != Status.NOISE_ONLY)
        rows = edges.probes_of(rows if len(rows) else np.arange(len(events)), _rows_for(events))
        if each_has_one and len(rows):
            self.reference = self.reference[rows]
        if each_has_one or self._is_mean:
            self._prepared = self._prepare(self.reference)
        self._refine(events[rows], found.shift[rows], found.amplitude[rows], is_pulse[rows])
        if self._is_mean and self.pulses and self._prepared.is_mostly_noise:
            # The events that are in such a mean would match their own noise there.
            self.pulses, self.reference = 0, np.zeros_like(self.reference)
            self._prepared = self._prepare(self.reference)

    @np.errstate(all="ignore")
    def templates(self, references: Array | None = None, with_terms: bool = False) -> Templates:
        """Design the filters for these `references`, by default for the survey's own."""
        prepared = self._prepared if references is None else self._prepare(references)
        return filters.design(prepared, self.run, self._taps, with_terms)

    @property
    def needs_finer_bins(self) -> bool:
        """Whether the survey has stopped, and should be made again with `is_fine`. The timing of
        varying shapes rests on the foot of the edge, which is sharper than the rest of it."""
        can_refine = self._window.binning > 1 and not (self._is_fine or self._each_has_one)
        return can_refine and bool(self.run.variation and self.run.variation.errors.any())

    def _prepare(self, references: Array) -> References:
        is_shared = not self._each_has_one
        return References(references, self._window, self.run.noise, self._baseline, is_shared)

    def _in_bins(self, traces: Array) -> Array:
        traces = as_float32(traces)
        bins = edges.binned(traces - traces[:1, :, :1], self._window.binning)
        return np.multiply(bins, np.float32(self._unit), out=bins)

    def _use(self, noise: Noise, probes: Array) -> None:
        """Adopt this `noise`, which the binned events `probes` have, and the present reference."""
        # A baseline may rest on one of the digitiser's steps, but a pulse is rounded to them.
        of_rounding = (self._step * self._unit) ** 2 / 12 / np.sqrt(self._window.binning)
        variance = noise.variance.clip(min=max((_LEAST_NOISE * self.run.typical) ** 2, of_rounding))
        if self._noise_rms:
            variance[:] = (self._noise_rms * self._unit) ** 2 / self._window.binning
        self.run = self.run._replace(noise=noise._replace(variance=variance))
        self.limits = limits.with_noise(
            self.limits, self.run.noise, None if self._noise_rms else probes
        )
        self._prepared = self._prepare(self.reference)
        self._taps = filters.search_taps(self._prepared, self.run)

    def _begin(self, events: Array, references: Array) -> Shifts:
        """Time `events` as if all shapes were alike, with hardly any test. The noise is taken to be
        white, unless there are empty traces to measure it on."""
        channels, samples = events.shape[1:]
        self.reference = references
        self._window = window = window_for(references, samples, self._is_fine)
        self.settings = TimingSettings(
            self._at_zero,
            window.binning,
            window.stride,
            self._unit,
            window.length,
            not self._each_has_one,
        )
        self.limits = limits.no_limits(
            channels, samples // window.binning // window.stride, window.length
        )
        probes = self._in_bins(edges.probes_of(events))
        self._white = white_noise(probes)
        self.run = filters.RunStatistics(
            self._white, np.array([0.25]), 1.0, None, not self._each_has_one
        )
        empty = self._in_bins(self._empty)
        self._first_noise = (
            baseline_noise(empty, np.full(len(empty), empty.shape[2])) or self._white
        )
        self._use(self._first_noise, probes[:0])
        return measure_shifts(events, self.settings, self.templates(), self.limits)

    def _begin_with_mean(self, events: Array) -> Shifts:
        """As `_begin`, from a guess at the mean pulse. `reference` becomes a better one."""
        guess = first_guess(events)
        for _ in range(_MOST_GUESSES):
            found = self._begin(events, guess)
            rows = _most_alike(found, found.amplitude > 0)
            if not len(rows):
                break
            self._is_mean_of_all = len(rows) > 0.99 * len(events)
            rows = edges.probes_of(rows, _FEWEST_ROWS)
            chosen = events[rows], found.shift[rows], found.amplitude[rows]
            self.reference = guess = aligned_mean(*chosen, self._at_zero)
            # A guess from weak pulses may have had the time scale of their noise.
            if self._window.is_like(window_for(guess, events.shape[2], self._is_fine)):
                break
        return found

    def _find_clipping(self, events: Array, amplitudes: Array) -> None:
        rms = np.sqrt(self._white.variance * self._window.binning) / self._unit
        least = _LEAST_COUNTS if events.dtype.kind in "iu" else _LEAST_SHARE / self._unit
        rails = limits.find_rails(events, amplitudes, rms, limits_of(events.dtype))
        self.limits = self.limits._replace(rails=rails, is_noisy=bool(rms[0] > least))

    def _refine(self, events: Array, shifts: Array, amplitudes: Array, is_pulse: Array) -> None:
        """Measure everything in rounds, from these first results on."""
        bins, members = self._in_bins(events), np.flatnonzero(is_pulse)
        timed = np.flatnonzero(np.isfinite(shifts))
        if self._baseline == LEVEL and has_tails(bins[timed], self._baseline_ends(timed, shifts)):
            self._baseline = SLOPING
        self._measure_noise(bins, members, shifts, amplitudes)
        for number in range(1, _MOST_ROUNDS + 1):
            templates = self.templates()
            found = measure_shifts(events, self.settings, templates, self.limits, None, True)
            members = self._measure_usual(found, templates)
            self.pulses, moves = len(members), (found.shift - shifts)[members]
            shifts, amplitudes = found.shift, found.amplitude
            if number == _MOST_ROUNDS or not len(members) or self.needs_finer_bins:
                break
            if number > 1:
                moves = np.abs(moves - median_and_sigma(moves)[0]) / found.sigma[members]
                if median_and_sigma(moves)[0] < _SETTLED:
                    break
            elif not (self.run.shapes_vary or len(self.run.noise.predictor)) and (
                # A first mean that was made from all events will do if they belong together.
                not self._is_mean or (self._is_mean_of_all and len(members) == len(events))
            ):
                break
            if self._is_mean:
                chosen = events[members], shifts[members], amplitudes[members]
                self.reference = aligned_mean(*chosen, self._at_zero)
            self._measure_noise(bins, members, shifts, amplitudes)

    def _baseline_ends(self, rows: Array, shifts: Array) -> Array:
        """The bin, safely before its pulse, up to which each of these `rows` is baseline."""
        onsets = (self._prepared.starts + self._prepared.onsets)[rows * self._each_has_one]
        ends = onsets + shifts[rows] / self._window.binning
        return ends - np.clip(0.1 * ends, 1, 4 * self._window.edge.width + 8)

    def _measure_noise(self, bins: Array, rows: Array, shifts: Array, amplitudes: Array) -> None:
        """Measure the noise before the pulses of these `rows` of the binned events."""
        prepared, window = self._prepared, self._window
        own = rows if self._each_has_one else 0 * rows
        bins, lags = bins[rows], shifts[rows] / window.binning
        baselines, of_references = bins, 0.0
        if self._each_has_one and len(rows):
            # An event and its own reference may share some of their noise, which then does no harm.
            sizes = amplitudes[rows] * prepared.ranges[own] * self._unit
            models = edges.cut(prepared.pulses[own], -np.rint(lags).astype(int), bins.shape[2])
            models = move_back(models, np.rint(lags) - lags)
            baselines = bins - models * sizes[:, None, None].astype(np.float32)
            of_references = np.mean(
                np.sort(sizes**2 * prepared.noise[own])[: len(rows) * 9 // 10 + 1]
            )
        noise = baseline_noise(baselines, self._baseline_ends(rows, shifts))
        if noise:
            variance = np.maximum(noise.variance - of_references, noise.variance / 2)
            noise = noise._replace(variance=variance)
        self._use(noise or self._first_noise, edges.probes_of(bins))

    def _measure_usual(self, found: Shifts, templates: Templates) -> Array:
        """Measure the shapes and the limits. Returns the rows of the pulses that belong
        together."""
        left = residuals_of(found, templates, self.settings, self.limits, self._is_mean)
        if left.is_member.sum() >= FEWEST_EVENTS:
            prepared = self._prepared
            if self._each_has_one:  # the most ordinary reference stands for all
                windows = prepared.windows[left.rows]
                distances = ((windows - windows.mean(axis=0)) ** 2).sum(axis=(1, 2))
                prepared = self._prepare(self.reference[[left.rows[distances.argmin()]]])
            variation = shapes.variation_of(left, prepared, self.run.noise.variance)
            if self._is_mean:  # the next mean will have no mismatch
                variation.mismatch[:] = 0
            sizes = left.sizes[left.is_member]
            self.run = filters.run_of(self.run.noise, sizes, variation, not self._each_has_one)
        self.limits = limits.with_usual(self.limits, left, self.run, self._taps)
        return left.rows[left.is_member]
