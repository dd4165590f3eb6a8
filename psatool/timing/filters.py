"""Design the filters that find a pulse, and that measure its amplitude and its time.

Each is the generalised least-squares solution for the run's noise and the variation of its shapes.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.core.filters import paper_derivatives
from psatool.kernels.timing import state
from psatool.kernels.timing.state import Templates, whole_vectors
from psatool.timing import edges
from psatool.timing.family import timing_weights
from psatool.timing.noise import Noise
from psatool.timing.references import LEVEL, ZERO, References, baseline_shapes, transformed
from psatool.timing.shapes import ShapeVariation

_SHAPE_IN_SEARCH = 0.01  # of a typical amplitude; the search takes any sample to be that far off
# No reference is exact to better than this share of the amplitude. Without that, the filters would
# rely on frequencies at which smooth noise happens to be absent.
_INEXACT = 0.002
_CLEAR = 20.0  # σ of the search filter; a longer filter would not find such a pulse any better
_SHORT_ENOUGH = 0.85  # of the whole window's signal-to-noise ratio, for weaker pulses
_AMBIGUOUS = 0.7  # a filter with a side lobe of this height might find the wrong one
_CLASS_RATIO, _MOST_CLASSES = 2.0, 10  # of amplitude
_PASSED = (
    0.35  # of the samples' variance; the errors of interpolation, its usual cause, partly cancel
)
_EDGE_POWER = 0.05  # the share of p.p that comes before the edge, and after it


class RunStatistics(NamedTuple):
    """A run's noise, amplitudes and shapes. Amplitudes are as in `TimingSettings.unit`."""

    noise: Noise
    # Each class of amplitude has its own timing filter. These are their middles. If there are
    # several, the first class has the least-squares filter, for pulses on which the others fail.
    amplitudes: Array
    typical: float  # the median amplitude
    variation: ShapeVariation | None  # of the shapes about the references, once it is known
    is_shared: bool = True  # whether all events have one reference; else all get least squares

    @property
    def shapes_vary(self) -> bool:
        """Whether the shapes vary enough, if only by sampling, that least squares may not do
        best."""
        if not (variation := self.variation):
            return False
        is_aliased = variation.interpolation[0] > variation.interpolation[variation.family.plain]
        return bool(variation.errors.any() or is_aliased)

    def factors(self, amplitudes: Array) -> Array:
        """The factors on the `variation`'s variances for pulses of these `amplitudes`."""
        return (amplitudes / self.typical) ** (self.variation.exponent if self.variation else 0.0)


