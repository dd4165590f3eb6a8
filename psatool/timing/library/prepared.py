"""A library made ready for one window and one spectrum of noise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psatool.basis.library import Library
from psatool.core.arrays import Array
from psatool.core.filters import LOBES, accurate_derivatives, paper_derivatives
from psatool.core.options import Align, Options, Search
from psatool.core.recording import blocks
from psatool.kernels.preprocess.resample import Resampler
from psatool.kernels.search.library import Rows
from psatool.kernels.timing.interpolate import move_back
from psatool.timing.library.label_means import LabelMeans, has_repeated_labels, label_means
from psatool.timing.library.templates import BinnedEvents, Method, TemplateIndex, block_size
from psatool.timing.library.whitening import Whitener, baseline_variances
from psatool.timing.library.windows import (
    LibraryEdge,
    LibraryWindow,
    edge_of,
    keep_fine_structure,
    many_probes,
)

UNTIMED = ("residue", "chi2")  # the methods that give no shift
_BOUND = 2.5  # samples, or edge widths if that is more
_NOISE_FREE = 2e-4  # of the height; a computed pulse's baseline is smoother, even after rounding
# Photon statistics can make a pulse's edge seem so many of its widths later, or earlier.
_SEEMS_LATE, _SEEMS_EARLY = 8, 3
_HIGHEST_SNR = 1e3  # interpolation is no more accurate than that
_SMOOTHING = 8.0  # a derivative's smoothing is so many widths of the edge times noise over height


class LibraryPulses(NamedTuple):
    """A library's rows at the events' sample period, and what is known of them."""

    waveforms: Array
    classes: Array
    heights: Array
    edge: LibraryEdge
    centres: Array
    noise: Array  # each row's rms
    is_measured: bool


@lru_cache(maxsize=1)  # for the next file of a batch
def pulses_of(library: Library, period_ns: float) -> LibraryPulses:
    given = library.recording
    waveforms = Resampler(given.samples, given.sample_period_ns, period_ns)(library.waveforms)
    edge, heights = edge_of(waveforms), np.ptp(waveforms, axis=2).max(axis=1)
    baselines = edge.baselines(waveforms)
    noise = np.sqrt(baseline_variances(baselines)).clip(min=1e-6 * heights)
    roughness = np.abs(np.diff(baselines, 2)).mean(axis=(1, 2))  # a smooth foot is not noise
    is_measured = bool(np.median(roughness / heights) > _NOISE_FREE)
    centres = edge.centres(waveforms)
    return LibraryPulses(waveforms, library.classes(), heights, edge, centres, noise, is_measured)


def _white_noise(signals: Array) -> Array:
    """Each signal's variance of noise, from its second differences. A pulse moves few of them."""
    return (np.median(np.abs(np.diff(signals, 2)), axis=(1, 2)) / 0.6745) ** 2 / 6


class RunConditions(NamedTuple):
    """All that a `PreparedLibrary` takes from the run."""

    period_ns: float
    at_zero: bool  # the baselines of both the events and the rows are zero
    window: LibraryWindow
    autocorrelation: tuple[float, ...]  # of the noise, for each lag in the window


