"""Plots that show the quality of a basis without any truth, before and after learning."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array
from psatool.decomposition.fitted import Fitted, fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.residuals import residuals_of
from psatool.evaluate.canvas import draw_density, panels

_WHEN = ("before", "after")


def _density(fits: list[Fitted], extent: Array) -> Figure:
    figure, axes = panels(2, 2, "Density of hits: a wrong basis makes clusters and voids", width=6)
    for row, events, when in zip(axes, fits, _WHEN, strict=True):
        draw_density(row, events.positions[events.charges > 0], extent, when)
    return figure


def _chi2(fits: list[Fitted]) -> Figure:
    figure, axes = panels(1, 2, "χ² per degree of freedom")
    spread, by_energy = axes[0]
    bins = np.geomspace(0.5, max(np.percentile(fits[0].chi2, 99), 2), 60)
    for events, when in zip(fits, _WHEN, strict=True):
        label = f"{when}: median {np.median(events.chi2):.2f}"
        spread.hist(events.chi2.clip(bins[0], bins[-1]), bins, histtype="step", lw=1.4, label=label)
        groups = np.array_split(np.argsort(events.energy), 10)
        energies = [np.median(events.energy[group]) for group in groups]
        by_energy.plot(energies, [np.median(events.chi2[group]) for group in groups], "o-")
    spread.set(xscale="log", xlabel="χ²", ylabel="events")
    spread.xaxis.set_major_formatter("{x:g}")
    spread.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    spread.legend()
    by_energy.axhline(1, color="grey", ls=":")
    by_energy.set(xlabel="energy (counts)", ylabel="median χ²")
    return figure


def _mean_residuals(locator: Locator, events: Fitted) -> Array:
    """Mean residuals (2, channels, samples), in % of the charge: for net and for image charges."""
    events = events.take(np.flatnonzero(events.in_one_segment))
    residuals, layout = residuals_of(locator.basis, events), locator.basis.layout
    segment, channels = events.segments[:, 0], np.arange(locator.basis.channels)
    charged = (segment[:, None] == channels) | (channels == layout.core)
    nearest = locator.basis.packed.axes.channels[segment, :6]
    beside = (nearest[:, :, None] == channels).any(axis=1) & ~charged
    weights = np.array([charged, beside]) * events.energy[:, None]
    weights /= weights.sum(axis=1, keepdims=True).clip(min=1e-30)
    return 100 * np.einsum("knc,nct->kct", weights, residuals)


def _residuals(locators: tuple[Locator, Locator], fits: list[Fitted]) -> Figure:
    figure, axes = panels(2, 2, "Mean residual by channel, for events in one segment")
    means = [_mean_residuals(*pair) for pair in zip(locators, fits, strict=True)]
    reach, layout = np.percentile(np.abs(means[0]), 99.5), locators[0].basis.layout
    for row, both, when in zip(axes, means, _WHEN, strict=True):
        for ax, mean, role in zip(row, both, ("net charge", "image charge"), strict=True):
            times = (np.arange(mean.shape[1]) - layout.lead) * layout.sample_period_ns
            mesh = ax.pcolormesh(times, range(len(mean)), mean, cmap="RdBu_r", clim=(-reach, reach))
            ax.set(title=f"{when}: {role}", xlabel="time from t0 (ns)", ylabel="channel")
    figure.colorbar(mesh, ax=axes, extend="both", shrink=0.7, label="% of the charge")
    return figure


def figures(before: Locator, after: Locator, waveforms: Array) -> Iterator[Figure]:
    """Yield three figures: the density of hits, χ², and the mean residuals."""
    fits = [fit_events(locator, waveforms) for locator in (before, after)]
    yield _density(fits, before.basis.fit.seed_positions)
    yield _chi2(fits)
    yield _residuals((before, after), fits)