def run_of(
    noise: Noise, sizes: Array, variation: ShapeVariation | None, is_shared: bool
) -> RunStatistics:
    """Describe a run whose pulses have the amplitudes `sizes`."""
    low, typical, high = np.sort(sizes)[[len(sizes) // 50, len(sizes) // 2, -1 - len(sizes) // 50]]
    run = RunStatistics(
        noise, np.array([low]), variation.typical if variation else typical, variation, is_shared
    )
    count = min(int(np.log(high / low) / np.log(_CLASS_RATIO)) + 2, _MOST_CLASSES)
    classes = np.r_[low, np.geomspace(low, high, count)] if run.shapes_vary else run.amplitudes
    return run._replace(amplitudes=classes)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("nct,nct->n", a, b)


def _padded(weights: Array) -> Array:
    out = aligned_zeros((*weights.shape[:-1], whole_vectors(weights.shape[-1])))
    out[..., : weights.shape[-1]] = weights
    return out


def _noise_by_channel(weights: Array, references: References) -> Array:
    """The variance, (filters, channels), that noise of variance 1 gives in the filters' output."""
    correlation = references.correlation(weights.shape[2])
    return np.einsum("nct,nct->nc", transformed(weights, correlation), weights)


def _noise_of(weights: Array, references: References, variance: Array) -> Array:
    """The variance of each filter's output, for noise with this `variance` in each channel."""
    return _noise_by_channel(weights, references) @ variance


def search_filters(references: References, run: RunStatistics, taps: int) -> tuple[Array, Array]:
    """Matched filters of `taps` strides round each edge, and the rms of their noise over their
    response to the reference."""
    window, variance = references.window, run.noise.variance
    bins = taps * window.stride
    latest = references.starts + max(window.length - bins, 0)
    starts = np.clip(references.peaks - bins // 2, references.starts, latest)
    pulses = edges.binned(edges.cut(references.pulses, starts, bins), window.stride)
    correlation = edges.binned(
        edges.binned(references.correlation(bins), window.stride).T, window.stride
    )
    floor = (_SHAPE_IN_SEARCH * run.typical) ** 2
    covariance = correlation * variance.mean() + floor * np.eye(taps) / window.stride
    weights = transformed(pulses, _precision(covariance, LEVEL))
    weights /= (variance + floor)[:, None]
    weights /= _dots(weights, pulses)[:, None, None]
    by_channel = np.einsum("nct,nct->nc", transformed(weights, correlation), weights)
    return weights, np.sqrt(by_channel @ variance)


def _is_ambiguous(references: References, weights: Array) -> bool:
    """Whether the first reference gives a search filter of these `weights` two peaks of like
    height."""
    stride, taps = references.window.stride, weights.shape[1]
    pulse = edges.cut(
        references.pulses[:1], references.peaks[:1] - 2 * taps * stride, 4 * taps * stride
    )
    response = np.abs(sum(map(np.correlate, edges.binned(pulse[0], stride), weights)))
    is_peak = (response[1:-1] > response[:-2]) & (response[1:-1] >= response[2:])
    lobes = np.sort(np.r_[0, 0, response[1:-1][is_peak]])
    return bool(lobes[-2] >= _AMBIGUOUS * lobes[-1])


def search_taps(references: References, run: RunStatistics) -> int:
    """The length, in strides, of the shortest search filter that finds the run's pulses as a long
    one would. It is a multiple of 4."""
    window = references.window
    width = window.edge.width / window.stride
    longest = max(
        min(window.length, references.pulses.shape[2] // 2 + 4) // window.stride // 4 * 4, 4
    )
    taps, least = 4 * int(np.ceil(max(3 * width, 12) / 4)), None
    of_sample = run.variation.variance.max() if run.variation else 0.0
    # Each of many references may have several edges, which only the whole window tells apart.
    while taps < longest and run.is_shared:
        weights, noise = search_filters(references, run, taps)
        if not _is_ambiguous(references, weights[0]):
            of_shapes = np.sqrt(of_sample * width / taps)
            if _CLEAR * np.hypot(noise[0] / run.amplitudes[0], of_shapes) < 1:
                return taps
            least = least or search_filters(references, run, longest)[1][0]
            if _SHORT_ENOUGH * noise[0] < least:
                return taps
        taps = 4 * int(np.ceil(1.5 * taps / 4))
    return longest


def _precision(covariance: Array, baseline: int) -> Array:
    """The inverse of `covariance`, made blind to the shapes that this kind of `baseline` may
    have."""
    inverse, free = np.linalg.inv(covariance), baseline_shapes(baseline, len(covariance))
    weighted = free @ inverse
    return inverse - weighted.T @ np.linalg.solve(weighted @ free.T, weighted)


def _amplitude_filters(references: References, run: RunStatistics, weighted: Array) -> Array:
    """The weights that give the amplitude. `weighted` are those for pulses of one shape."""
    window, weights = references.window, weighted.copy()
    has_started = np.arange(window.length) >= references.onsets[0]
    for channel, variance in enumerate(
        run.variation.variance if run.variation and run.is_shared else ()
    ):
        if variance.any():
            # Pulses that are aligned on their foot agree there, whatever their amplitude. And
            # neighbouring samples vary together, so each counts for less than its variance says.
            scatter = np.maximum(variance, 0.1 * variance.max() * has_started)
            scatter = np.diag(scatter * run.typical**2 * window.edge.width)
            noise = references.correlation(window.length) * run.noise.variance[channel]
            inverse = _precision(noise + scatter, references.baseline)
            weights[0, channel] = inverse @ references.windows[0, channel]
    weights /= _dots(weights, references.windows)[:, None, None]
    return weights


def _timing_by_class(
    references: References, run: RunStatistics, variation: ShapeVariation, amplitude: Array
) -> tuple[Array, Array]:
    """Choose each class's timing filter, (classes, channels, window), from the family. Also returns
    the variance of the shift that the shapes cause. `amplitude` is the filter for that."""
    family, classes = variation.family, np.arange(len(run.amplitudes))
    of_shapes = np.outer(run.factors(run.amplitudes), variation.errors) + variation.interpolation
    of_noise = (
        _noise_of(family.weights, references, run.noise.variance) / run.amplitudes[:, None] ** 2
    )
    # Noise that reaches the depth makes a false crossing, a part of the edge too early.
    false = (references.window.edge.width / 3) ** 2 * np.exp(-(family.depths**2) / (2 * of_noise))
    of_shapes[:, 1:] += false[:, 1:]
    best = ((of_noise + of_shapes) * family.handicaps).argmin(axis=1)
    best[0] = 0
    # If the reference is not the pulses' mean, each filter sees another offset in time.
    offsets = np.tensordot(family.weights[best], variation.mismatch)
    weights = family.weights[best] - np.multiply.outer(offsets - offsets[-1], amplitude)
    return weights, of_shapes[classes, best]


def design(references: References, run: RunStatistics, taps: int, with_terms: bool) -> Templates:
    """Make the filters of each reference. `with_terms` adds what the paper's formulas need."""
    windows, window, variance = references.windows, references.window, run.noise.variance
    rows, classes = len(windows), len(run.amplitudes)
    covariance = references.correlation(window.length)
    if len(run.noise.predictor):
        floor = (_INEXACT * run.typical) ** 2 / variance.mean()
        covariance = covariance + floor * np.eye(window.length)
    inverse = _precision(covariance, references.baseline)
    scale = (1 / variance)[:, None].astype(np.float32)
    weighted = transformed(windows, inverse) * scale
    amplitude = _amplitude_filters(references, run, weighted)
    variances = np.zeros((rows, classes, 2))
    if run.variation and run.shapes_vary and run.is_shared:
        timing, variances[0, :, 1] = _timing_by_class(references, run, run.variation, amplitude[0])
        timing = timing[None]
        # The family may be that of an earlier mean pulse, and must give zero on the present one.
        timing -= np.einsum("nkct,nct->nk", timing, windows)[..., None, None] * amplitude
    else:
        slopes = transformed(references.slopes, inverse) * scale
        timing = timing_weights(weighted, slopes, references)[:, None]
        if run.variation:
            errors, interpolation = run.variation.errors[0], run.variation.interpolation[0]
            # Whatever the family shows, some of each sample's own variance passes the filter.
            passed = _PASSED * np.einsum("nkct,ct->nk", timing**2, run.variation.variance)
            variances[:, :, 1] = np.maximum(errors, passed) * run.factors(run.amplitudes)
            variances[:, :, 1] += interpolation
    by_channel = _noise_by_channel(timing.reshape(-1, *windows.shape[1:]), references)
    by_channel = by_channel.reshape(*timing.shape[:3])
    variances[:, :, 0] = by_channel @ variance
    variances[:, :, 1] += by_channel.sum(axis=2) * references.noise[:, None]
    search, search_noise = search_filters(references, run, taps)

    def centred(traces: Array) -> Array:
        return (
            traces if references.baseline == ZERO else traces - traces.mean(axis=-1, keepdims=True)
        )

    steepness = np.cumsum(np.einsum("nct,nct->nt", references.slopes, references.slopes), axis=1)
    first, last = (
        references.starts + (steepness >= share * steepness[:, -1:]).argmax(axis=1)
        for share in (_EDGE_POWER, 1 - _EDGE_POWER)
    )
    constants = np.zeros((rows, state.CONSTANTS))
    constants[:, state.SEARCH_NOISE] = search_noise
    constants[:, state.SEARCH_GAIN] = np.einsum("nct->n", np.abs(search))
    constants[:, state.AMPLITUDE_NOISE] = np.sqrt(_noise_of(amplitude, references, variance))
    constants[:, state.OWN_NOISE] = references.noise
    constants[:, state.POWER] = _dots(centred(windows), windows)
    constants[:, state.SLOPE_POWER] = steepness[:, -1]
    # An event may lie a little nearer to an end of its trace than its reference does.
    slack, width = window.edge.width + 1, window.edge.width
    constants[:, state.FIRST] = np.maximum(first - width, slack)
    constants[:, state.LAST] = np.minimum(last + width, references.pulses.shape[2] - 1 - slack)
    constants[:, state.RANGE] = references.ranges
    terms = np.zeros((0, 4, *windows.shape[1:]), np.float32)
    if with_terms:
        derivatives = map(references.derivatives, paper_derivatives(references.wide.shape[2]))
        terms = centred(np.stack([windows, *derivatives], axis=1))
    return Templates(
        np.ascontiguousarray(references.pulses),
        np.where(np.isfinite(references.ranges), references.starts, -1),
        search,
        _padded(amplitude),
        _padded(timing),
        variances,
        constants,
        _padded(terms),
        np.einsum("nict,njct->nij", terms, terms, dtype=float, order="C"),
    )
