"""Build a basis from reference signals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis import continuous, index
from psatool.basis.model import Basis, Layout
from psatool.basis.signals import Signals, understand
from psatool.basis.space import compress_operators, coordinates, make_space, principal_axes
from psatool.core.arrays import Array, aligned, groups
from psatool.core.filters import paper_derivatives
from psatool.core.findings import Finding, warn
from psatool.core.options import require_positive
from psatool.core.threads import Progress, map_with_progress, no_progress
from psatool.kernels.preprocess.edge import onset_times
from psatool.kernels.search import grid

NEIGHBOURS = 8
_SEGMENT_MM, _SMALLEST_CRYSTAL_MM = (5.0, 300.0), 15.0
_TYPICAL_SHIFT = 1.2  # samples: weights the derivatives against the signals in the compression
_ONSET_NOISE = 0.015  # the onset estimate is trained at this noise, so that it tolerates it


class _Segment(NamedTuple):
    channels: Array
    onset: Array
    transients: Array
    axes: Array
    points: Array
    levels: list[tuple[Array, Array]]
    model: continuous.SegmentModel | None


def build_basis(
    waveforms: Array,
    position_mm: Array,
    sample_period_ns: float,
    *,
    segment: Array | None = None,
    baseline_subtracted: bool = False,
    threads: int | None = None,
    progress: Progress = no_progress,
) -> Basis:
    """Prepare reference signals (points, channels, samples) at `position_mm` (points, 3).

    Scale, polarity and channel numbering are free, and the points need not form a grid.
    """
    require_positive("sample_period_ns", sample_period_ns)
    position_mm = np.asarray(position_mm, np.float32)
    segment = None if segment is None else np.asarray(segment).astype(np.int64)
    signals = understand(np.asarray(waveforms), position_mm, segment, baseline_subtracted)
    warn(_unit_findings(position_mm, signals.segment))
    return _index(signals, position_mm, sample_period_ns, threads, progress)


def _unit_findings(position_mm: Array, segment: Array) -> list[Finding]:
    """No segment of a real detector is under 5 mm across, or over 300."""
    sizes = [np.ptp(position_mm[rows], axis=0).max() for rows in groups(segment).values()]
    size, whole = float(np.median(sizes)), float(np.ptp(position_mm, axis=0).max())
    if not size or (
        (whole >= _SMALLEST_CRYSTAL_MM or size >= _SEGMENT_MM[0]) and size <= _SEGMENT_MM[1]
    ):
        return []
    unit = "µm" if size > _SEGMENT_MM[1] else "cm" if size > 0.2 else "m"
    message = (
        f"the positions span only {whole:.3g} mm, so they are probably in {unit}, and every hit "
        "would be too; give /position_mm in mm"
    )
    return [Finding("basis-units", message.replace("only ", "") if unit == "µm" else message)]


def rebuild(
    like: Layout, windows: Array, positions: Array, segment: Array, threads: int | None
) -> Basis:
    """A basis of unit-charge signals that are already cut to the window of `like`."""
    positions = positions.astype(np.float32)
    signals = understand(windows, positions, segment, True)
    signals = replace(signals, first_sample=0, window=like.window, lead=like.lead)
    basis = _index(signals, positions, like.sample_period_ns, threads, no_progress)
    return Basis(basis.layout._replace(first_sample=like.first_sample), basis.part)


def _index(
    signals: Signals,
    position_mm: Array,
    sample_period_ns: float,
    threads: int | None,
    progress: Progress,
) -> Basis:
    channels = signals.waveforms.shape[1]
    order = np.argsort(signals.segment, kind="stable")
    counts = np.bincount(signals.segment, minlength=channels)
    starts = np.cumsum(counts) - counts
    slots = min(channels, 1 + NEIGHBOURS + (signals.core >= 0))
    meta = np.zeros((len(order), slots, signals.window), np.float32)

    def prepare(segment: int) -> _Segment:
        own = slice(starts[segment], starts[segment] + counts[segment])
        return _prepare_segment(signals, segment, order[own], position_mm[order[own]], meta[own])

    parts = map_with_progress(prepare, range(channels), threads, progress, "Indexing segments")
    space = make_space(
        np.stack([part.channels for part in parts]),
        np.stack([part.axes for part in parts]),
        paper_derivatives(signals.window),
    )
    tree = index.make_tree(
        [part.points for part in parts], [part.levels for part in parts], space.derivatives
    )
    typical = np.stack([part.points.sum(axis=0) / max(len(part.points), 1) for part in parts])
    transposed = aligned(space.derivatives.swapaxes(2, 3))
    layout = Layout(
        float(sample_period_ns), signals.core, signals.first_sample, signals.window,
        signals.lead, signals.rise, counts, np.stack([part.onset for part in parts]),
        np.stack([part.transients for part in parts], axis=1),
    )  # fmt: skip
    searched = grid.Grid(space, tree, transposed, aligned(typical), position_mm[order])
    fitted = continuous.join_segments([part.model for part in parts], signals.window)
    return Basis(layout, {"grid": searched, "fit": fitted, "signals": meta}.__getitem__)


def _prepare_segment(
    signals: Signals, segment: int, rows: Array, positions: Array, meta: Array
) -> _Segment:
    """Fill `meta` with the segment's meta-signals, and compress and index them."""
    _, slots, samples = meta.shape
    if not len(rows):
        axes = np.zeros((slots, samples, grid.COMPONENTS), np.float32)
        return _Segment(
            np.full(slots, -1),
            np.zeros(3),
            np.zeros((2, signals.waveforms.shape[1])),
            axes,
            axes[0, :0],
            [],
            None,
        )
    channels, strength, transients = _channels_by_strength(signals, segment, rows)
    count = np.clip((strength > continuous.WEAKEST_CHANNEL).sum(), slots, continuous.MOST_CHANNELS)
    wide = signals.unit(rows, channels[:count])
    model = continuous.model_segment(channels[:count], wide, positions)
    meta[:] = wide[:, :slots]
    p, q, _ = derivatives = paper_derivatives(samples)
    images = np.stack([p * _TYPICAL_SHIFT, q * _TYPICAL_SHIFT**2 / 2])
    axes = principal_axes(meta, images, grid.COMPONENTS)
    points = coordinates(meta, axes)
    slope = compress_operators(axes[None], derivatives[:1])[0, 0]
    onset = _learn_onset(meta[:, : 1 + (signals.core >= 0)].mean(axis=1))
    return _Segment(
        channels[:slots],
        onset,
        transients,
        axes,
        points,
        index.grow_levels(index.shift_free(points, slope)),
        model,
    )


