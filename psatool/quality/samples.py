"""Find and correct the faults that the samples show by themselves, with no basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import FaultError
from psatool.core.recording import Recording
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.quality.clipping import find_clipping, find_suppression
from psatool.quality.corrections import Correction, Discard, EstimateBaselines, Step, Text
from psatool.quality.pick_up import find_pick_up
from psatool.quality.spans import Masks, best_span, spread, typical_noise

_MOST_LOOKED_AT, _FOR_MEDIAN = 1000, 200  # events of a chunk that are searched; that give a level
_RARE, _FEWEST_EVENTS = 0.003, 3  # share and count; a rarer fault is left to each event's status
_SPIKE_SIGMAS = 10.0  # of the noise: the least step up to a spike, and down again
_SPIKE_SLOPES = 2.5  # times the steps beside it, which a spike must also exceed; a pulse does not
_NOISE_PER_STEP = 0.8  # a channel's noise over its median step, a little under the Gaussian 1.05
_NOISE_FLOOR = 1e-3  # of the pulses' height, so that noise-free traces show no spikes
_SHORTEST_REPEAT = 8  # samples; fewer equal ones on every channel are not taken for padding
_SHORTEST_TRACE = 16  # samples that must be left, as preprocessing needs them
_NOISY_CHANNELS = 0.8  # the share of channels that must vary just inside the padding
_UNPADDED_PERCENT = 90  # of events, in which the common samples are no padding
_GAP_EVENTS = 0.02  # the share of events with single NaNs, above which they are worth filling
_NAN_WEIGHT = 0.1  # evidence against a channel of NaN from a finite trace; for it, a NaN gives 1
_SMALLEST_RANGE = 1000  # counts; no digitiser has under 10 bits
_WRAP, _WRAP_TOLERANCE = 0.8, 0.05  # of the range: the least jump, and a median jump's shortfall
_LARGEST_SAMPLE = 1e15  # counts; an event beyond it would overflow float32 when squared
_BASELINE_EVENTS = 20  # for a median of baselines that the noise cannot move
_BASELINE_SIGMAS, _BASELINE_SHARE = 1.5, 0.02  # of noise and of height: an offset that harms fits
_AXES_ROWS, _AXES_SAMPLES = 8, 2000  # the fewest rows that show a trend; the most samples looked at
_AXES_RATIO, _AXES_SHARE = 5.0, 0.3  # squared steps in time: over those across rows; over variance


def _is_common(affected: Any) -> bool:
    return bool(np.count_nonzero(affected) >= max(_FEWEST_EVENTS, _RARE * len(affected)))


class Unpad(Correction):
    """Replaces padding by the nearest true sample. `extent` tells the fit where to cut."""

    step = Step.UNPAD
    text = Text("the traces are padded", "were cut back to their samples", "store them unpadded")

    @staticmethod
    def _length_of_pad(traces: Array) -> Array:
        """Count each event's padding at the end: one value everywhere, or last samples repeated."""
        last = traces[:, :, -1:]
        same = ((traces == last) | (np.isnan(traces) & np.isnan(last))).all(axis=1)
        count = np.argmin(same[:, ::-1], axis=1)
        filled = ((last == last[:, :1]) | np.isnan(last)).all(axis=(1, 2))
        inside = traces[np.arange(len(traces))[:, None], :, -count[:, None] - np.arange(1, 5)]
        noisy = np.count_nonzero(np.ptp(inside, axis=1), axis=1) > _NOISY_CHANNELS * traces.shape[1]
        # A pulser that saturates every channel has already risen part of the way.
        risen, whole = (np.abs(end - traces[:, :, 0]) for end in (inside[:, 0], last[:, :, 0]))
        is_pulse = ((risen > whole / 4) & (whole > 0)).all(axis=1)
        pad = np.where(filled, count, np.where(count > _SHORTEST_REPEAT, count - 1, 0))
        return np.where(noisy & ~is_pulse & (pad <= traces.shape[2] - _SHORTEST_TRACE), pad, 0)

    @classmethod
    def extent(cls, traces: Array) -> tuple[Array, Array]:
        """Return each event's first true sample, and the one after its last."""
        with np.errstate(invalid="ignore"):
            stop = traces.shape[2] - cls._length_of_pad(traces)
            first = cls._length_of_pad(traces[:, :, ::-1])
        return np.where(stop - first < _SHORTEST_TRACE, 0, first), stop

    def apply(self, traces: Array) -> Array:
        first, stop = self.extent(traces)
        times = np.arange(traces.shape[2]).clip(first[:, None], stop[:, None] - 1)
        traces[:] = np.take_along_axis(traces, times[:, None], axis=2)
        return stop - first < traces.shape[2]


