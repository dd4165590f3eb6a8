"""Pictures of `correct`'s output: the shifts, the time spectra, and the pulses before and after."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from psatool.core.arrays import Array
from psatool.evaluate.canvas import panels
from psatool.evaluate.coincidences import Coincidence
from psatool.evaluate.shifts import format_measured
from psatool.evaluate.time_peak import FWHM_PER_SIGMA
from psatool.io.hdf5.corrected import Channel, CorrectedFile

_MOST_PANELS, _PANELS_ACROSS = 12, 3  # of histograms in one picture
_MOST_CHANNELS, _MOST_PULSES = 6, 60  # in the picture of pulses; more would hide each other
_MOST_SAMPLES = 4_000_000  # read at once
_WEAKEST = 0.2  # of the largest channel's height: a smaller signal is mostly image charge or noise
_MOST_BASELINE = 9  # samples; a pulse may begin early in a long trace
_LEAST_MARGIN = 4  # samples drawn on each side of the edge


class _Pulses(NamedTuple):
    """Some good pulses of one channel."""

    channel: int | None
    traces: Array  # (pulses, samples), moved, without their baselines
    shift_ns: Array

    @property
    def peaks(self) -> Array:
        """Each pulse's extreme sample, with its sign."""
        return self.traces[np.arange(len(self.traces)), np.abs(self.traces).argmax(axis=1)]