def _channels_by_strength(signals: Signals, segment: int, rows: Array) -> tuple[Array, ...]:
    """The segment, the core, then the others by the size of their transients.

    Also returns those sizes, and the segment's part of `Layout.transients`.
    """
    every = np.arange(signals.waveforms.shape[1])
    probe = signals.unit(rows[:: -(-len(rows) // 500)], every)
    strength = np.sqrt((probe**2).sum(axis=2).mean(axis=0))
    order = np.lexsort((-strength, every != signals.core, every != segment))
    power = probe.var(axis=2)
    return order, strength[order], np.stack([np.percentile(power, 2, axis=0), power.mean(axis=0)])


def _learn_onset(pulses: Array) -> Array:
    """Weights that extrapolate a pulse's 60%, 30% and 10% times back to the window's start."""
    pulses = np.resize(pulses, (max(len(pulses), 200), pulses.shape[1]))
    noise = np.random.default_rng(0).normal(0, _ONSET_NOISE, pulses.shape)
    times = np.zeros((len(pulses), 3))
    onset_times((pulses + noise).astype(np.float32), times)
    t60, t30, t10 = times.T
    features = np.column_stack([t60 - t10, t30 - t10, np.ones_like(t10)])
    return np.linalg.lstsq(features, -t10, rcond=None)[0]