class FillGaps(Correction):
    """Replaces single samples that are not finite by the mean of their neighbours."""

    step = Step.FILL_GAPS
    text = Text(
        "single samples are NaN or infinite", "were interpolated", "check what wrote the file"
    )

    def apply(self, traces: Array) -> Array:
        event, channel, t = np.nonzero(~np.isfinite(traces))
        last = traces.shape[2] - 1
        before, after = (
            traces[event, channel, last - np.abs(last - np.abs(t + k))] for k in (-1, 1)
        )
        traces[event, channel, t] = (before + after) / 2
        return np.isin(np.arange(len(traces)), event)


class Unwrap(Correction):
    """Removes the jumps of samples that wrap round at `value` bits."""

    step = Step.UNWRAP
    text = Text(
        "the samples wrap round at {value:.0f} bits, as unsigned ones do if stored as signed",
        "were unwrapped",
        "store them in the digitiser's own type",
    )

    def apply(self, traces: Array) -> Array:
        period = np.float32(2**self.value)
        turns = np.round(np.diff(traces, axis=2) / period)
        traces[:, :, 1:] -= period * turns.cumsum(axis=2)
        # A baseline of zero stays zero, and the others are measured anyway.
        traces -= period * np.round(traces[:, :, :1] / period)
        return np.asarray(turns.any(axis=(1, 2)))


@dataclass(frozen=True)
class Despike(Correction):
    """Replaces wild samples by the mean of their neighbours. `value` is the noise, in counts."""

    step = Step.DESPIKE
    text = Text("single samples are wild", "were interpolated", "check the digitiser's links")

    def apply(self, traces: Array) -> Array:
        event, channel = np.nonzero(~(extremes_of(traces).spike <= _SPIKE_SIGMAS * self.value))
        steps, last = np.diff(traces[event, channel], axis=1), traces.shape[2] - 1
        large = np.abs(steps) > _SPIKE_SIGMAS * self.value
        turning = large[:, 1:] & large[:, :-1] & (steps[:, 1:] * steps[:, :-1] < 0)
        which, t = np.nonzero(np.hstack([large[:, :1], turning, large[:, -1:]]))
        event, channel = event[which], channel[which]
        near = last - np.abs(last - np.abs(t[:, None] + np.arange(-2, 3)))  # mirrored at the ends
        values = traces[event[:, None], channel[:, None], near]
        sizes = np.abs(np.diff(values, axis=1))
        jump, around = sizes[:, 1:3].min(axis=1), sizes[:, ::3].max(axis=1)
        usual = np.median(np.abs(steps[which]), axis=1)  # a channel may be noisier
        noise = np.maximum(self.value, _NOISE_PER_STEP * usual)
        wild = jump > _SPIKE_SIGMAS * noise + _SPIKE_SLOPES * around
        traces[event[wild], channel[wild], t[wild]] = values[wild, 1:4:2].mean(axis=1)
        return np.isin(np.arange(len(traces)), event[wild])


def _find_padding(traces: Array) -> Iterator[Correction]:
    ends = traces[:, :, [0, 1, -2, -1]]
    repeats = (ends[:, :, ::2] == ends[:, :, 1::2]).all(axis=1)
    repeats |= np.isnan(ends[:, :, ::3]).all(axis=1)
    level = (np.ptp(ends, axis=1) == 0).any(axis=1)
    if traces.shape[1] > 1 and _is_common(repeats.any(axis=1) | level):
        first, stop = Unpad.extent(traces)
        if _is_common(stop - first < traces.shape[2]):
            yield Unpad("padding")


def _find_gaps(traces: Array) -> Iterator[Correction]:
    bad = ~np.isfinite(traces)
    if bad.any():
        isolated = bad.any(axis=(1, 2)) & ~(bad[:, :, 1:] & bad[:, :, :-1]).any(axis=(1, 2))
        if _is_common(isolated) and isolated.mean() > _GAP_EVENTS:
            yield FillGaps("not-finite")


def _find_wrapping(traces: Array) -> Iterator[Correction]:
    span = float(np.ptp(traces))
    if span < _SMALLEST_RANGE or (traces[:20] % 1).any():
        return
    bits = round(np.log2(span))
    jumps = extremes_of(traces).step.max(axis=1) / 2**bits
    wraps = jumps > _WRAP
    if not _is_common(wraps) or np.median(np.abs(jumps[wraps] - 1)) > _WRAP_TOLERANCE:
        return
    # A flipped bit jumps as far, but only ever for one sample.
    far = np.abs(traces - traces[:, :, :1]) > 0.5 * 2**bits
    lasting = far[:, :, 1:] & far[:, :, :-1] & ~far[:, :, 1:].all(axis=2, keepdims=True)
    if _is_common(lasting.any(axis=(1, 2))):
        yield Unwrap("wrapped", value=bits)