def _grid(count: int, total: int, title: str) -> tuple[Figure, list[Any]]:
    """A figure with a panel for each of `count` histograms, which are the fullest of `total`."""
    title += f" (the {count} of {total} with the most events)" * (count < total)
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    figure, axes = panels(-(-count // across), across, title, 7.5 if count == 1 else 5.2)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])


def _fullest(counts: list[int], most: int) -> list[int]:
    """The places of the `most` highest counts, in order, and without any that is 0."""
    return sorted(k for k in np.argsort(np.negative(counts), kind="stable")[:most] if counts[k])


def _shifts(run: CorrectedFile, good: list[int]) -> Figure:
    drawn = [run.channels[k] for k in _fullest(good, _MOST_PANELS)]
    title = "Shifts (the end bins include the overflow)"
    figure, axes = _grid(len(drawn), int(np.count_nonzero(good)), title)
    for ax, channel in zip(axes, drawn, strict=True):
        shifts = channel.of(run.shift_ns).astype(float)
        shifts = shifts[np.isfinite(shifts)]
        low, high = np.percentile(shifts, [2, 98])
        margin = (high - low) / 3 or run.sample_period_ns
        bins = int(np.clip(2 * np.sqrt(len(shifts)), 12, 100))
        edges = np.linspace(low - margin, high + margin, bins + 1)
        ax.stairs(np.histogram(shifts.clip(edges[0], edges[-1]), edges)[0], edges, lw=1.4)
        ax.set(xlabel="shift (ns)", ylabel=f"events per {edges[1] - edges[0]:.3g} ns")
        ax.set_title(_named(channel.number, f"{len(shifts):,} good"))
    return figure


def _named(channel: int | None, text: str) -> str:
    return text if channel is None else f"channel {channel}: {text}"


def _time_spectra(pairs: list[Coincidence]) -> Figure:
    drawn = [pairs[k] for k in _fullest([pair.events for pair in pairs], _MOST_PANELS)]
    figure, axes = _grid(len(drawn), len(pairs), "Time spectra")
    for ax, pair in zip(axes, drawn, strict=True):
        (first, second), (counts, edges), peak = pair.channels, pair.spectrum, pair.peak
        width, result = edges[1] - edges[0], "no peak"
        ax.stairs(counts, edges, lw=1.4)
        if peak and peak.fwhm:
            times = np.linspace(edges[0], edges[-1], 400)
            gaussian = peak.events * norm.pdf(times, peak.centre, peak.fwhm / FWHM_PER_SIGMA)
            ax.plot(times, width * (gaussian + peak.background), "k:", label="fit")
            ax.legend()
        if peak:
            result = f"FWHM {format_measured(peak.fwhm, peak.fwhm_error)} ns"
        ax.set_title(f"{pair.events:,} events: {result}")
        ax.set_xlabel(f"time of channel {second} less that of channel {first} (ns)")
        ax.set_ylabel(f"events per {width:.3g} ns")
    return figure


def _without_baselines(traces: Array, samples: slice) -> Array:
    """Subtract from each trace its median over the first few of these `samples`."""
    window = traces[..., samples]
    count = min(window.shape[-1] // 10 + 1, _MOST_BASELINE)
    return traces - np.median(window[..., :count], axis=-1, keepdims=True)


def _sample(run: CorrectedFile, channel: Channel) -> list[_Pulses]:
    """Read good pulses from all through the run. Several channels may share `channel`'s shifts."""
    rows = np.arange(len(run.status))[channel.rows][np.isfinite(channel.of(run.shift_ns))]
    affordable = max(_MOST_SAMPLES // (run.samples * len(run.trace_channels)), 1)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_PULSES, affordable)).astype(int)]
    traces, shifts = run.traces(rows), run.shift_ns[rows, channel.column]
    traces = _without_baselines(traces, slice(None))
    if run.status.shape[1] == len(run.trace_channels):
        columns: dict[int, int | None] = {channel.column: channel.number}
    else:
        columns = dict(enumerate(run.trace_channels))
    samples = []
    for column, number in columns.items():
        usable = np.isfinite(traces[:, column]).all(axis=1) & traces[:, column].any(axis=1)
        if usable.any():
            samples.append(_Pulses(number, traces[usable, column], shifts[usable]))
    heights = np.array([np.median(np.abs(pulses.peaks)) for pulses in samples])
    return [samples[k] for k in np.argsort(-heights) if heights[k] >= _WEAKEST * heights.max()]


def _leading_edge(shape: Array) -> slice:
    """The samples of a positive pulse's rise from 10% to 90%, and as many again on each side."""
    top = int(np.argmax(shape >= 0.9 * shape.max()))
    foot = int(np.flatnonzero(shape[:top] < 0.1 * shape.max()).max(initial=0))
    margin = max(top - foot, _LEAST_MARGIN)
    return slice(max(foot - margin, 0), min(top + margin + 1, len(shape)))


def _draw_pulses(before: Any, after: Any, pulses: _Pulses, period_ns: float) -> None:
    """Draw the pulses at one height and in their usual polarity, so that only times differ."""
    shape = np.median(pulses.traces / pulses.peaks[:, None], axis=0)
    edge, polarity = _leading_edge(shape), 1 if np.median(pulses.peaks) >= 0 else -1
    # Baselines and heights are taken beside the edge, where an earlier pulse's tail misleads least.
    traces = _without_baselines(pulses.traces, edge)
    typical = shape[edge] / (shape.max() or 1)
    heights = traces[:, edge] @ typical / (typical @ typical or 1)
    scaled = polarity * traces / np.where(heights, heights, 1)[:, None]
    edge_ns = period_ns * np.array([edge.start, edge.stop - 1])
    reach_ns = np.percentile(pulses.shift_ns, [5, 95])
    all_edges_ns = edge_ns + np.array([min(reach_ns[0], 0), max(reach_ns[1], 0)])
    # One scale makes the two panels easy to compare, unless the edge would vanish on it.
    after.set_xlim(all_edges_ns if np.ptp(all_edges_ns) < 4 * np.ptp(edge_ns) else edge_ns)
    before.set_xlim(all_edges_ns)
    times = period_ns * np.arange(len(shape))
    style = {"lw": 0.7, "alpha": float(np.clip(10 / len(scaled), 0.3, 1))}
    before.plot(times[:, None] + pulses.shift_ns, scaled.T, color="C1", **style)
    after.plot(times, scaled.T, color="C0", **style)
    before.set(ylim=sorted([-0.25 * polarity, 1.3 * polarity]), ylabel="signal / height")
    before.set_title(_named(pulses.channel, f"{len(scaled)} pulses as recorded"))
    after.set_title(_named(pulses.channel, "with their shifts removed"))


def _before_and_after(samples: list[_Pulses], run: CorrectedFile) -> Figure:
    total = max(len(run.channels), len(run.trace_channels))
    title = "Leading edges" + f", in {len(samples)} of {total} channels" * (len(samples) < total)
    figure, axes = panels(len(samples), 2, title, sharey="row")
    figure.set_figheight(1.6 + 2.4 * len(samples))
    for (before, after), pulses in zip(axes, samples, strict=True):
        _draw_pulses(before, after, pulses, run.sample_period_ns)
    for ax in axes[-1]:
        ax.set_xlabel("time in the trace (ns)")
    return figure


def timing_pictures(run: CorrectedFile, pairs: list[Coincidence]) -> dict[str, Figure]:
    """Draw the plots for which `run` has data, by file name."""
    good = [int(np.isfinite(channel.of(run.shift_ns)).sum()) for channel in run.channels]
    figures = {"shifts.png": _shifts(run, good)} if any(good) else {}
    if pairs:
        figures["time-spectrum.png"] = _time_spectra(pairs)
    drawn = (run.channels[k] for k in _fullest(good, _MOST_CHANNELS))
    if samples := [pulses for channel in drawn for pulses in _sample(run, channel)]:
        figures["pulses.png"] = _before_and_after(samples[:_MOST_CHANNELS], run)
    return figures
