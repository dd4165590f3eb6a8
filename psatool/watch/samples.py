"""Faults that the samples show by themselves, with no basis: how to find them, and their mends."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import FaultError
from psatool.core.recording import Recording
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.watch.censored import find_clipping, find_suppression
from psatool.watch.mends import Discard, EstimateBaselines, Mend
from psatool.watch.pick_up import find_pick_up
from psatool.watch.spans import Masks, best_span, spread, typical_noise

_MOST_LOOKED_AT = 1000
_RARE = 0.003  # of events: a fault that is rarer is left to the status of each
_SPIKE_SIGMAS, _SPIKE_SLOPES = 10.0, 2.5
_SHORTEST_REPEAT, _SHORTEST_TRACE = 8, 16


def _is_common(affected: Any) -> bool:
    return bool(np.count_nonzero(affected) >= max(3, _RARE * len(affected)))


class Unpad(Mend):
    """The padding is continued level, and `extent` tells the fit where to cut."""

    rank = 1
    text = "the traces are padded, and were cut back to their samples; store them without padding"

    @staticmethod
    def _length_of_pad(traces: Array) -> Array:
        """At the end: one value on every channel, or each channel's last repeated."""
        last = traces[:, :, -1:]
        same = ((traces == last) | (np.isnan(traces) & np.isnan(last))).all(axis=1)
        count = np.argmin(same[:, ::-1], axis=1)
        filled = ((last == last[:, :1]) | np.isnan(last)).all(axis=(1, 2))
        inside = traces[np.arange(len(traces))[:, None], :, -count[:, None] - np.arange(1, 5)]
        noisy = np.count_nonzero(np.ptp(inside, axis=1), axis=1) > 0.8 * traces.shape[1]
        pad = np.where(filled, count, np.where(count > _SHORTEST_REPEAT, count - 1, 0))
        return np.where(noisy & (pad <= traces.shape[2] - _SHORTEST_TRACE), pad, 0)

    @classmethod
    def extent(cls, traces: Array) -> tuple[Array, Array]:
        """Each event's first true sample, and the one after its last."""
        with np.errstate(invalid="ignore"):
            stop = traces.shape[2] - cls._length_of_pad(traces)
            first = cls._length_of_pad(traces[:, :, ::-1])
        return np.where(stop - first < _SHORTEST_TRACE, 0, first), stop

    def apply(self, traces: Array) -> Array:
        first, stop = self.extent(traces)
        times = np.arange(traces.shape[2]).clip(first[:, None], stop[:, None] - 1)
        traces[:] = np.take_along_axis(traces, times[:, None], axis=2)
        return stop - first < traces.shape[2]


class FillGaps(Mend):
    rank = 2
    text = "single samples are NaN or infinite, and were interpolated; check what wrote the file"

    def apply(self, traces: Array) -> Array:
        event, channel, t = np.nonzero(~np.isfinite(traces))
        last = traces.shape[2] - 1
        before, after = (
            traces[event, channel, last - np.abs(last - np.abs(t + k))] for k in (-1, 1)
        )
        traces[event, channel, t] = (before + after) / 2
        return np.isin(np.arange(len(traces)), event)


class Unwrap(Mend):
    """`value` is the number of bits."""

    rank = 3
    text = (
        "the samples wrap round at {value:.0f} bits, as unsigned ones do if stored as signed, and "
        "were unwrapped; store them in the digitiser's own type"
    )

    def apply(self, traces: Array) -> Array:
        period = np.float32(2**self.value)
        turns = np.round(np.diff(traces, axis=2) / period)
        traces[:, :, 1:] -= period * turns.cumsum(axis=2)
        # A baseline of zero stays zero, and the others are measured anyway.
        traces -= period * np.round(traces[:, :, :1] / period)
        return np.asarray(turns.any(axis=(1, 2)))


@dataclass(frozen=True)
class Despike(Mend):
    """`value` is the noise."""

    rank = 4
    text = "single samples are wild, and were interpolated; check the digitiser's links"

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
        own, around = sizes[:, 1:3].min(axis=1), sizes[:, ::3].max(axis=1)
        usual = np.median(np.abs(steps[which]), axis=1)  # a channel may be noisier
        wild = own > _SPIKE_SIGMAS * np.maximum(self.value, 0.8 * usual) + _SPIKE_SLOPES * around
        traces[event[wild], channel[wild], t[wild]] = values[wild, 1:4:2].mean(axis=1)
        return np.isin(np.arange(len(traces)), event[wild])


