"""What the kernel that times pulses is given, and what it works in.

Three of the `TimingSettings` set the scales. Times are in *bins*: the mean of `binning` samples,
which is 1 unless the pulses are slow. The search for the pulse needs less detail, and works in
*strides* of `stride` bins. References have a range of 1, so an amplitude is a pulse's range, in
counts times `unit`.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.runtime.simd import LANES

FIT, TAYLOR2, TAYLOR3, SCALAR, EXHAUSTIVE = range(5)
CONSTANTS = 9
(  # the columns of `Templates.constants`
    SEARCH_NOISE,  # the rms noise of the search filter's output
    SEARCH_GAIN,  # the most that it gives for values of size 1
    AMPLITUDE_NOISE,  # the rms noise of the amplitude
    OWN_NOISE,  # the variance of the reference's own noise
    POWER,  # s0.s0 in the window
    SLOPE_POWER,  # p.p
    FIRST,  # the first and the last bin of the reference that an event must hold
    LAST,
    RANGE,  # the reference's range before it was scaled
) = range(CONSTANTS)


class TimingSettings(NamedTuple):
    """The layout of the traces, and the method."""

    at_zero: bool  # whether the baselines are known to be zero
    binning: int  # a power of two
    stride: int  # likewise
    unit: float  # a power of two that brings a typical pulse's range near 1
    window: int  # the bins that are compared
    is_shared: bool  # whether all events have the same reference
    method: int = FIT  # or TAYLOR2, TAYLOR3, SCALAR or EXHAUSTIVE
    align: bool = True
    same_scale: bool = False  # whether the events have the reference's amplitude, as in the paper
    bound: float = np.inf  # the largest shift after alignment, in bins
    trials: Array = np.zeros(0)  # the shifts that EXHAUSTIVE tries, in bins


class Templates(NamedTuple):
    """The filters of one reference, or of one for each event. Filters are padded with zeros."""

    pulses: Array  # (references, channels, bins)
    start: Array  # (references,) the window's first bin; -1 if the reference is unusable
    search: Array  # (references, channels, taps) a short matched filter, to find the pulse
    amplitude: Array  # (references, channels, window) weights that give the amplitude
    timing: Array  # (references, classes, channels, window) weights whose sum is 0 at the shift
    variances: Array  # (references, classes, 2) of that sum: from noise, and from shapes over A²
    constants: Array  # (references, CONSTANTS)
    terms: Array  # (references, 4, channels, window) the paper's s0, p, q and r, if it is used
    products: Array  # (references, 4, 4) their dot products


class Limits(NamedTuple):
    """What is usual in a run, as measured on its first events."""

    noise: Array  # (channels,) the variance of a bin
    roughness: float  # the usual mean |second difference|; 0 if the noise is given
    roughest: float  # a second difference counts no more than this, since it may be the pulse's
    is_noisy: bool  # whether noise would make the samples of a flat top differ
    rails: Array  # (channels, 2) the lowest and the highest value that the digitiser gives
    classes: Array  # the amplitudes at which each class but the first begins
    variation: Array  # (classes,) the factor on the shapes' variance in each class
    shapes: Array  # (channels, window) the variance of the shapes, for an amplitude of 1
    ripple: Array  # (2 x strides,) the same for the search filter, with its peak in the middle
    usual_chi2: float  # a χ² above this widens the uncertainty
    worst_residual: float  # the share of a pulse's power that a good fit may leave


class Shifts(NamedTuple):
    """One row per event. An event that is not good may have values too."""

    status: Array
    shift: Array  # samples by which the event is late
    sigma: Array  # uncertainty of `shift`, in samples
    chi2: Array
    amplitude: Array  # the factor on the reference
    noise_scale: Array  # the factor on the run's variance of the noise
    # These two have one row, as scratch, unless the run's statistics are being measured.
    residuals: Array  # (rows, channels, window)
    ripples: Array  # (rows, 2 x strides) what the pulse leaves of the search filter's output


class Scratch(NamedTuple):
    """In each array, time 0 is at the index `pad`."""

    pad: int
    length: int  # of an event, in samples
    bins: int
    strides: int
    samples: Array  # (channels, samples) the event, less `origins`
    origins: Array  # (channels,)
    extremes: Array  # (channels, 2) the lowest and the highest sample, as recorded
    event: Array  # (channels, bins) scaled by `TimingSettings.unit`
    reference: Array  # (channels, bins)
    strided: Array  # (channels, strides) the event or the reference, for the search
    responses: Array  # (2, strides) the search filter's output for the event and for the reference
    residuals: Array  # (1, channels, window) of trial shifts
    lags: Array  # (LANES,) the timing filter's output at consecutive lags
    between: Array  # (2 x LANES,) that output, interpolated between two lags
    highest: Array  # (classes,) the peak of each timing filter's output for the reference
    peak: Array  # (2,) the time and the height of the reference's response, which is scaled to 1


class Timer(NamedTuple):
    """All that timing an event needs. The kernel passes it on by its address."""

    settings: TimingSettings
    templates: Templates
    limits: Limits
    work: Scratch


class FoundPulse(NamedTuple):
    """An event's pulse, as the search filter has found it."""

    reference: int  # its row of `Templates`
    time: float  # of the filter's peak, in strides
    height: float  # of that peak
    shift: float  # in bins, from the same peak of the reference
    amplitude: float
    kind: int  # its class of amplitude
    noise_scale: float  # the factor on the run's variance of the noise


def whole_vectors(length: int) -> int:
    """Round a length up to a multiple of LANES."""
    return -(-length // LANES) * LANES


def new_scratch(samples: int, templates: Templates, settings: TimingSettings) -> Scratch:
    classes, (channels, reference_bins) = templates.timing.shape[1], templates.pulses.shape[1:]
    pad = whole_vectors(settings.window) + 6 * LANES
    width = whole_vectors(samples) + 2 * pad
    reference_width = whole_vectors(reference_bins) + 2 * pad
    bins = samples // settings.binning
    return Scratch(
        pad,
        samples,
        bins,
        bins // settings.stride,
        aligned_zeros((channels, width)),
        np.zeros(channels, np.float32),
        np.zeros((channels, 2), np.float32),
        aligned_zeros((channels, width)),
        aligned_zeros((channels, reference_width)),
        aligned_zeros((channels, max(width, reference_width) * (settings.stride > 1))),
        aligned_zeros((2, max(whole_vectors(bins) + 2 * pad, reference_width))),
        aligned_zeros((1, channels, whole_vectors(settings.window))),
        aligned_zeros((LANES,)),
        aligned_zeros((2 * LANES,)),
        np.zeros(classes),
        np.zeros(2),
    )
