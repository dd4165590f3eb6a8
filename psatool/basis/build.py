"""Build a basis from reference signals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis import continuous, index
from psatool.basis.model import Basis, Layout
from psatool.basis.signals import Signals, analyse_signals
from psatool.basis.space import compress_operators, coordinates, make_space, principal_axes
from psatool.core.arrays import Array, aligned, groups
from psatool.core.filters import paper_derivatives
from psatool.core.findings import Finding, warn
from psatool.core.options import require_positive
from psatool.core.threads import Progress, map_with_progress, no_progress
from psatool.kernels.preprocess.edge import onset_times
from psatool.kernels.search import grid

NEIGHBOURS = 8  # segments in a meta-signal besides the hit one: all that touch it
_SEGMENT_MM, _SMALLEST_CRYSTAL_MM = (5.0, 300.0), 15.0  # no real detector lies outside these
_TYPICAL_SHIFT = 1.2  # samples: weights the derivatives against the signals in the compression
_ONSET_NOISE = 0.015  # share of the charge: t0's weights are fitted at this noise, to tolerate it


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
    """Build a basis from the reference signals of single interactions.

    Scale, polarity and channel numbering are free, and the points need not form a grid.

    Parameters
    ----------
    waveforms : array (points, channels, samples)
        The charge pulses of every segment, and of the core if there is one.
    position_mm : array (points, 3)
        The position of each interaction. Hits are reported in the same frame.
    sample_period_ns : float
        The time between samples.
    segment : array (points,), optional
        The channel index of each point's segment. Default: the one with the largest net charge.
    baseline_subtracted : bool
        Whether the baselines are zero. If not, they are measured before the pulses start.
    threads : int, optional
        The number of threads. Default: one for each available processor.
    progress : callable, optional
        Called as ``progress(stage, done, total)`` while the segments are indexed.

    Returns
    -------
    Basis
        The basis, ready for `locate` or `save_basis`.
    """
    require_positive("sample_period_ns", sample_period_ns)
    position_mm = np.asarray(position_mm, np.float32)
    segment = None if segment is None else np.asarray(segment).astype(np.int64)
    signals = analyse_signals(np.asarray(waveforms), position_mm, segment, baseline_subtracted)
    warn(_unit_findings(position_mm, signals.segment))
    return _index(signals, position_mm, sample_period_ns, threads, progress)


def _unit_findings(position_mm: Array, segment: Array) -> list[Finding]:
    """Report positions whose extent suggests a unit other than mm."""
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
    like: Layout,
    windows: Array,
    positions: Array,
    segment: Array,
    threads: int | None,
    on_border: int = 0,
) -> Basis:
    """Build a basis from unit-charge signals that are already cut to the window of `like`.

    The last `on_border` points lie just inside their segments' borders, off the grid. They shape
    the continuous fit's model, but are not points of the basis.
    """
    positions = positions.astype(np.float32)
    signals = analyse_signals(windows, positions, segment, True)
    signals = replace(signals, first_sample=0, window=like.window, lead=like.lead)
    basis = _index(signals, positions, like.sample_period_ns, threads, no_progress, on_border)
    return Basis(basis.layout._replace(first_sample=like.first_sample), basis.part)


def _index(
    signals: Signals,
    position_mm: Array,
    sample_period_ns: float,
    threads: int | None,
    progress: Progress,
    on_border: int = 0,
) -> Basis:
    channels, regular = signals.waveforms.shape[1], len(position_mm) - on_border
    order = np.argsort(signals.segment[:regular], kind="stable")
    counts = np.bincount(signals.segment[:regular], minlength=channels)
    starts = np.cumsum(counts) - counts
    slots = min(channels, 1 + NEIGHBOURS + (signals.core >= 0))
    meta = np.zeros((len(order), slots, signals.window), np.float32)

    def prepare(segment: int) -> _Segment:
        rows = slice(starts[segment], starts[segment] + counts[segment])
        border = regular + np.flatnonzero(signals.segment[regular:] == segment)
        return _prepare_segment(signals, segment, order[rows], border, position_mm, meta[rows])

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
    layout = Layout(
        float(sample_period_ns), signals.core, signals.first_sample, signals.window,
        signals.lead, signals.rise, counts, np.stack([part.onset for part in parts]),
        np.stack([part.transients for part in parts], axis=1),
    )  # fmt: skip
    searched = grid.Grid(space, tree, aligned(typical), position_mm[order])
    fitted = continuous.join_segments([part.model for part in parts], signals.window)
    return Basis(layout, {"grid": searched, "fit": fitted, "signals": meta}.__getitem__)


def _prepare_segment(
    signals: Signals, segment: int, rows: Array, border: Array, positions: Array, meta: Array
) -> _Segment:
    """Fill `meta` with the segment's meta-signals, and compress and index them."""
    _, slots, samples = meta.shape
    if not len(rows):
        axes = np.zeros((slots, samples, grid.COMPONENTS), np.float32)
        transients = np.zeros((2, signals.waveforms.shape[1]))
        return _Segment(np.full(slots, -1), np.zeros(3), transients, axes, axes[0, :0], [], None)
    channels, strength, transients = _channels_by_strength(signals, segment, rows)
    count = np.clip((strength > continuous.WEAKEST_CHANNEL).sum(), slots, continuous.MOST_CHANNELS)
    wide = signals.unit(every := np.r_[rows, border], channels[:count])
    model = continuous.model_segment(channels[:count], wide, positions[every], len(border))
    meta[:] = wide[: len(rows), :slots]
    p, q, _ = derivatives = paper_derivatives(samples)
    images = np.stack([p * _TYPICAL_SHIFT, q * _TYPICAL_SHIFT**2 / 2])
    axes = principal_axes(meta, images, grid.COMPONENTS)
    points = coordinates(meta, axes)
    slope = compress_operators(axes[None], derivatives[:1])[0, 0]
    onset = _learn_onset(meta[:, : 1 + (signals.core >= 0)].mean(axis=1))
    levels = index.grow_levels(index.shift_free(points, slope))
    return _Segment(channels[:slots], onset, transients, axes, points, levels, model)


def _channels_by_strength(signals: Signals, segment: int, rows: Array) -> tuple[Array, ...]:
    """Order the channels: the segment, the core, then the others by the size of their image
    charges. Returns that order, those sizes, and the segment's part of `Layout.transients`."""
    every = np.arange(signals.waveforms.shape[1])
    probe = signals.unit(rows[:: -(-len(rows) // 500)], every)
    strength = np.sqrt((probe**2).sum(axis=2).mean(axis=0))
    order = np.lexsort((-strength, every != signals.core, every != segment))
    power = probe.var(axis=2)
    return order, strength[order], np.stack([np.percentile(power, 2, axis=0), power.mean(axis=0)])


def _learn_onset(pulses: Array) -> Array:
    """Fit weights that extrapolate a pulse's 60%, 30% and 10% times to the window's start."""
    pulses = np.resize(pulses, (max(len(pulses), 200), pulses.shape[1]))
    noise = np.random.default_rng(0).normal(0, _ONSET_NOISE, pulses.shape)
    times = np.zeros((len(pulses), 3))
    onset_times((pulses + noise).astype(np.float32), times)
    t60, t30, t10 = times.T
    features = np.column_stack([t60 - t10, t30 - t10, np.ones_like(t10)])
    return np.linalg.lstsq(features, -t10, rcond=None)[0]