def _find_padding(traces: Array) -> Iterator[Mend]:
    ends = traces[:, :, [0, 1, -2, -1]]
    repeats = (ends[:, :, ::2] == ends[:, :, 1::2]).all(axis=1) | np.isnan(ends[:, :, ::3]).all(
        axis=1
    )
    if traces.shape[1] > 1 and _is_common(
        repeats.any(axis=1) | (np.ptp(ends, axis=1) == 0).any(axis=1)
    ):
        first, stop = Unpad.extent(traces)
        if _is_common(stop - first < traces.shape[2]):
            yield Unpad("padding")


def _find_gaps(traces: Array) -> Iterator[Mend]:
    bad = ~np.isfinite(traces)
    if bad.any():
        lone = bad.any(axis=(1, 2)) & ~(bad[:, :, 1:] & bad[:, :, :-1]).any(axis=(1, 2))
        if _is_common(lone) and lone.mean() > 0.02:
            yield FillGaps("not-finite")


def _find_wrapping(traces: Array) -> Iterator[Mend]:
    span = float(np.ptp(traces))
    if span < 1000 or (traces[:20] % 1).any():
        return
    bits = round(np.log2(span))
    jumps = extremes_of(traces).step.max(axis=1) / 2**bits
    if not _is_common(jumps > 0.8) or np.median(np.abs(jumps[jumps > 0.8] - 1)) > 0.05:
        return
    # A flipped bit jumps as far, but only ever for one sample.
    far = np.abs(traces - traces[:, :, :1]) > 0.5 * 2**bits
    if _is_common(
        (far[:, :, 1:] & far[:, :, :-1] & ~far[:, :, 1:].all(2)[..., None]).any(axis=(1, 2))
    ):
        yield Unwrap("wrapped", value=bits)


def _find_spikes(traces: Array) -> Iterator[Mend]:
    noise = max(
        typical_noise(traces), 1e-3 * float(np.median(extremes_of(traces[:200]).height.max(axis=1)))
    )
    mend = Despike("spikes", value=float(f"{noise:.2g}"))
    if noise and _is_common(mend.apply(traces.copy())):
        yield mend


def _find_baselines(traces: Array) -> Iterator[Mend]:
    levels = np.abs(np.median(traces[:, :, :3].mean(axis=2), axis=0))
    height = np.median(extremes_of(traces[:200]).height.max(axis=1))
    if len(traces) >= 20 and levels.max() > max(1.5 * typical_noise(traces), 0.02 * height):
        yield EstimateBaselines("baseline")


def require_time_axis(waveforms: Array, channels: int) -> None:
    """Refuse traces whose axes are in another order. `channels` are the basis's."""
    rows, own, samples = waveforms.shape
    wrong = "(rows, samples, channels)" if own != channels == samples else ""
    if own == channels and 8 <= rows < samples and samples > 2 * channels:
        part = np.nan_to_num(waveforms[:, :, :2000].astype(np.float32))
        part -= np.median(part, axis=(0, 2), keepdims=True)
        along_rows, along_time = (np.mean(np.diff(part, axis=k) ** 2.0) for k in (0, 2))
        if along_time > max(5 * along_rows, 0.3 * part.var()):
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
        Discard("not-finite", (channel,)): best_span(np.where(bad[:, channel], 1, -0.1))[0]
        for channel in np.flatnonzero(bad.any(axis=0)).tolist()
        if _is_common(bad[:, channel])
    }


def mends_of_samples(waveforms: Array, recording: Recording, known: Masks) -> Masks:
    """`known`, and whatever else these events need."""
    masks, rows = dict(known), spread(len(waveforms), _MOST_LOOKED_AT)
    if waveforms.dtype.kind == "f" and not np.isfinite(waveforms).all():
        masks = {m: own for m, own in masks.items() if not isinstance(m, Discard)}
        masks |= _non_finite_channels(waveforms)
    with np.errstate(all="ignore"):
        traces = waveforms[rows].astype(np.float32)
        for discard in (each for each in masks if isinstance(each, Discard)):
            traces[masks[discard][rows], discard.channels[0]] = 0
        finders: dict[str, Callable[[Array], Iterator[Mend]]] = {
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
                sane = (np.maximum(high, -low) < 1e15).all(axis=1)
                traces = traces if sane.all() else traces[sane]
            had = [m for m in masks if m.kind == kind and not isinstance(m, Discard)]
            for mend in had or (list(find(traces)) if len(traces) >= 3 else ()):
                masks[mend] = np.ones(len(waveforms), bool)
                kept = common_extent(traces) if kind == "padding" else slice(None)
                mend.apply(traces)
                traces = traces[:, :, kept]
    return masks


def common_extent(traces: Array) -> slice:
    """The samples that are no padding in nearly all events."""
    first, stop = Unpad.extent(traces)
    begin, end = int(np.percentile(first, 90)), int(np.percentile(stop, 10))
    return slice(min(begin, end - _SHORTEST_TRACE), end)