class PreparedLibrary:
    """The rows in whitened bins, with their index; and, if `is_averaged`, their labels' means."""

    def __init__(
        self, library: Library, conditions: RunConditions, options: Options, is_averaged: bool
    ) -> None:
        period_ns, self._at_zero, self.window, autocorrelation = conditions
        pulses = pulses_of(library, period_ns)
        self._is_aligned, self.is_timed = options.align != Align.NONE, options.method not in UNTIMED
        self.trials = options.trial_shifts(period_ns)
        self._usual_centre = int(np.median(pulses.centres))
        edge, centres = pulses.edge, self._placed(pulses.centres)
        bound = options.max_shift_ns / period_ns if options.max_shift_ns else _BOUND * edge.width
        stride = max(edge.width // 2, 1)
        first, last = -_SEEMS_LATE * edge.width // stride, _SEEMS_EARLY * edge.width // stride
        self.lags = stride * np.arange(first, last + 1)  # by which a faint pulse may be misplaced
        self._margin = max(LOBES + int(bound) + 2, -int(self.lags[0]))

        if is_averaged:  # fewer bins leave less noise in the means
            edge = edge._replace(before=edge.width, after=edge.width)
        bounds = self.window.bins(edge)
        if not pulses.is_measured:
            probes = self.window.cut(
                many_probes(pulses.waveforms), many_probes(centres), self._at_zero
            )
            bounds = keep_fine_structure(bounds, probes)
        # Whitening would stress a single measured row's fast noise, which no derivative follows.
        is_noisy = pulses.is_measured and not is_averaged
        colour = np.array(autocorrelation[: 1 if is_noisy else None])
        self._whitening = Whitener(bounds, colour, self._at_zero)
        rule = accurate_derivatives if options.method == "fit" else paper_derivatives
        # Unsmoothed, a measured row's noise would swamp its derivatives.
        smoothing = edge.width * min(_SMOOTHING * np.median(pulses.noise / pulses.heights), 0.5)
        derivatives = self._whitening.derivatives(rule(len(bounds) - 1), smoothing)
        is_full_scan = options.search == Search.FULL or bool(self.trials)
        jitter = options.jitter_ns / period_ns
        self._middles = (bounds[:-1] + bounds[1:]) / 2 - self.window.before
        self.method = method = Method(
            options.method, derivatives, float(bound), jitter, is_full_scan
        )

        def rows_moved(shifts: Array) -> BinnedEvents:
            parts = []
            for rows in blocks(len(shifts), block_size(pulses.waveforms)):
                wide = self.cut(pulses.waveforms[rows], centres[rows])
                wide = move_back(wide, shifts[rows]) if shifts.any() else wide
                parts.append(self.whitened(wide, pulses.noise[rows]))
            return BinnedEvents(*map(np.concatenate, zip(*parts, strict=True)))

        signals, snr = rows_moved(np.zeros(len(centres)))
        noise = np.minimum(_white_noise(signals), snr**-2) if is_noisy else 0 * snr
        self.rows = TemplateIndex(signals, Rows(pulses.classes, centres), method, noise)
        self.offsets = np.kron(np.eye(signals.shape[1]), self._whitening.offset).astype(np.float32)
        self.means: LabelMeans | None = None
        if is_averaged:
            self.means = label_means(self.rows, rows_moved, self.offsets, method)
        self.templates = self.means.templates if self.means else self.rows
        self.scatters = [self.means.scatter] if self.means else []
        self.spacings = self.templates.spacings()

    def _placed(self, centres: Array) -> Array:
        """Where the windows are centred, for pulses with their edges at `centres`."""
        return centres if self._is_aligned else np.full(len(centres), self._usual_centre)

    def cut(self, pulses: Array, centres: Array) -> Array:
        """The windows of pulses whose edges are at `centres`, with a margin for moving them."""
        return self.window.cut(pulses, self._placed(centres), self._at_zero, self._margin)

    def whitened(self, wide: Array, noise: Array | float, lag: int = 0) -> BinnedEvents:
        """Whiten the windows from `cut`, which have this rms of `noise`, `lag` samples later."""
        bins, rms = self._whitening(wide[:, :, lag + self._margin : lag - self._margin])
        return BinnedEvents(bins, (rms / noise).clip(1e-6, _HIGHEST_SNR))

    def bins_inside(self, centres: Array, samples: int) -> Array:
        """Mask (pulses, bins) the bins that lie within traces of so many `samples`."""
        times = self._placed(centres)[:, None] + self._middles
        return (times > 0) & (times < samples)


@lru_cache(maxsize=4)  # for the next file of a batch
def prepared_library(
    library: Library, conditions: RunConditions, options: Options
) -> PreparedLibrary:
    """Prepare a library with its labels' means if those classify better, and else without."""
    pulses = pulses_of(library, conditions.period_ns)
    if pulses.is_measured and has_repeated_labels(pulses.classes) and options.method not in UNTIMED:
        averaged = PreparedLibrary(library, conditions, options, is_averaged=True)
        if averaged.means:
            return averaged
    return PreparedLibrary(library, conditions, options, is_averaged=False)