def _typical_height(traces: Array) -> float:
    return float(np.median(extremes_of(traces[:_FOR_MEDIAN]).height.max(axis=1)))


def _find_spikes(traces: Array) -> Iterator[Correction]:
    noise = max(typical_noise(traces), _NOISE_FLOOR * _typical_height(traces))
    correction = Despike("spikes", value=float(f"{noise:.2g}"))
    if noise and _is_common(correction.apply(smooth := traces.copy())):
        # A sharp image charge can look like a spike, but comes only while a pulse rises.
        steps = np.abs(np.diff(smooth, axis=2, prepend=smooth[:, :, :1])).max(axis=1)
        is_quiet = steps < _SPIKE_SIGMAS * noise
        if _is_common(((smooth != traces).any(axis=1) & is_quiet).any(axis=1)):
            yield correction


def _find_baselines(traces: Array) -> Iterator[Correction]:
    levels = np.abs(np.median(traces[:, :, :3].mean(axis=2), axis=0))
    limit = max(_BASELINE_SIGMAS * typical_noise(traces), _BASELINE_SHARE * _typical_height(traces))
    if len(traces) >= _BASELINE_EVENTS and levels.max() > limit:
        yield EstimateBaselines("baseline")


def require_time_axis(waveforms: Array, channels: int) -> None:
    """Refuse traces whose axes are in another order. `channels` are the basis's."""
    rows, second, samples = waveforms.shape
    wrong = "(rows, samples, channels)" if second != channels == samples else ""
    if second == channels and _AXES_ROWS <= rows < samples and samples > 2 * channels:
        part = np.nan_to_num(waveforms[:, :, :_AXES_SAMPLES].astype(np.float32))
        part -= np.median(part, axis=(0, 2), keepdims=True)
        along_rows, along_time = (np.mean(np.diff(part, axis=k) ** 2.0) for k in (0, 2))
        if along_time > max(_AXES_RATIO * along_rows, _AXES_SHARE * part.var()):
            wrong = "(samples, channels, rows), as MATLAB and Julia write them"
    if wrong:
        raise FaultError(
            f"the axes of its traces seem to be in the order {wrong}; "
            "transpose them to (rows, channels, samples)",
            "axes",
        )


def _non_finite_channels(traces: Array) -> Masks:
    bad = (~np.isfinite(traces)).mean(axis=2) > 0.5
    bad &= bad.mean(axis=1, keepdims=True) < 0.5  # else the event is lost, and not a channel
    return {
        Discard("not-finite", (k,)): best_span(np.where(bad[:, k], 1, -_NAN_WEIGHT))[0]
        for k in np.flatnonzero(bad.any(axis=0)).tolist()
        if _is_common(bad[:, k])
    }


def corrections_of_samples(waveforms: Array, recording: Recording, known: Masks) -> Masks:
    """Return the `known` corrections, and any others that the samples of these events call for."""
    masks, rows = dict(known), spread(len(waveforms), _MOST_LOOKED_AT)
    if waveforms.dtype.kind == "f" and not np.isfinite(waveforms).all():
        masks = {c: mask for c, mask in masks.items() if not isinstance(c, Discard)}
        masks |= _non_finite_channels(waveforms)
    with np.errstate(all="ignore"):
        traces = waveforms[rows].astype(np.float32)
        for discard in (c for c in masks if isinstance(c, Discard)):
            traces[masks[discard][rows], discard.channels[0]] = 0
        finders: dict[str, Callable[[Array], Iterator[Correction]]] = {
            "padding": _find_padding,
            "not-finite": _find_gaps,
            "wrapped": _find_wrapping,
            "spikes": _find_spikes,
            "clipped": find_clipping,
            "zero-suppressed": find_suppression,
            "pick-up": find_pick_up,
        } | ({"baseline": _find_baselines} if recording.baseline_subtracted else {})
        for kind, find in finders.items():
            if kind == "wrapped":
                low, high, *_ = extremes_of(traces)
                sane = (np.maximum(high, -low) < _LARGEST_SAMPLE).all(axis=1)
                traces = traces if sane.all() else traces[sane]
            had = [c for c in masks if c.kind == kind and not isinstance(c, Discard)]
            for correction in had or (list(find(traces)) if len(traces) >= _FEWEST_EVENTS else ()):
                masks[correction] = np.ones(len(waveforms), bool)
                kept = common_extent(traces) if kind == "padding" else slice(None)
                correction.apply(traces)
                traces = traces[:, :, kept]
    return masks


def common_extent(traces: Array) -> slice:
    """Return the range of samples that is free of padding in nearly all events."""
    first, stop = Unpad.extent(traces)
    begin = int(np.percentile(first, _UNPADDED_PERCENT))
    end = int(np.percentile(stop, 100 - _UNPADDED_PERCENT))
    return slice(min(begin, end - _SHORTEST_TRACE), end)
